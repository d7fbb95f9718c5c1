"""Chooses the next points. Internal."""

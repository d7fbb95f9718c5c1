"""Fits this package's own GP. Internal."""

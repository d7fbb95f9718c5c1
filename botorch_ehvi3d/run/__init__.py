"""Evaluates points until a budget is spent. Internal."""

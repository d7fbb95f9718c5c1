"""Evolutionary search and batch selection on tensors and callables. Internal."""

"""Fronts, boxes and directions; knows no probability. Internal."""

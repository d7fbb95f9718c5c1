"""The plain objects that score points, for one posterior and front. Internal."""

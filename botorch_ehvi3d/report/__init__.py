"""Shows what has been found. Internal."""

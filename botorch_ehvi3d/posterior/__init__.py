"""Reads the posterior of any BoTorch model; knows no front. Internal."""

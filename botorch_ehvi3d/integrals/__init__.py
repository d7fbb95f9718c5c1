"""Gaussian integrals over boxes and along directions; knows no model. Internal."""

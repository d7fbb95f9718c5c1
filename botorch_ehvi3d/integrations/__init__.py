"""Ax and Optuna. Each module imports its library only when it is itself imported."""

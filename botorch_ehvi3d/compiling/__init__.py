"""What the compiled kernels are written with, and how they reach Numba. Internal."""

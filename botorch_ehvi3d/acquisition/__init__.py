"""BoTorch classes that join geometry, integrals and surrogate. Internal."""

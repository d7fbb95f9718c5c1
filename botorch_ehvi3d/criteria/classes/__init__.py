"""The classes that BoTorch sees. Internal."""

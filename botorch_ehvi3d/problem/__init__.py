"""What is optimised: the search space and the settings. Internal."""

"""Ask and tell, strategies, executors and checkpoints. Internal."""

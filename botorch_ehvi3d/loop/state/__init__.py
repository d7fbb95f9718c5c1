"""What has been asked and told, in memory and on disk. Internal."""

"""From the trials and their model to the next batch. Nothing here changes anything."""

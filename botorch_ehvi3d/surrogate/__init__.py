"""GP fitting and fast posterior moments; knows no front. Internal."""

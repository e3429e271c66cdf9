"""The image classifier that the commands save, and label noise for experiments."""

"""YAML configs, which fill in a command's options and Lightning's sections for training."""

"""YAML configs: another way to give the commands options, and the way to train a backbone."""

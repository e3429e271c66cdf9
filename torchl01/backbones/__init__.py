"""Pretrained image networks by name, with their weights and preprocessing."""

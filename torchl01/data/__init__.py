"""Checked training rows, and the tools that work on rows alone: scaling, folds, fingerprints."""

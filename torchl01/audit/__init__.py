"""Ranking the labels that look wrong."""

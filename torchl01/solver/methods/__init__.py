"""Ways to solve a working set: one in each file, and in `choice.py` which to take."""

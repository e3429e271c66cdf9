"""Reading one epoch of a user's loader without disturbing training. Begin at `plan.py`."""

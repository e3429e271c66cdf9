"""`solve_batch`: its arguments, the pieces that the loop runs on, and its result."""

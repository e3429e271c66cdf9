"""A fit is a start, a path and a finish. Each phase owns its numbers and its own state."""

"""The ADMM with a leading axis of problems. Shapes stay fixed, and working sets are masks."""

"""The working-set ADMM, and the parts that are passed into it."""

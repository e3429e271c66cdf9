"""Training a backbone for a head, in any loop."""

"""The ways to solve a working set. They know neither the phase nor the feature map."""

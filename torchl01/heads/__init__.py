"""The nn.Modules over the solver."""

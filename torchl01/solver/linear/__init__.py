"""The linear feature map, and the ways to solve its working-set problem."""

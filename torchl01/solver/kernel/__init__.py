"""The feature map of one kernel or a mixture of several."""

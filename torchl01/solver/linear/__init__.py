"""The linear feature map."""

"""Image classification from a config: torchvision backbones, image data and label noise."""

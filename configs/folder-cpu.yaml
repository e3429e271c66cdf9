# Your own images on a CPU: a head on a frozen ImageNet backbone. Give a PATH, or set data.root.
model:
  backbone: efficientnet_b0
  weights: DEFAULT
data:
  root: images
trainer:
  accelerator: cpu

# Your own images on a CPU: a head on a frozen ImageNet backbone. Set data.root.
model:
  backbone: efficientnet_b0
  weights: DEFAULT
  freeze_backbone: true
data:
  source: folder
  root: images
  batch_size: 32
  num_workers: 2
trainer:
  accelerator: cpu
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: folder}
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {filename: model}

# Runs on a CPU with no download: ResNet-18 from scratch on digits, with 30% wrong labels.
# The held-out labels are as wrong, so val_acc stays near 0.7; the test labels are clean.
model:
  backbone: resnet18
  weights: null
  image_size: 32
  lr_schedule: cosine
data:
  source: digits
  batch_size: 64
  noise: 0.3
trainer:
  accelerator: cpu
  max_epochs: 5
  log_every_n_steps: 10
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: digits}
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {filename: model}

# ResNet-18 from scratch on Fashion-MNIST with 30% wrong labels, on a CPU.
model:
  backbone: resnet18
  weights: null
  image_size: 28
  lr_schedule: cosine
data:
  source: fashion-mnist
  root: data
  batch_size: 128
  noise: 0.3
trainer:
  accelerator: cpu
  max_epochs: 8
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: fashion-mnist}
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {filename: model}

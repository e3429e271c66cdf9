# Fine-tune an ImageNet ResNet-18 on CIFAR-10, on one GPU.
model:
  backbone: resnet18
  weights: DEFAULT
  image_size: 128
  lr: 0.0001
  weight_decay: 0.05
  lr_schedule: cosine
data:
  source: cifar10
  root: data
  batch_size: 128
  num_workers: 8
  augment: true
trainer:
  accelerator: gpu
  devices: 1
  precision: bf16-mixed
  max_epochs: 10
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: cifar10}
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {filename: model}

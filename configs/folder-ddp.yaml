# Fine-tune an ImageNet ResNet-50 on your own images, on every GPU of a machine. Set data.root.
model:
  backbone: resnet50
  weights: DEFAULT
  lr: 0.0001
  weight_decay: 0.05
  lr_schedule: cosine
data:
  source: folder
  root: images
  batch_size: 64
  num_workers: 8
  augment: true
refit:
  storage_dtype: bfloat16
trainer:
  accelerator: gpu
  devices: auto
  strategy: ddp
  precision: bf16-mixed
  max_epochs: 10
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: folder-ddp}
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {filename: model}

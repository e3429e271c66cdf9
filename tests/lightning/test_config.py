import importlib

import pytest
import torch

from tests.lightning import toys

CONFIG = """
trainer:
  accelerator: cpu
  max_epochs: 1
  logger: false
  enable_checkpointing: false
  enable_progress_bar: false
  callbacks:
    - class_path: torchl01.lightning.L01RefitCallback
      init_args:
        head:
          class_path: torchl01.L01SVMHead
          init_args: {in_features: 5, num_classes: 3}
        name: raw
        batch_fn: tests.lightning.test_config.raw_inputs
        loader: plain_dataloader
        max_rows: 30
        storage_dtype: bfloat16
        storage_device: cpu
        on_bad_features: raise
    - class_path: torchl01.lightning.L01RefitCallback
"""


def raw_inputs(model, batch):
    return batch[0], batch[1]


@pytest.mark.parametrize("name", ["pytorch_lightning", "lightning.pytorch"])
def test_either_cli_builds_the_callback_from_yaml(name, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train"])
    package, cli = importlib.import_module(name), importlib.import_module(f"{name}.cli")
    (tmp_path / "run.yaml").write_text(CONFIG)
    arguments = ["--config", str(tmp_path / "run.yaml"), "--seed_everything", "false"]
    run = cli.LightningCLI(
        type(toys.softmax_model(package)), args=arguments, run=False, save_config_callback=None
    )
    run.model.head, run.model.plain_dataloader = toys.SpyHead(), toys.loader
    run.trainer.fit(run.model, toys.loader())
    assert run.trainer.callback_metrics["raw_rows"] == 30
    assert run.model.head.fits[-1].features.dtype == torch.float32
    assert "storage_dtype: bfloat16" in run.parser.dump(run.config)

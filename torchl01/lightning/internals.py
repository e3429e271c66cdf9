"""Every use of Lightning's private attributes, and what differs between its releases."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch


def comes_from_lightning(code: Any) -> bool:
    """Whether a class or function is from either of Lightning's packages."""
    return code.__module__.startswith(("pytorch_lightning.", "lightning_fabric.", "lightning."))


def is_lightning_instance(instance: object, *class_names: str) -> bool:
    """`isinstance` for Lightning's classes, whichever package they came from."""
    return any(
        cls.__name__ in class_names and comes_from_lightning(cls) for cls in type(instance).__mro__
    )


def attached_trainer(module: Any) -> Any:
    """Return a module's Trainer, or None where the public property would raise."""
    return vars(module).get("_trainer")


def transferred(trainer: pl.Trainer, batch: Any) -> Any:
    """The batch as a step would get it: converted, on the device, and through the batch hooks."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch)
    return trainer.strategy.batch_to_device(batch)


def new_training_loader(trainer: pl.Trainer) -> Any:
    """Ask the model or the data module for its training loader."""
    return trainer.fit_loop._data_source.dataloader()


def splits_loaders(trainer: pl.Trainer) -> bool:
    """Whether the Trainer deals each loader's rows out to the ranks."""
    return trainer._accelerator_connector.use_distributed_sampler


def users_sampler(sampler: Any) -> Any:
    """Return a sampler without the DistributedSamplerWrapper that a Trainer may have added."""
    is_wrapped = is_lightning_instance(sampler, "DistributedSamplerWrapper")
    return sampler.dataset._sampler if is_wrapped else sampler


def may_stop_early(trainer: pl.Trainer) -> bool:
    return trainer.fit_loop._can_stop_early


def logging_step(trainer: pl.Trainer) -> int:
    """Return the step by which Lightning's own logs are numbered."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def saves_after_batches(trainer: pl.Trainer) -> bool:
    """Whether any checkpoint is taken by step or by time."""
    return any(
        getattr(saver, "_every_n_train_steps", 0)
        or getattr(saver, "_train_time_interval", None) is not None
        for saver in trainer.checkpoint_callbacks
    )


def _before_2_6(trainer: pl.Trainer) -> bool:
    (stock,) = (each for each in type(trainer).__mro__ if comes_from_lightning(each))
    return "weights_only" not in inspect.signature(vars(stock)["fit"]).parameters


def log_for_the_epoch(module: pl.LightningModule, name: str, value: float) -> None:
    """Log a value that is the same on all ranks. sync_dist only spares the user a warning."""
    trainer: Any = module.trainer
    options: dict[str, Any] = {"sync_dist": True, "add_dataloader_idx": False, "batch_size": 1}
    if _before_2_6(trainer):  # Its `log` refuses a name that has a loader's number.
        tensor, reduce = torch.tensor(value, device=module.device), trainer.strategy.reduce
        trainer._results.log(module._current_fx_name, name, tensor, sync_dist_fn=reduce, **options)
    else:
        module.log(name, value, **options)


def state_not_restored(trainer: pl.Trainer, key: str) -> dict[str, Any] | None:
    """A callback's state in the checkpoint under evaluation, which older releases pass over."""
    if trainer.ckpt_path is None or not _before_2_6(trainer):
        return None
    return trainer.strategy.load_checkpoint(trainer.ckpt_path).get("callbacks", {}).get(key)


def take_over_averaging(callback: Any, *, swap: Callable, copy: Callable) -> tuple[Any, Any, Any]:
    """Replace how a WeightAveraging moves weights. Return its model, and its own swap and copy."""
    callback._swap_models, callback._copy_average_to_current = swap, copy
    own = type(callback)._swap_models, type(callback)._copy_average_to_current
    return callback._average_model, partial(own[0], callback), partial(own[1], callback)

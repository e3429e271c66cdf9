"""Where a pass stops in a stream that has no length, and may have no end."""

import math
import warnings

import pytorch_lightning as pl

_MAX_MULTIPLE = 50
"""Of the fewest rows that a refit reads. More would hardly improve a head."""


class StreamLimit:
    """Stops after very many rows; or where training will, if there are `min_rows` by then."""

    def __init__(self, trainer: pl.Trainer, *, is_training_loader: bool, min_rows: int) -> None:
        by_steps = trainer.max_steps >= 0
        validates_by_steps = isinstance(trainer.val_check_interval, int)
        by_epochs = (trainer.max_epochs or -1) > 0 and not validates_by_steps
        self.batches = math.inf
        if is_training_loader and by_steps:
            self.batches = trainer.max_steps * trainer.accumulate_grad_batches
        self.min_rows, self.max_rows = min_rows, _MAX_MULTIPLE * min_rows // trainer.world_size
        # If training counts on the stream's ending, a long pass is only warned of.
        self.stops = by_steps or not by_epochs or not is_training_loader
        self.warned = False

    def reached(self, batches: int, rows: int) -> bool:
        """Whether to stop after so many batches and rows. It warns when it first might."""
        if rows < self.max_rows and (batches < self.batches or rows < self.min_rows):
            return False
        if not self.warned:
            warnings.warn(
                f"the loader has no length, and has not ended after {rows:,} rows, so this refit "
                f"{'stops there' if self.stops else 'may never end'}: say how many to read by "
                "L01RefitCallback(max_rows=...), or by the Trainer's limit_train_batches",
                stacklevel=2,
            )
        self.warned = True
        return self.stops

"""Where a pass stops in a stream that has no length, and may have no end."""

import math
import warnings
from dataclasses import dataclass

import pytorch_lightning as pl


@dataclass(kw_only=True)
class StreamLimit:
    batches: float
    """All that training will read. A pass stops there, if it has `min_rows` by then."""
    min_rows: int
    max_rows: int
    stops: bool
    """False if training counts on the stream's ending, so that a long pass is only warned of."""
    warned: bool = False

    @classmethod
    def of(
        cls, trainer: pl.Trainer, *, is_training_loader: bool, min_rows: int, max_rows: int
    ) -> "StreamLimit":
        """Return this rank's limit. `max_rows` is for all ranks together."""
        by_steps = trainer.max_steps >= 0
        validates_by_steps = isinstance(trainer.val_check_interval, int)
        by_epochs = (trainer.max_epochs or -1) > 0 and not validates_by_steps
        batches = math.inf
        if is_training_loader and by_steps:
            batches = trainer.max_steps * trainer.accumulate_grad_batches
        return cls(
            batches=batches,
            min_rows=min_rows,
            max_rows=max_rows // trainer.world_size,
            stops=by_steps or not by_epochs or not is_training_loader,
        )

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

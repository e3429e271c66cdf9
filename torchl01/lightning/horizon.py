"""Where a pass stops in a stream that has no length, and may have no end."""

import dataclasses
import math
import warnings

import pytorch_lightning as pl

_MOST_ROWS, _MOST_ROWS_A_CLASS = 100_000, 2000


@dataclasses.dataclass
class Horizon:
    batches: float
    """All that training will read. A pass stops there, if it has `least_rows` by then."""
    least_rows: int
    most_rows: int
    stops: bool
    """False if training counts on the stream's ending, so that a long pass is only warned of."""
    warned: bool = False

    @classmethod
    def of(cls, trainer: pl.Trainer, trains: bool, least_rows: int, classes: int) -> "Horizon":
        """For the loader that `trains` the model, or another."""
        by_steps = trainer.max_steps >= 0
        by_epochs = (trainer.max_epochs or -1) > 0 and not isinstance(
            trainer.val_check_interval, int
        )
        batches = trainer.max_steps * trainer.accumulate_grad_batches
        most_rows = max(_MOST_ROWS, _MOST_ROWS_A_CLASS * classes) // trainer.world_size
        stops = by_steps or not by_epochs or not trains
        return cls(batches if trains and by_steps else math.inf, least_rows, most_rows, stops)

    def reached(self, batches: int, rows: int) -> bool:
        if rows < self.most_rows and (batches < self.batches or rows < self.least_rows):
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

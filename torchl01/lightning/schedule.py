"""When a refit is due."""

import pytorch_lightning as pl

from torchl01.data.checks import check_count
from torchl01.lightning.internals import may_stop_early, saves_after_batches


class Schedule:
    """Refit intervals; 0 switches one off."""

    def __init__(self, *, every_n_epochs: int, every_n_steps: int) -> None:
        self.every_n_epochs = check_count(every_n_epochs, "every_n_epochs", least=0)
        self.every_n_steps = check_count(every_n_steps, "every_n_steps", least=0)

    @property
    def repeats(self) -> bool:
        """Whether there is any refit after the one before training."""
        return bool(self.every_n_epochs or self.every_n_steps)

    def due_after(self, epochs: int) -> bool:
        """Whether a refit is due once so many epochs are complete."""
        return self.every_n_epochs > 0 and epochs % self.every_n_epochs == 0

    def due_in_epoch(self, trainer: pl.Trainer) -> bool:
        """Whether this epoch refits before each of its validations and at its end."""
        return self.due_after(trainer.current_epoch + 1) or (self.repeats and _is_ending(trainer))

    def more_will_come(self, trainer: pl.Trainer) -> bool:
        """Whether a refit made now is sure to be followed by another."""
        return self.repeats and not _is_ending(trainer)

    def due_after_batch(self, trainer: pl.Trainer, step_before: int) -> bool:
        """Whether a refit is due after a batch that began at `step_before`."""
        interval = self.every_n_steps  # A batch may take several steps, and pass a multiple of it.
        if interval and trainer.global_step // interval > step_before // interval:
            return True
        # A checkpoint taken by step or time comes before the epoch's end, and stands in for it:
        # Lightning does not save that step again, and skips the end hooks when resuming from it.
        epoch_is_over = trainer.is_last_batch or _out_of_steps(trainer)
        return epoch_is_over and saves_after_batches(trainer) and self.due_in_epoch(trainer)


def _out_of_steps(trainer: pl.Trainer) -> bool:
    return 0 <= trainer.max_steps <= trainer.global_step


def _is_ending(trainer: pl.Trainer) -> bool:
    """Whether the Trainer will stop after this batch."""
    last_batch = trainer.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
    stopping = trainer.should_stop and may_stop_early(trainer)
    return last_batch or stopping or _out_of_steps(trainer)

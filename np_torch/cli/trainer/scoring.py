"""Get at the scores within the Trainer's own loops, so that device and precision are those of calibration."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from np_torch.data.options import Options
from np_torch.heads.base import Head
from np_torch.internals.patches import Patch
from np_torch.training.callback.report import LoopScores, TestedRows


@contextmanager
def replaced_step(model: LightningModule, name: str, step: Callable[[Any], None]) -> Iterator[None]:
    def replacement(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        step(batch)

    patch = Patch(model, name, replacement)
    try:
        yield
    finally:
        patch.undo()


class ScoreCollector(Callback):
    """Keeps the scores and labels of the first test or validation loader."""

    def __init__(self, trainer: Trainer, options: Options, head: Head[Any]) -> None:
        self.scores = LoopScores(trainer, options, head)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if dataloader_idx == 0:
            self.scores.add(batch, 0)

    on_validation_batch_start = on_test_batch_start

    def result(self, command: str) -> TestedRows:
        trainer = self.scores.trainer
        found = self.scores.gather(trainer.test_dataloaders if command == "test" else trainer.val_dataloaders)
        if not found:
            raise ValueError(self.scores.failure or f"The data has no rows to {command} on.")
        return found[0]

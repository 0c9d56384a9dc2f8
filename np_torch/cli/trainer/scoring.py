"""Get at the scores within the Trainer's own loops, so that device and precision are those of calibration."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from np_torch.modules.base import Head
from np_torch.modules.scores import as_scores
from np_torch.scoring.batches import LabelReader, output_scores
from np_torch.training.internals import Patch
from np_torch.training.options import Options


@contextmanager
def replaced_step(model: LightningModule, name: str, step: Callable[[Any], None]) -> Iterator[None]:
    def replacement(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        step(batch)

    patch = Patch(model, name, replacement)
    try:
        yield
    finally:
        patch.undo()


def score_batch(trainer: Trainer, options: Options, head: Head[Any], batch: Any) -> Tensor:
    """Return the scores as the matrix that `head` takes, on the CPU."""
    with trainer.precision_plugin.forward_context():
        output = options.resolve_score_fn(trainer)(trainer.lightning_module, batch)
    scores = as_scores(output_scores(output))
    return head.shape_scores(scores if scores.ndim else scores[None]).to("cpu", copy=True)


class ScoreCollector(Callback):
    """Keeps the scores and labels of the first test or validation loader."""

    def __init__(self, options: Options, head: Head[Any]) -> None:
        self.options, self.head = options, head
        self.parts: list[Tensor] = []
        self.reader = LabelReader(options.label_key)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if dataloader_idx == 0:
            self.reader.add(batch)
            self.parts.append(score_batch(trainer, self.options, self.head, batch))

    on_validation_batch_start = on_test_batch_start

    def result(self) -> tuple[Tensor, Any]:
        return torch.cat(self.parts), self.reader.labels(self.head.classes)

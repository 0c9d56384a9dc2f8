"""How batches and rows reach the networks of an `NPClassifier`."""

import math
from collections.abc import Iterable, Sequence, Sized
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import IterableDataset

from np_torch.internals.lightning_api import validating_unlogged
from np_torch.models.blend import TabularBlend
from np_torch.models.forest import forests
from np_torch.scoring.batches import SEQUENCES
from np_torch.training.callback.scoring import TrainerPipeline

SAMPLE_ROWS = 200_000


def member_batches(batch: Any, members: int) -> Sequence[Any]:
    """Return a batch for each member: its own where the callback gave it a loader, else the shared one."""
    apart = isinstance(batch, list) and len(batch) == members and all(isinstance(own, SEQUENCES) for own in batch)
    return batch if apart else [batch] * members


def split_batch(batch: Any, several: bool = False) -> tuple[Any, Tensor]:
    """Return a batch's inputs and its `(N,)` labels, or `(N, L)` where each row has `several`."""
    if not (isinstance(batch, SEQUENCES) and len(batch) >= 2 and isinstance(batch[1], Tensor)):
        raise TypeError(
            f"NPClassifier needs batches of (inputs, labels); got a {type(batch).__name__} without labels in second "
            "place. Change the dataset, or use NPCallback with a LightningModule of your own."
        )
    inputs, labels = batch[:2]
    if several:
        return inputs, labels
    if labels.ndim == 0 or labels.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"Labels must have shape (N,) or (N, 1); got {tuple(labels.shape)}. For one-hot labels, take the argmax. "
            'For several labels of each row, pass task="multilabel".'
        )
    return inputs, labels.reshape(-1)


def fit_to_rows(module: LightningModule, networks: Sequence[Any], loaders: Sequence[Iterable[Any]]) -> None:
    """Let each network learn its input scaling and grow its trees, from its own loader or the one that all share."""
    for member, network in enumerate(networks):
        if member < len(loaders):
            inputs, labels = training_sample(module, loaders[member])
        if hasattr(network, "fit_inputs"):
            network.fit_inputs(inputs)
        if isinstance(network, TabularBlend):
            network.fit_trees(inputs, labels)
    if module.trainer.world_size > 1:  # DDP shares the first process's buffers, and trees are none
        for forest in forests(module).values():
            forest.set_extra_state(module.trainer.strategy.broadcast(forest.get_extra_state()))


def training_sample(module: LightningModule, loader: Iterable[Any]) -> tuple[Tensor, Tensor]:
    """Return up to `SAMPLE_ROWS` inputs and labels: evenly spaced over a dataset, or the first of a stream."""
    dataset = getattr(loader, "dataset", None)
    finite = isinstance(dataset, Sized) and not isinstance(dataset, IterableDataset)
    stride = max(1, math.ceil(len(dataset) / SAMPLE_ROWS)) if finite else 1  # type: ignore[arg-type]
    parts, seen = [], 0
    pipeline = TrainerPipeline.of(module.trainer)
    rounds_codes = pipeline.precision in ("16-true", "bf16-true")
    for batch in loader:
        with validating_unlogged(module):
            rows = split_batch(batch if rounds_codes else pipeline.prepare(batch, module.device), several=True)
        parts.append([part[-seen % stride :: stride].to("cpu", copy=True) for part in rows])
        seen += len(rows[0])
        if seen >= stride * SAMPLE_ROWS:
            break
    inputs, labels = map(torch.cat, zip(*parts, strict=True))
    return inputs, labels

"""Rebuild a user's DataLoader over some of its rows."""

import math
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    WeightedRandomSampler,
    default_collate,
)

from np_torch.errors import UnsafeSetupError
from np_torch.scoring.collect import sampler_of
from np_torch.scoring.evaluation import kept_random_state
from np_torch.statistics.checks import to_numpy
from np_torch.statistics.split import Rows
from np_torch.training.internals import copy_loader
from np_torch.training.rows.dataset_views import RowSubset, TensorRows
from np_torch.training.rows.row_identity import is_dense

USE_CALIBRATION_LOADER = "Set rows aside yourself, and pass them as NPCallback(calibration_loader=...)."


def is_map_style(loader: Any) -> bool:
    dataset = loader.dataset if isinstance(loader, DataLoader) else None
    return hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset)


def is_indexable(loader: Any) -> bool:
    """Whether `loader` batches single rows of a map-style data set in the usual way."""
    return is_map_style(loader) and type(loader.batch_sampler) is BatchSampler


def drawn_rows(loader: Any) -> Rows | None:
    """Return the positions that a loader can draw, or None unless its sampler is of a type known exactly."""
    if not is_indexable(loader):
        return None
    sampler = sampler_of(loader)
    kind = type(sampler)
    if kind in (SequentialSampler, RandomSampler):
        return np.arange(len(sampler.data_source))
    if kind is DistributedSampler:
        return np.arange(len(sampler.dataset))
    if kind is WeightedRandomSampler:
        return np.flatnonzero(to_numpy(sampler.weights) > 0)
    if kind in (SubsetRandomSampler, list, tuple, range, np.ndarray, Tensor):
        positions = to_numpy(sampler.indices if kind is SubsetRandomSampler else sampler)
        if positions.ndim == 1 and positions.dtype.kind in "iu":
            return np.where(positions < 0, positions + len(loader.dataset), positions).astype(np.int64)
    return None


def sampled_rows(loader: Any) -> Rows | None:
    """Return `drawn_rows` or else, for any sampler over a map-style data set, what one epoch of it draws."""
    rows, batches = drawn_rows(loader), getattr(loader, "batch_sampler", None)
    if rows is not None or not is_map_style(loader) or batches is None:
        return rows
    with kept_random_state():
        drawn = np.array(list(islice(chain.from_iterable(batches), len(loader.dataset))))  # a sampler may be endless
    return drawn.astype(np.int64) if drawn.ndim == 1 and drawn.dtype.kind in "iu" else None


def splittable_rows(loader: Any) -> Rows:
    """Return `drawn_rows`, or say why rows cannot be held out of this loader."""
    rows = drawn_rows(loader)
    if rows is not None:
        return rows
    if not isinstance(loader, DataLoader):
        cause = f"it is a {type(loader).__name__}, not a DataLoader"
    elif not is_map_style(loader):
        cause = "its data set is iterable or has no length"
    elif loader.batch_sampler is None:
        cause = "batch_size=None leaves the batching to its data set"
    else:
        unknown = sampler_of(loader) if is_indexable(loader) else loader.batch_sampler
        cause = f"its sampler, a {type(unknown).__name__}, cannot be rebuilt over fewer rows"
    raise UnsafeSetupError(f"NPCallback cannot hold rows out of the train loader: {cause}. {USE_CALIBRATION_LOADER}")


def training_loader(loader: DataLoader[Any], excluded: NDArray[np.bool_], trainer: Trainer) -> DataLoader[Any]:
    """Copy `loader` without the `excluded` positions. They leave the data set too, as Lightning replaces samplers."""
    drawn = splittable_rows(loader)
    kept = drawn[~excluded[drawn]]
    dataset = _subset(loader, loader.dataset, kept)
    sampler = _rebuild_sampler(sampler_of(loader), dataset, kept, len(drawn))
    batches: Any = loader.batch_sampler
    attributes = {"dataset": dataset, "sampler": sampler}
    drop_last = batches.drop_last or _ends_in_a_row_that_breaks(sampler, batches.batch_size, trainer)
    if drop_last and not loader.drop_last and loader.batch_size is not None:
        attributes["drop_last"] = True
    return copy_loader(loader, attributes | {"batch_sampler": BatchSampler(sampler, batches.batch_size, drop_last)})


def reading_loader(
    loader: DataLoader[Any], rows: Rows, *, dataset: Any = None, batch_size: int | None = None
) -> DataLoader[Any]:
    """Copy `loader` so that it gives exactly `rows`, in order, and leaves the user's generator alone."""
    subset = _subset(loader, loader.dataset if dataset is None else dataset, rows)
    sampler = SequentialSampler(subset)
    batches: Any = loader.batch_sampler
    batch_sampler = BatchSampler(sampler, batch_size or batches.batch_size, drop_last=False)
    attributes = {"dataset": subset, "sampler": sampler, "batch_sampler": batch_sampler, "drop_last": False}
    return copy_loader(
        loader, attributes | {"generator": torch.Generator(), "persistent_workers": False, "in_order": True}
    )


def _ends_in_a_row_that_breaks(sampler: Any, batch_size: int, trainer: Trainer) -> bool:
    """Whether holding out has left a last batch of one row for a BatchNorm1d, which refuses that."""
    rows = len(sampler) if type(sampler) is DistributedSampler else math.ceil(len(sampler) / trainer.world_size)
    fragile = any(isinstance(part, nn.BatchNorm1d) for part in trainer.lightning_module.modules())
    return fragile and rows > 1 and rows % batch_size == 1


def _subset(loader: DataLoader[Any], dataset: Any, rows: Rows) -> Subset[Any]:
    inner = dataset
    while type(inner) is Subset:
        inner = inner.dataset
    plain = type(loader) is DataLoader and loader.collate_fn is default_collate
    return TensorRows(dataset, rows) if plain and is_dense(inner) else RowSubset(dataset, rows)


def _rebuild_sampler(sampler: Any, dataset: Subset[Any], kept: Rows, drawn: int) -> Any:
    kind = type(sampler)
    if kind is SubsetRandomSampler:
        return RandomSampler(dataset, generator=sampler.generator)
    if kind is DistributedSampler:
        return DistributedSampler(
            dataset, sampler.num_replicas, sampler.rank, sampler.shuffle, sampler.seed, sampler.drop_last
        )
    if kind not in (RandomSampler, WeightedRandomSampler):
        return SequentialSampler(dataset)
    draws = math.ceil(sampler.num_samples * len(kept) / drawn)  # an epoch shrinks with the data
    if kind is RandomSampler:
        return RandomSampler(dataset, sampler.replacement, draws, sampler.generator)
    return WeightedRandomSampler(sampler.weights[kept], draws, sampler.replacement, sampler.generator)

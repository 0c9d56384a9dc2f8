"""Find which rows a loader draws, and rebuild its sampler over fewer rows."""

import math
from itertools import chain, islice
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from np_torch.errors import Finding, UnsafeSetupError
from np_torch.scoring.model_state import preserve_random_state
from np_torch.statistics.checks import to_numpy
from np_torch.statistics.split import Rows

TORCH_SAMPLERS = (
    SequentialSampler,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
    DistributedSampler,
    BatchSampler,
)
# torchdata's take the same arguments, and can resume within an epoch.
TORCHDATA_SAMPLERS = {
    "RandomSampler": RandomSampler,
    "BatchSampler": BatchSampler,
    "StatefulDistributedSampler": DistributedSampler,
}
DRAWING_ATTRIBUTES = ("__iter__", "__len__", "num_samples", "set_epoch", "weights", "indices")


def is_map_style(loader: Any) -> bool:
    """Return whether `loader` is a `DataLoader` over a data set with a length and an index."""
    dataset = loader.dataset if isinstance(loader, DataLoader) else None
    return hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset)


def workers_of(loader: Any) -> dict[str, Any]:
    """Return the arguments for another loader to read in the same processes: a data set may open files in them."""
    return {name: getattr(loader, name) for name in ("num_workers", "worker_init_fn", "multiprocessing_context")}


def sampler_of(loader: Any) -> Any:
    """Return what orders a loader's rows: the sampler within its batch sampler, where it has one."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    if batch_sampler is None:
        return getattr(loader, "sampler", None)
    return getattr(batch_sampler, "sampler", batch_sampler)


def rows_without_padding(loader: Any) -> int | None:
    """Return how many of this process's rows are no padding, or None without a `DistributedSampler`."""
    sampler = sampler_of(loader)
    if not isinstance(sampler, DistributedSampler):
        return None
    dataset: Any = sampler.dataset
    return len(range(sampler.rank, len(dataset), sampler.num_replicas))


def drawing_class(sampler: Any) -> type | None:
    """Return the torch or torchdata class whose drawing the sampler inherits unchanged, or None."""
    for kind in type(sampler).__mro__:
        if kind in TORCH_SAMPLERS or (kind.__module__.startswith("torchdata.") and kind.__name__ in TORCHDATA_SAMPLERS):
            return kind
        if any(name in vars(kind) for name in DRAWING_ATTRIBUTES):
            break
    return None


def kind_of(sampler: Any) -> type | None:
    """Return which of torch's samplers this one draws like."""
    kind = drawing_class(sampler)
    return kind if kind is None or kind in TORCH_SAMPLERS else TORCHDATA_SAMPLERS[kind.__name__]


def is_indexable(loader: Any) -> bool:
    """Whether `loader` batches single rows of a map-style data set in the usual way."""
    return is_map_style(loader) and kind_of(loader.batch_sampler) is BatchSampler


def drawn_rows(loader: Any) -> Rows | None:
    """Return the positions that a loader can draw, or None unless its way of drawing is known exactly."""
    if not is_indexable(loader):
        return None
    sampler = sampler_of(loader)
    kind = kind_of(sampler)
    if kind in (SequentialSampler, RandomSampler):
        return np.arange(len(sampler.data_source))
    if kind is DistributedSampler:
        return np.arange(len(sampler.dataset))
    if kind is WeightedRandomSampler:
        return np.flatnonzero(to_numpy(sampler.weights) > 0)
    if kind is SubsetRandomSampler or type(sampler) in (list, tuple, range, np.ndarray, Tensor):
        positions = to_numpy(sampler.indices if kind is SubsetRandomSampler else sampler)
        if positions.ndim == 1 and positions.dtype.kind in "iu":
            return np.where(positions < 0, positions + len(loader.dataset), positions).astype(np.int64)
    return None


def sampled_rows(loader: Any) -> Rows | None:
    """Return `drawn_rows` or else, for any sampler over a map-style data set, what one epoch of it draws.

    That runs the sampler, so it is only for loaders that np_torch was given to read, and never for the Trainer's.
    """
    rows, batches = drawn_rows(loader), getattr(loader, "batch_sampler", None)
    if rows is not None or not is_map_style(loader) or batches is None:
        return rows
    with preserve_random_state():
        drawn = np.array(list(islice(chain.from_iterable(batches), len(loader.dataset))))  # a sampler may be endless
    return drawn.astype(np.int64) if drawn.ndim == 1 and drawn.dtype.kind in "iu" else None


def rebuild_sampler(sampler: Any, dataset: Any, kept: Rows, drawn: int) -> Any:
    """Return a sampler like `sampler` over `dataset`, which holds the `kept` ones of the `drawn` rows."""
    kind, build = kind_of(sampler), drawing_class(sampler)
    if kind is SubsetRandomSampler:
        return RandomSampler(dataset, generator=sampler.generator)
    if build is None or kind is SequentialSampler:
        return SequentialSampler(dataset)
    if kind is DistributedSampler:
        return build(dataset, sampler.num_replicas, sampler.rank, sampler.shuffle, sampler.seed, sampler.drop_last)
    draws = math.ceil(sampler.num_samples * len(kept) / drawn)  # an epoch shrinks with the data
    if kind is RandomSampler:
        return build(dataset, sampler.replacement, draws, sampler.generator)
    return build(_rebalanced(to_numpy(sampler.weights), kept), draws, sampler.replacement, sampler.generator)


def _rebalanced(weights: Any, kept: Rows) -> Any:
    """Return the `kept` rows' weights, scaled so that rows of one weight, as of a class, keep their share."""
    _, strata, before = np.unique(weights, return_inverse=True, return_counts=True)
    after = np.bincount(strata[kept], minlength=len(before))
    return weights[kept] * (before / np.maximum(after, 1))[strata[kept]]


def check_sampler(loader: Any) -> list[Finding]:
    """Refuse a loader whose sampler weights or repeats rows."""
    sampler = sampler_of(loader)
    oversamples = getattr(sampler, "num_samples", 0) > len(getattr(sampler, "data_source", range(2**62)))
    if isinstance(sampler, WeightedRandomSampler) or getattr(sampler, "replacement", False) or oversamples:
        message = f"This loader's {type(sampler).__name__} weights or repeats rows, so they are no fair sample."
        return [Finding(f"{message} Use a loader that gives each row once.", UnsafeSetupError)]
    return []


def batch_size_of(loader: Any) -> int:
    """Return how many rows a batch of a map-style loader has. For a user's own batch sampler, that runs it."""
    return int(loader.batch_sampler.batch_size if is_indexable(loader) else len(next(iter(loader.batch_sampler))))

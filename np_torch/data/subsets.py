"""Copy a user's DataLoader so that it gives only some of its rows."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    SequentialSampler,
    Subset,
    TensorDataset,
    default_collate,
)

from np_torch.data.loaders import (
    drawing_class,
    drawn_rows,
    is_indexable,
    is_map_style,
    kind_of,
    rebuild_sampler,
    sampler_of,
)
from np_torch.errors import UnsafeSetupError
from np_torch.internals import torch_api
from np_torch.internals.lightning_api import copy_loader
from np_torch.statistics.checks import to_numpy
from np_torch.statistics.split import Rows

PRIVATE_PREFIX = "_np_torch_"

USE_CALIBRATION_LOADER = "Set rows aside yourself, and pass them as NPCallback(calibration_loader=...)."


class RowView(Subset[Any]):
    """A subset that gives `rows` of `whole`, and forwards all attributes to `whole`, since hooks may use them.

    Only where that has none of the name are `dataset` and `indices` those of a `Subset`.
    """

    def __init__(self, whole: Any, rows: Rows) -> None:
        self._np_torch_whole = whole
        self._np_torch_rows = array("q", rows.astype(np.int64).tobytes())  # plain ints, at 8 bytes a row

    def __len__(self) -> int:
        return len(self._np_torch_rows)

    def __getitem__(self, index: Any) -> Any:
        whole, rows = self._np_torch_whole, self._np_torch_rows
        if isinstance(index, str):  # a column, as in Hugging Face datasets
            return [value for value, kept in zip(whole[index], np.isin(range(len(whole)), rows), strict=True) if kept]
        if isinstance(index, list | slice):
            return whole[[rows[place] for place in index] if isinstance(index, list) else rows[index].tolist()]
        return whole[rows[index]]

    def __getitems__(self, indices: list[int]) -> list[Any]:
        whole, rows = self._np_torch_whole, [self._np_torch_rows[index] for index in indices]
        fetch = getattr(whole, "__getitems__", None)
        return fetch(rows) if callable(fetch) else [whole[row] for row in rows]

    def __getattr__(self, name: str) -> Any:
        if name.startswith((PRIVATE_PREFIX, "__")):
            raise AttributeError(name)
        whole, as_subset = self._np_torch_whole, {"dataset": self._np_torch_whole, "indices": self._np_torch_rows}
        if name not in as_subset:
            return getattr(whole, name)
        if name == "indices" and isinstance(whole, Subset):
            return [whole.indices[row] for row in self._np_torch_rows]
        theirs = getattr(whole, name, None)
        return as_subset[name] if theirs is None or callable(theirs) else theirs

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith(PRIVATE_PREFIX):
            super().__setattr__(name, value)
        else:
            setattr(self._np_torch_whole, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._np_torch_whole, name)


class TensorRows(RowView):
    """Rows of a `TensorDataset`, for a loader with the default `collate_fn`. It fetches each batch in one step."""

    def __init__(self, whole: Any, rows: Rows, source: Any, source_rows: Rows) -> None:
        super().__init__(whole, rows)
        self._np_torch_source = source, source_rows

    def __getitems__(self, indices: list[int]) -> list[Any]:
        source, source_rows = self._np_torch_source
        rows = torch.from_numpy(source_rows[indices])
        return [_WholeBatch([tensor.index_select(0, rows.to(tensor.device)) for tensor in source.tensors])]


def parts_of_subset(dataset: Any) -> tuple[Any, Any] | None:
    """Return the data set and the positions behind a subset, if `dataset` is one."""
    if isinstance(dataset, RowView):
        return dataset._np_torch_whole, dataset._np_torch_rows
    if isinstance(dataset, Subset) and len(dataset) == len(dataset.indices):
        return dataset.dataset, dataset.indices
    return None


@dataclass
class _WholeBatch:
    tensors: list[Tensor]


torch_api.register_collate(_WholeBatch, lambda batch, **_: batch[0].tensors)


def splittable_rows(loader: Any) -> Rows:
    """Return the positions that a train loader draws, or raise if rows cannot be held out of it."""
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


def training_loader(loader: DataLoader[Any], excluded: NDArray[np.bool_], trainer: Any) -> DataLoader[Any]:
    """Copy `loader` without the `excluded` positions. They leave the data set too, as Lightning replaces samplers."""
    drawn = splittable_rows(loader)
    kept = drawn[~excluded[drawn]]
    dataset = _subset(loader, loader.dataset, kept)
    sampler = rebuild_sampler(sampler_of(loader), dataset, kept, len(drawn))
    batches: Any = loader.batch_sampler
    attributes = {"dataset": dataset, "sampler": sampler}
    drop_last = batches.drop_last or _ends_in_a_row_that_breaks(sampler, batches.batch_size, trainer)
    if drop_last and not loader.drop_last and loader.batch_size is not None:
        attributes["drop_last"] = True
    batcher = drawing_class(batches) or BatchSampler
    return copy_loader(loader, attributes | {"batch_sampler": batcher(sampler, batches.batch_size, drop_last)})


def reading_loader(
    loader: DataLoader[Any], rows: Rows, *, dataset: Any = None, batch_size: int | None = None
) -> DataLoader[Any]:
    """Copy `loader` so that it gives exactly `rows`, in order, and leaves the user's generator alone."""
    subset = _subset(loader, loader.dataset if dataset is None else dataset, rows)
    sampler = SequentialSampler(subset)
    batches: Any = loader.batch_sampler
    batch_sampler = BatchSampler(sampler, batch_size or batches.batch_size, drop_last=False)
    attributes = {"dataset": subset, "sampler": sampler, "batch_sampler": batch_sampler, "drop_last": False}
    # Under another default device, a DataLoader draws its seed there and refuses a generator of the CPU.
    generator = torch.Generator() if torch.get_default_device().type == "cpu" else None
    return copy_loader(loader, attributes | {"generator": generator, "persistent_workers": False, "in_order": True})


def _ends_in_a_row_that_breaks(sampler: Any, batch_size: int, trainer: Any) -> bool:
    """Whether holding out has left a last batch of one row for a BatchNorm, which may refuse that."""
    rows = len(sampler) if kind_of(sampler) is DistributedSampler else math.ceil(len(sampler) / trainer.world_size)
    fragile = any(torch_api.is_batch_norm(part) for part in trainer.lightning_module.modules())
    return fragile and rows > 1 and rows % batch_size == 1


def _subset(loader: DataLoader[Any], dataset: Any, rows: Rows) -> Subset[Any]:
    inner = dataset
    while type(inner) is Subset:
        inner = inner.dataset
    plain = type(loader) is DataLoader and loader.collate_fn is default_collate
    if plain and is_dense(inner) and len(rows):
        source, source_rows, _ = next(sources(dataset, rows))
        return TensorRows(dataset, rows, source, source_rows)
    return RowView(dataset, rows)


def sources(dataset: Any, rows: Rows) -> Iterator[tuple[Any, Rows, Rows]]:
    """Yield each data set within nested subsets and concatenations, its rows, and their places in `rows`."""
    if subset := parts_of_subset(dataset):
        inner, indices = subset
        yield from sources(inner, to_numpy(indices).astype(np.int64)[rows] % max(len(inner), 1))
    elif isinstance(dataset, ConcatDataset):
        starts = [0, *dataset.cumulative_sizes]
        for part, start, end in zip(dataset.datasets, starts, starts[1:], strict=False):
            places = np.flatnonzero((rows >= start) & (rows < end))
            for source, source_rows, inner_places in sources(part, rows[places] - start):
                yield source, source_rows, places[inner_places]
    elif len(rows):
        yield dataset, rows, np.arange(len(rows))


def is_dense(dataset: Any) -> bool:
    """Return whether `dataset` is a plain `TensorDataset` of dense tensors."""
    return type(dataset) is TensorDataset and all(
        isinstance(tensor, Tensor) and tensor.layout == torch.strided for tensor in dataset.tensors
    )

"""Give each process its share of a loader, so that every row is labelled once and has a known position."""

import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
    default_collate,
)

from np_torch.data.loaders import is_map_style, kind_of
from np_torch.data.reading import read_items, sorts_rows
from np_torch.errors import UnsafeSetupError, warn
from np_torch.inference.predict_module import Key, read_column
from np_torch.internals.lightning_api import copy_loader
from np_torch.scoring.batches import count_rows, map_tensors
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.digests import digest
from np_torch.scoring.model_state import preserve_random_state

Positions = NDArray[np.int64]

PROBED_ROWS = 16

FIRST_BATCHES = 4  # of each worker
ADVICE = "Let every process read the same stream in the same order, or each a shard of its own."


def make_share(loader: Any, columns: Mapping[str, Key], processes: Collectives) -> "Share":
    """Return this process's share of a loader. All processes must call it."""
    if not is_map_style(loader):
        return StreamShare(loader, columns, processes)
    if loader.batch_sampler is not None or isinstance(loader.sampler, BatchSampler):
        return IndexedShare(loader, columns, processes)
    # Each item is a batch, so only reading them in order tells where its rows lie.
    if not covers_all_rows(loader.sampler, len(loader.dataset), processes):
        raise UnsafeSetupError(
            f"With batch_size=None, nothing says which rows a {type(loader.sampler).__name__} draws. "
            "Leave the sampler out, or use a BatchSampler."
        )
    return StreamShare(with_samplers(loader), columns, processes)


class Share(ABC):
    """The batches of one loader that this process labels, with each row's position in the data set.

    It is no DataLoader, so Lightning leaves it alone. Lightning's own sampler lists all rows in memory, fails with
    fewer rows than processes, and loses rows when the processes shuffle differently.
    """

    def __init__(self, loader: Any, columns: Mapping[str, Key]) -> None:
        self._loader, self._columns = loader, columns
        self._waiting: deque[tuple[Any, dict[str, Any]]] = deque()  # Lightning may fetch ahead of its steps

    def __getattr__(self, name: str) -> Any:
        # A module may look at `trainer.predict_dataloaders.dataset`.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._loader, name)

    def __iter__(self) -> Iterator[Any]:
        for batch, place in self._batches():
            self._waiting.append((place, {name: read_column(batch, name, key) for name, key in self._columns.items()}))
            yield batch

    def peek_columns(self) -> dict[str, Any]:
        """Return the extra columns of the batch whose step runs next."""
        return self._waiting[0][1]

    def take(self, count: int) -> dict[str, Any]:
        """Return the positions and columns of the batch whose step has just given `count` scores."""
        place, columns = self._waiting.popleft()
        columns = {"row": self._positions(place, count), **columns}
        for name, values in columns.items():
            if len(values) != count:
                raise ValueError(
                    f"A batch has {len(values):,} values for the column {name!r}, and {count:,} rows of scores. Each "
                    "item of the data set must be one row of a batch: no collate_fn or hook may drop or add any."
                )
        return columns

    @abstractmethod
    def is_finished(self) -> bool:
        """Return whether all its rows have been taken."""

    @abstractmethod
    def _batches(self) -> Iterator[tuple[Any, Any]]:
        """Yield each batch with its `place`, from which `_positions` finds its rows."""

    @abstractmethod
    def _positions(self, place: Any, count: int) -> Positions: ...


@dataclass(frozen=True)
class ConsecutiveBatches:
    """Batches of consecutive positions, which are made on demand and so take no memory."""

    starts: range
    size: int

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Positions]:
        return (np.arange(start, min(start + self.size, self.starts.stop), dtype=np.int64) for start in self.starts)


@dataclass
class ListBatchSampler:
    """Gives batches of positions as lists of Python integers, as a data set expects, and counts those drawn."""

    batches: ConsecutiveBatches | Sequence[Positions]
    drawn: int = 0

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[list[int]]:
        for rows in self.batches:
            self.drawn += 1
            yield rows.tolist()


class IndexedShare(Share):
    """A share of a map-style loader: the processes take turns at the batches, and no row comes twice.

    The rows are those that any process's sampler draws. All processes must build it.
    """

    def __init__(self, loader: Any, columns: Mapping[str, Key], processes: Collectives) -> None:
        _check_data_set(loader, processes)
        # Without a batch sampler, the sampler gives whole batches, and the data set reads them at once.
        slot = "sampler" if loader.batch_sampler is None else "batch_sampler"
        self._assigned, self._steps = _assign_batches(getattr(loader, slot), len(loader.dataset), processes), 0
        self._sampler = ListBatchSampler(self._assigned)
        super().__init__(with_samplers(loader, **{slot: self._sampler}), columns)

    def __len__(self) -> int:
        return len(self._assigned)

    def is_finished(self) -> bool:
        return self._steps == len(self._assigned)

    def _batches(self) -> Iterator[tuple[Any, Any]]:
        return zip(self._loader, self._assigned, strict=False)

    def _positions(self, place: Positions, count: int) -> Positions:
        self._steps += 1
        if self._steps > self._sampler.drawn:
            raise UnsafeSetupError(
                f"This {type(self._loader).__name__} does not follow its sampler, so its rows' positions are unknown. "
                "Use a plain DataLoader, or give its batches as an IterableDataset."
            )
        return place


def with_samplers(loader: Any, **samplers: Any) -> Any:
    """Return a copy of a loader that gives the batches of these samplers, in their order."""
    kept = {"dataset": loader.dataset, "sampler": range(len(loader.dataset)), "batch_sampler": None}
    return copy_loader(loader, {**kept, **samplers, "in_order": True, "persistent_workers": False})


def covers_all_rows(sampler: Any, rows: int, processes: Collectives) -> bool:
    """Return whether the sampler is one of torch's that only orders, weights or shards the whole data set."""
    kind = kind_of(sampler)
    if kind is DistributedSampler:
        return bool(len(sampler.dataset) == rows and sampler.num_replicas == processes.size)
    return kind in (SequentialSampler, RandomSampler, WeightedRandomSampler) and len(sampler) == rows


def _assign_batches(batch_sampler: Any, rows: int, processes: Collectives) -> ConsecutiveBatches | Sequence[Positions]:
    """Return the positions in each batch that this process labels. All processes must call it."""
    size = 0
    if kind_of(batch_sampler) is BatchSampler:
        if covers_all_rows(batch_sampler.sampler, rows, processes):
            size = batch_sampler.batch_size
        batch_sampler = BatchSampler(batch_sampler.sampler, batch_sampler.batch_size, drop_last=False)
    size = min(processes.gather(lambda: size))
    if size:  # every process wants all rows, so the samplers need not run
        return ConsecutiveBatches(range(processes.rank * size, rows, processes.size * size), size)

    # Any other sampler may name a subset, shard, pad, or size batches by their content. So see what it draws.
    drawn, seen = list[Positions](), np.zeros(rows, dtype=bool)

    def draw() -> bytes:
        drawn.extend(_unseen((_as_positions(batch, rows) for batch in batch_sampler), seen))
        return np.packbits(seen).tobytes()

    masks = processes.gather(draw)
    if len(set(masks)) == 1:  # the same rows, though maybe in another order
        return processes.from_first(lambda: drawn)[processes.rank :: processes.size]
    seen[:] = False
    for mask in masks[: processes.rank]:
        seen |= np.unpackbits(np.frombuffer(mask, np.uint8), count=rows).view(bool)
    return list(_unseen(drawn, seen))


def _unseen(batches: Iterable[Positions], seen: Any) -> Iterator[Positions]:
    """Yield each batch without the rows that are marked in `seen`, and mark the rows yielded."""
    for batch in batches:
        once = batch[np.sort(np.unique(batch, return_index=True)[1])]
        if len(new := once[~seen[once]]):
            seen[new] = True
            yield new


def _as_positions(batch: Any, rows: int) -> Positions:
    found = np.asarray(list(batch))
    if found.size and not (found.ndim == 1 and found.dtype.kind in "iu" and 0 <= found.min() <= found.max() < rows):
        raise UnsafeSetupError(
            f"The loader's sampler draws {batch!r:.60}, which are no positions in a data set of {rows:,} rows. "
            "Give NPPredictionWriter a data set that is indexed from 0, or an IterableDataset."
        )
    return found.astype(np.int64)


def _check_data_set(loader: Any, processes: Collectives) -> None:
    """Raise if the processes' data sets differ, or the `collate_fn` reorders rows. All processes must call it.

    Beyond the lengths, both checks rest on a few rows read one by one. They are skipped, with no warning, where those
    rows cannot be read or collated so. Passing is therefore no proof.
    """
    has_custom_collate = loader.batch_sampler is not None and loader.collate_fn is not default_collate
    items = read_items(loader, PROBED_ROWS, times=2) if processes.size > 1 or has_custom_collate else []
    first, second = items[: len(items) // 2], items[len(items) // 2 :]
    reorders = False
    with suppress(Exception), preserve_random_state():  # a collate_fn may need rows that belong together
        reorders = has_custom_collate and sorts_rows(loader.collate_fn, first)
    # Rows that change from one read to the next, as with augmentation, cannot be compared between processes.
    content = digest(first) if first and digest(first) == digest(second) else None
    sizes, contents, reordering = zip(*processes.gather(lambda: (len(loader.dataset), content, reorders)), strict=True)
    if len(set(sizes)) > 1 or (None not in contents and len(set(contents)) > 1):
        raise UnsafeSetupError(
            "The processes have different data sets, so a row has no one position. Give each the whole data set in "
            "the same order (seed any random_split): NPPredictionWriter shares out the rows."
        )
    if any(reordering):
        raise UnsafeSetupError(
            "The loader's collate_fn reorders or drops rows, so labels would be written at other rows' positions. "
            "Keep the rows in their order; pack_padded_sequence takes them so with enforce_sorted=False."
        )


class StreamShare(Share):
    """A share of a stream: processes that read the same one take turns at its batches, and others keep their shard.

    The first batches tell which case it is, and `check` confirms that on all of them. All processes must build it. It
    has no length, since Lightning would stop at one that is too short.
    """

    def __init__(self, loader: Any, columns: Mapping[str, Key], processes: Collectives) -> None:
        super().__init__(loader, columns)
        has_workers = isinstance(loader, DataLoader) and isinstance(loader.dataset, IterableDataset)
        self._processes, self._workers = processes, max(loader.num_workers if has_workers else 0, 1)
        self._has_one_reader = processes.size * self._workers == 1
        self._sums = [0] * self._workers  # over each worker's rows, in any order
        self._sequence = 0  # a hash of the batches in their order
        self._taken = 0
        self._is_common = False  # whether several processes read the same stream
        self._has_ended = False
        self._stream = loader
        if not self._has_one_reader:
            self._stream = iter(loader)
            self._compare_starts()
        is_sharded = self._workers > 1 or (processes.size > 1 and not self._is_common)
        if is_sharded and not columns and processes.rank == 0:
            warn(
                "The stream's processes or workers read different rows, which are taken for shards that do not "
                "overlap. The column 'row' counts through them in turns, which need not be the order of your "
                "source. To join the labels to it, pass identifiers: NPPredictionWriter(folder, columns=...)."
            )

    def is_finished(self) -> bool:
        return self._has_ended and not self._waiting

    def check(self) -> None:
        """Raise if rows of the stream were labelled twice, or not at all. All processes must call it at the end."""
        sequences, sums = zip(*self._processes.gather(lambda: (self._sequence, self._sums)), strict=True)
        if self._is_common and len(set(sequences)) > 1:
            raise UnsafeSetupError(f"The processes' streams began alike, and then differed. {ADVICE}")
        for by_worker in sums:
            _check_workers(by_worker)
        if not self._is_common and _repeats([sum(by_worker) for by_worker in sums]):
            raise UnsafeSetupError(f"Two processes' streams gave the same rows in another order. {ADVICE}")

    def _compare_starts(self) -> None:
        """Read the first batches ahead, and decide from their checksums whether the processes read the same stream."""
        first: list[Any] = []

        def read() -> tuple[int, ...]:
            first.extend(islice(self._stream, FIRST_BATCHES * self._workers))
            return tuple(map(checksum, first))

        starts = self._processes.gather(read)
        self._stream = chain(iter(first), self._stream)
        for start in starts:
            _check_workers([start[worker :: self._workers] for worker in range(self._workers)])
        self._is_common = _all_alike(starts)
        if self._is_common and _all_alike(starts[0]):
            raise UnsafeSetupError(
                "The stream's first batches all look alike, so nothing shows whether the processes read the same "
                "rows. Put a number or an identifier for each row into the batches."
            )
        if not self._is_common and _repeats(starts):
            raise UnsafeSetupError(f"Some processes read the same stream, and others another. {ADVICE}")

    def _batches(self) -> Iterator[tuple[Any, Any]]:
        start = 0
        for place, batch in enumerate(self._stream):
            if not self._has_one_reader:
                value = checksum(batch)
                self._sums[place % self._workers] += value
                self._sequence = hash((self._sequence, value))
            if not self._is_common:
                yield batch, None
                continue
            rows = range(start, start + count_rows(batch))
            start = rows.stop
            if place % self._processes.size == self._processes.rank:
                yield batch, rows
        self._has_ended = True

    def _positions(self, place: range | None, count: int) -> Positions:
        if place is not None:
            return np.arange(place.start, place.stop, dtype=np.int64)
        self._taken += count
        return np.arange(self._taken - count, self._taken, dtype=np.int64) * self._processes.size + self._processes.rank


def checksum(batch: Any) -> int:
    """Return a checksum of a batch: a sum over its rows, so that their order and batching do not change it."""
    values: list[int] = []

    def add_whole(part: Any) -> None:
        values.append(int(digest(part)[:8], 16))

    def add_rows(tensor: Tensor) -> None:
        if tensor.is_nested or tensor.layout != torch.strided or not (tensor.ndim and tensor.numel()):
            return add_whole(tensor)
        flat = tensor.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        rows: Any = flat.view(torch.uint8).numpy().reshape(len(tensor), -1)
        values.extend(map(zlib.crc32, rows))

    map_tensors(batch, add_rows, add_whole)
    return sum(values)


def _check_workers(readings: Any) -> None:
    if _repeats(readings):
        raise UnsafeSetupError(
            "The loader's workers each read the same rows of the stream, so they would be written several times. "
            "Use num_workers=0 or 1, or shard the stream by torch.utils.data.get_worker_info()."
        )


def _all_alike(readings: Any) -> bool:
    """Return whether there are several readings, and all are equal."""
    return len(readings) > 1 and len(set(readings)) == 1


def _repeats(readings: Any) -> bool:
    """Return whether two readers have the same checksums. Readers without rows do not count."""
    found = [each for each in readings if each]
    return len(set(found)) < len(found)

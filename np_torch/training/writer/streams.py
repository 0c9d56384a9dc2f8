"""Share out a loader whose rows have no index, such as a stream. Checksums show which process reads which rows."""

import zlib
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from np_torch.data.loaders import is_map_style
from np_torch.errors import UnsafeSetupError, warn
from np_torch.inference.predict_module import Key
from np_torch.scoring.batches import count_rows, map_tensors
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.digests import digest
from np_torch.training.writer.shares import IndexedShare, Positions, Share, covers_all_rows, with_samplers

FIRST_BATCHES = 4  # of each worker
ADVICE = "Let every process read the same stream in the same order, or each a shard of its own."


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
        for own in sums:
            _check_workers(own)
        if not self._is_common and _repeats([sum(own) for own in sums]):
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


def make_share(loader: Any, columns: Mapping[str, Key], processes: Collectives) -> Share:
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

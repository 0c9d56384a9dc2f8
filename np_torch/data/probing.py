"""Read labels and a sample of rows through the user's own loader."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, default_collate
from tqdm.auto import tqdm

from np_torch.data.loaders import is_map_style, workers_of
from np_torch.data.subsets import USE_CALIBRATION_LOADER, reading_loader
from np_torch.errors import UnsafeSetupError
from np_torch.scoring.batches import copy_batch, count_rows, take_rows
from np_torch.scoring.digests import MOST_ROWS, digest, row_key
from np_torch.scoring.labels import LabelKey, LabelReader
from np_torch.scoring.model_state import preserve_random_state
from np_torch.statistics.checks import LabelSpace
from np_torch.statistics.split import Rows

SAMPLE_ROWS = 8
# Fixed, so that a data set's digest does not depend on the user's batch size.
PROBE_BATCHES, PROBE_BATCH_SIZE = 16, 16


@dataclass(frozen=True)
class ReadTwice:
    """What reading a spread of rows twice showed."""

    places: Rows
    """Which of the rows offered were read."""
    labels: LabelReader
    digest: str
    fingerprint: str
    """The digest that a stored split holds."""
    is_random: bool


def probe(
    loader: DataLoader[Any], rows: Rows, label_key: LabelKey, *, dataset: Any = None, alone: bool = False
) -> ReadTwice:
    """Read a spread of `rows` twice, in small batches or each `alone`."""
    if not alone and getattr(loader.batch_sampler, "batch_size", None) == 1:
        try:
            return _probe(loader, rows, label_key, dataset, alone=False)
        except RuntimeError:  # rows of unequal sizes cannot be stacked
            alone = True
    return _probe(loader, rows, label_key, dataset, alone=alone)


def _probe(loader: DataLoader[Any], rows: Rows, label_key: LabelKey, dataset: Any, *, alone: bool) -> ReadTwice:
    batches = min(PROBE_BATCHES, -(-len(rows) // PROBE_BATCH_SIZE))
    places = np.linspace(0, len(rows) - 1, batches * PROBE_BATCH_SIZE).round().astype(np.int64)
    # One pass over both readings: workers would start a second pass from the same copy of a data set's generator.
    batch_size, batches = (1, len(places)) if alone else (PROBE_BATCH_SIZE, batches)
    twice = reading_loader(loader, np.tile(rows[places], 2), dataset=dataset, batch_size=batch_size)
    labels = LabelReader(label_key)
    digests: list[str] = []
    stored: list[str] = []
    for batch in twice:
        if len(digests) < batches:
            labels.add(batch)
            stored.append(digest(batch, slots=False))
        digests.append(digest(batch))
    if len(digests) != 2 * batches:
        raise UnsafeSetupError(
            f"This {type(loader).__name__} does not follow its dataset and sampler, so NPCallback cannot choose its "
            f"rows. {USE_CALIBRATION_LOADER}"
        )
    return ReadTwice(places, labels, digest(digests[:batches]), digest(stored), digests[:batches] != digests[batches:])


def reorders_rows(loader: DataLoader[Any], rows: Rows, sample: ReadTwice, space: LabelSpace) -> bool:
    """Whether the loader's `collate_fn` changes the order within a batch, as sorting by length does."""
    if loader.collate_fn is default_collate:
        return False
    try:
        singly = read_labels(reading_loader(loader, rows[sample.places], batch_size=1), sample.labels.key, False)
        return not labels_agree(sample.labels, singly.labels(space), space)
    except Exception:  # it cannot take one row, or the labels are bad: later checks say what is wrong
        return False


def read_labels(batches: Iterable[Any], label_key: LabelKey, progress: bool) -> LabelReader:
    reader = LabelReader(label_key)
    for batch in tqdm(batches, desc="Reading labels", unit="batch", leave=False, delay=1, disable=not progress):
        reader.add(batch)
    return reader


def labels_agree(reader: LabelReader, expected: Rows, space: LabelSpace, *, crops: bool = False) -> bool:
    """Whether the batches hold the `expected` labels, or with `crops` each several times. Unlabelled ones agree."""

    def agree(found: Rows) -> bool:
        return np.array_equal(found, np.repeat(expected, len(found) // len(expected), axis=0) if crops else expected)

    return not reader.found_any or any(map(agree, reader.choices(space, flat=crops).values()))


def read_row_keys(loader: DataLoader[Any], rows: Rows, most: int = MOST_ROWS) -> list[str]:
    """Return the keys of a spread of `rows`. They are taken before collating, which may pad or join rows."""
    rows = rows[:: -(-len(rows) // most)] if len(rows) else rows
    workers = workers_of(loader)
    try:
        return [
            key
            for keys in DataLoader(_RowKeys(loader.dataset, rows), PROBE_BATCH_SIZE, collate_fn=list, **workers)
            for key in keys
        ]
    except Exception:  # a data set may give whole batches only
        return []


@dataclass
class _RowKeys(Dataset[str]):
    dataset: Any
    rows: Rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, place: int) -> str:
        return row_key(self.dataset[int(self.rows[place])])


@dataclass(frozen=True)
class RowSample:
    """The same rows in one batch, each alone, and in two halves."""

    together: Any
    alone: list[Any]
    halves: list[Any]
    is_collated: bool
    """Whether each batch was collated, and so padded, on its own rather than cut from a larger one."""

    @classmethod
    def of(cls, loader: Any, batch: Any) -> "RowSample | None":
        """Take rows of the loader's data set, or else of its `batch`. Return None if neither can be had."""
        with suppress(Exception), preserve_random_state():  # a data set may give whole batches only
            if is_map_style(loader) and loader.batch_sampler and type(loader).__iter__ is DataLoader.__iter__:
                items = _read_items(loader)
                return cls._cut(lambda rows: loader.collate_fn(copy_batch(items[rows])), len(items), True)
        with suppress(TypeError):
            count = count_rows(batch)
            return cls._cut(lambda rows: take_rows(batch, rows, count), min(count, SAMPLE_ROWS), False)
        return None

    @classmethod
    def _cut(cls, take: Callable[[slice], Any], count: int, is_collated: bool) -> "RowSample":
        alone = [take(slice(row, row + 1)) for row in range(count)]
        halves = [take(slice(count // 2)), take(slice(count // 2, count))] if count > 3 else alone
        return cls(take(slice(count)), alone, halves, is_collated)


def _read_items(loader: Any) -> list[Any]:
    size = len(loader.dataset)
    rows = np.linspace(0, size - 1, min(size, SAMPLE_ROWS)).round().astype(int).tolist()
    return list(DataLoader(loader.dataset, None, sampler=rows, collate_fn=copy_batch, **workers_of(loader)))

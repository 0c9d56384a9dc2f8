"""Calibrate on rows that the user set aside."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer

from np_torch.data.loaders import drawn_rows, is_indexable, sampled_rows, sampler_of
from np_torch.data.options import Options
from np_torch.data.probing import probe, read_labels, read_row_keys
from np_torch.data.row_identity import tensor_digests
from np_torch.data.rows import CalibrationRows
from np_torch.data.split import StoredSplit
from np_torch.data.subsets import reading_loader
from np_torch.errors import UnsafeSetupError, emit, warn
from np_torch.heads.base import Head
from np_torch.scoring.checks.rows import StreamRows, check_sampler, check_whole_repeats
from np_torch.scoring.digests import MOST_ROWS, as_hashes, digest
from np_torch.scoring.labels import LabelReader
from np_torch.statistics.bounds import Subgroups
from np_torch.statistics.split import Rows

SOURCE = "calibration_loader"


class GivenRows(CalibrationRows):
    """The rows of `calibration_loader`. Training is left as it is."""

    def __init__(self, options: Options, trainer: Trainer, head: Head[Any], known: StoredSplit | None) -> None:
        super().__init__(options, trainer, head, known)
        self._places: tuple[int, Any] | None = None  # the data set's size, and the positions that are read
        fingerprint = self._take(options.resolve("calibration_loader", trainer))
        if known is not None and not known.holdout.numel() and known.fingerprint != fingerprint:
            raise UnsafeSetupError(
                "calibration_loader has other rows than in the earlier fit, so they may have been trained on. Restore "
                "them (seed any random_split). For rows that are truly new, use collect_scores and NPHead.calibrate."
            )
        nothing = torch.empty(1, 0, dtype=torch.int64, device="cpu")
        self.split = StoredSplit(fingerprint, nothing, nothing[0])
        stream = StreamRows()
        labels = read_labels(
            stream.tap(self.loader, None if self.can_be_shared else SOURCE), self.label_key, self.progress
        ).labels(self.space)
        self.subgroups = self._subgroups_of(labels)
        self.shows_one_class = labels.ndim == 1 and len(np.unique(labels)) == 1 and self.subgroups is None
        is_stream = self._first_batch is None
        keys = stream.keys if is_stream else read_row_keys(self.loader, np.arange(len(self.loader.dataset)))  # type: ignore
        self._check_repeats(keys, is_whole=len(keys) == len(labels))
        self._keys = set() if is_stream else self._keys  # a batch's rows have other keys than a data set's
        self._check_unseen()
        self._count = int(self._is_protected(labels).sum())
        self._check_enough(labels, "in calibration_loader", self.subgroups)
        if options.band_holdout and self._is_protected(labels).all():
            raise ValueError("band_holdout needs rows of the other class, and calibration_loader has none.")
        self._train_loaders: Any = None

    def describe(self) -> str:
        return (
            f"NPCallback holds out no rows: it calibrates on the {self._count:,} protected rows of calibration_loader."
        )

    def for_training(self, loaders: Any) -> Any:
        self.check_apart_from(loaders, "train")
        self._train_loaders = loaders
        return loaders

    def check_in_use(self, loaders: Any) -> None:
        self.check_swapped(loaders, "train")

    def batches(self, part: int = 0, parts: int = 1) -> Iterator[Any]:
        """A stream may give other rows in each pass, so the one that calibrates is checked too."""
        if self.can_be_shared:
            yield from super().batches(part, parts)
            return
        stream = StreamRows()
        yield from stream.tap(self.loader, SOURCE)
        self._check_repeats(stream.keys, is_whole=len(stream.keys) < MOST_ROWS)
        self._keys = set()

    def training_readers(self) -> list[Any]:
        rows = drawn_rows(self._train_loaders)
        return [self._train_loaders if rows is None else reading_loader(self._train_loaders, np.unique(rows))]

    def trial_loader(self) -> Iterable[Any]:
        return self.loader

    def pick(self, reader: LabelReader) -> tuple[Rows, Rows]:
        labels = reader.labels(self.space)  # a stream may come in another order each time
        return labels, np.flatnonzero(self._is_protected(labels) | bool(self.options.band_holdout))[None]

    def _check_repeats(self, keys: list[str], *, is_whole: bool) -> None:
        emit(check_whole_repeats(keys, SOURCE) if is_whole else [])
        self._note_copies(keys, f"rows of {SOURCE}", "Give it one row of each case.")

    def _check_unseen(self) -> None:
        """Compare the rows with those that the weights' earlier fits recorded."""
        hashes = as_hashes(self._keys)
        for earlier in self._earlier_splits():
            if earlier.fingerprint == self.split.fingerprint:
                self.split = replace(self.split, doubts=earlier.doubts)
            elif earlier.seen is None or not len(hashes):
                warn(f"NPCallback cannot check that the model's earlier fit saw no rows of {SOURCE}. Make sure of it.")
            elif np.isin(hashes, earlier.seen.numpy()).any():
                self.split = self.split.doubted(
                    f"An earlier fit of this model trained or validated on rows equal to some of {SOURCE}. If they "
                    "are the same cases, the guarantee is void. Pass rows that the model never saw."
                )

    def _is_protected(self, labels: Rows) -> Any:
        return np.any([bound.rows(labels) for bound in self.head.task], axis=0)

    def _subgroups_of(self, labels: Rows) -> Subgroups | None:
        given = self.options.resolve("subgroups", self.trainer)
        if given is not None and not self.can_be_shared:
            raise UnsafeSetupError(
                "subgroups needs rows in a fixed order: give calibration_loader a map-style data set."
            )
        size, rows = self._places or (len(labels), slice(None))
        found = self._take_task(labels, given, size)
        return None if found is None else found[rows].present()

    def _take(self, loader: Any) -> str:
        """Check and adopt the user's loader. Return a fingerprint of its rows, which is empty for a stream."""
        if not hasattr(loader, "__iter__") or hasattr(loader, "__next__"):
            raise TypeError(
                f"calibration_loader is read at every checkpoint, so it must be a DataLoader or a list of batches; "
                f"got {type(loader).__name__}."
            )
        emit(check_sampler(loader))
        if drawn_rows(loader) is None and hasattr(sampler_of(loader), "num_replicas"):
            raise UnsafeSetupError("calibration_loader has a distributed sampler. Give it all rows, each once.")
        self.loader, rows = loader, sampled_rows(loader)
        if rows is None:
            return digest(loader) if isinstance(loader, list) else ""
        if not len(rows):
            self._check_enough(rows, "in calibration_loader")
        # Each row once, whatever the sampler pads or the data set repeats.
        rows = np.unique(rows)
        self._reserved, first = np.unique(self._identity.of(loader.dataset, rows), return_index=True)
        rows = np.sort(rows[first])
        self._places = len(loader.dataset), rows
        sample = probe(loader, rows, self.label_key)
        if sample.is_random:
            raise UnsafeSetupError(
                "calibration_loader gives other values each time a row is read, as random augmentation does, so its "
                "rows are unlike those met in use. Give it the inference transforms."
            )
        batch_size = None if is_indexable(loader) else len(next(iter(loader.batch_sampler)))
        self._anchor(reading_loader(loader, rows, batch_size=batch_size))
        return digest([len(rows), sample.fingerprint, tensor_digests(loader.dataset, rows)])

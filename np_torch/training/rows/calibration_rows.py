"""The rows that a fit calibrates on, wherever they come from."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.scoring.batches import LabelReader
from np_torch.scoring.collect import check_draws_each_row_once, sampler_of
from np_torch.scoring.digest import digest
from np_torch.statistics.ranks import min_sample_size, too_few_rows
from np_torch.statistics.split import Rows
from np_torch.training.internals import flatten_loaders
from np_torch.training.options import Options
from np_torch.training.rows.loader_copies import drawn_rows, is_indexable, is_map_style, reading_loader, sampled_rows
from np_torch.training.rows.probing import probe, read_labels
from np_torch.training.rows.row_identity import RowIdentity, tensor_digests


@dataclass(frozen=True, eq=False)
class StoredSplit:
    """The held-out positions, and a fingerprint of the data that they are positions in.

    With `calibration_loader` there are no positions, and the fingerprint is that of its rows.
    """

    fingerprint: str
    holdout: Tensor
    """`(1 or members, n)`."""
    band: Tensor

    def same_as(self, other: "StoredSplit | None") -> bool:
        return other is not None and digest(vars(self)) == digest(vars(other))


class CalibrationRows(ABC):
    """Stands between the user's train loaders and the Trainer. `known` is the split of the weights' earlier fit."""

    loader: Iterable[Any]
    """Gives the rows to score."""
    split: StoredSplit
    grouped = False

    def __init__(self, options: Options, trainer: Trainer, head: Head[Any], known: StoredSplit | None) -> None:
        self.options, self.trainer, self.head, self._known = options, trainer, head, known
        self.progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
        self._identity = RowIdentity()
        self._reserved: Rows = np.empty(0, dtype=np.int64)
        self._first_batch: str | None = None

    @abstractmethod
    def for_training(self, loaders: Any) -> Any:
        """Return what the Trainer should train on in place of `loaders`."""

    @abstractmethod
    def check_in_use(self, loaders: Any) -> None:
        """Raise unless the Trainer's `loaders` came from `for_training`."""

    @abstractmethod
    def training_readers(self) -> list[Any]:
        """Return loaders over the training rows alone: one, or one for each member."""

    @abstractmethod
    def trial_loader(self) -> Iterable[Any]:
        """Return batches on which to try the scoring before training."""

    @abstractmethod
    def pick(self, reader: LabelReader) -> tuple[Rows, Rows]:
        """After a pass over `loader`, return its labels, and `(1 or members, n)` places in it to calibrate on."""

    def batches(self) -> Iterator[Any]:
        """Pass over `loader`, and check that its positions still mean the same rows."""
        for place, batch in enumerate(self.loader):
            if place == 0 and self._first_batch not in (None, digest(batch)):
                raise UnsafeSetupError(
                    "The held-out rows changed during training, as when a data set shuffles itself, so they may have "
                    "been trained on. Leave shuffling to the sampler. If only a transform changes, pass eval_dataset."
                )
            yield batch

    def check_apart_from(self, loaders: Any, role: str) -> None:
        """Refuse loaders that provably hold reserved rows."""
        identity = self._identity.fork()  # so that reloaded data sets do not pile up in memory
        for loader in flatten_loaders(loaders):
            if is_map_style(loader):
                reserved = np.isin(identity.of(loader.dataset, np.arange(len(loader.dataset))), self._reserved)
                rows = sampled_rows(loader) if reserved.any() else None
                shares = rows is not None and bool(reserved[rows].any())
            else:
                shares = getattr(loader, "dataset", loader) is getattr(self.loader, "dataset", self.loader)
            if shares:
                raise UnsafeSetupError(
                    f"The {role} loader contains held-out rows. Calibration rows must have no say in the weights, "
                    f"early stopping or the choice of a checkpoint: give the {role} loader other rows."
                )

    def _anchor(self, loader: Iterable[Any]) -> None:
        """Take `loader`, which gives its rows in a fixed order."""
        self.loader, self._first_batch = loader, digest(next(iter(loader)))

    def _check_enough(self, labels: Rows, where: str) -> None:
        for label, alpha in self.head.bounds.items():
            count = int((labels == label).sum())
            if count < min_sample_size(alpha, self.head.delta):
                raise too_few_rows(count, alpha, self.head.delta, f"rows of class {label} {where}")


class GivenRows(CalibrationRows):
    """The rows of `calibration_loader`. Training is left as it is."""

    def __init__(self, options: Options, trainer: Trainer, head: Head[Any], known: StoredSplit | None) -> None:
        super().__init__(options, trainer, head, known)
        fingerprint = self._take(options.resolve("calibration_loader", trainer))
        if known is not None and not known.holdout.numel() and known.fingerprint != fingerprint:
            raise UnsafeSetupError(
                "calibration_loader has other rows than in the earlier fit, so they may have been trained on. Restore "
                "them (seed any random_split). For rows that are truly new, use collect_scores and NPHead.calibrate."
            )
        nothing = torch.empty(1, 0, dtype=torch.int64)
        self.split = StoredSplit(fingerprint, nothing, nothing[0])
        labels = read_labels(self.loader, options.label_key, self.progress).labels(head.classes)
        self._check_enough(labels, "in calibration_loader")
        if options.band_holdout and np.isin(labels, list(head.bounds)).all():
            raise ValueError("band_holdout needs rows of the other class, and calibration_loader has none.")
        self._train_loaders: Any = None

    def for_training(self, loaders: Any) -> Any:
        self.check_apart_from(loaders, "train")
        self._train_loaders = loaders
        return loaders

    def check_in_use(self, loaders: Any) -> None:
        """Nothing was filtered, so there is nothing to lose."""

    def training_readers(self) -> list[Any]:
        rows = drawn_rows(self._train_loaders)
        return [self._train_loaders if rows is None else reading_loader(self._train_loaders, np.unique(rows))]

    def trial_loader(self) -> Iterable[Any]:
        return self.loader

    def pick(self, reader: LabelReader) -> tuple[Rows, Rows]:
        labels = reader.labels(self.head.classes)  # a stream may come in another order each time
        return labels, np.flatnonzero(np.isin(labels, list(self.head.bounds)) | bool(self.options.band_holdout))[None]

    def _take(self, loader: Any) -> str:
        """Check and adopt the user's loader. Return a fingerprint of its rows, which is empty for a stream."""
        if not hasattr(loader, "__iter__") or hasattr(loader, "__next__"):
            raise TypeError(
                f"calibration_loader is read at every checkpoint, so it must be a DataLoader or a list of batches; "
                f"got {type(loader).__name__}."
            )
        check_draws_each_row_once(loader)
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
        sample = probe(loader, rows, self.options.label_key)
        if sample.is_random:
            raise UnsafeSetupError(
                "calibration_loader gives other values each time a row is read, as random augmentation does, so its "
                "rows are unlike those met in use. Give it the inference transforms."
            )
        batch_size = None if is_indexable(loader) else len(next(iter(loader.batch_sampler)))
        self._anchor(reading_loader(loader, rows, batch_size=batch_size))
        return digest([len(rows), sample.digest, tensor_digests(loader.dataset, rows)])

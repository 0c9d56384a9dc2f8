"""The rows that a fit calibrates on, wherever they come from."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from lightning.pytorch import Trainer

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.modules.batches import LabelReader
from np_torch.modules.collect import check_draws_each_row_once, sampler_of
from np_torch.statistics.ranks import min_sample_size, too_few_rows
from np_torch.statistics.split import Rows
from np_torch.training.datasets import RowIdentity
from np_torch.training.internals import flatten_loaders
from np_torch.training.loaders import drawn_rows, reading_loader
from np_torch.training.options import Options
from np_torch.training.reading import probe, read_labels


class CalibrationRows(ABC):
    """Stands between the user's train loaders and the Trainer."""

    loader: Iterable[Any]
    """Gives the rows to score."""
    fingerprint = ""
    """Must be the same in every process."""
    grouped = False

    def __init__(self, options: Options, trainer: Trainer, head: Head[Any]) -> None:
        self.options, self.head = options, head
        self.progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
        self._identity = RowIdentity()
        self._reserved: Rows = np.empty(0, dtype=np.int64)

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

    def check_apart_from(self, loaders: Any, role: str) -> None:
        """Refuse loaders that provably hold reserved rows."""
        identity = self._identity.fork()  # so that reloaded data sets do not pile up in memory
        for loader in flatten_loaders(loaders):
            rows = drawn_rows(loader)
            shared = 0 if rows is None else int(np.isin(identity.of(loader.dataset, rows), self._reserved).sum())
            if shared or loader is self.loader:
                raise UnsafeSetupError(
                    f"The {role} loader contains {shared or 'the'} held-out rows. Calibration rows must have no say in "
                    f"the weights, early stopping or the choice of a checkpoint: give the {role} loader other rows."
                )

    def _check_enough(self, labels: Rows, where: str) -> None:
        for label, alpha in self.head.bounds.items():
            count = int((labels == label).sum())
            if count < min_sample_size(alpha, self.head.delta):
                raise too_few_rows(count, alpha, self.head.delta, f"rows of class {label} {where}")


class GivenRows(CalibrationRows):
    """The rows of `calibration_loader`. Training is left as it is."""

    def __init__(self, options: Options, trainer: Trainer, head: Head[Any]) -> None:
        super().__init__(options, trainer, head)
        self.loader = self._fixed_order(options.resolve("calibration_loader", trainer))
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

    def _fixed_order(self, loader: Any) -> Any:
        if not hasattr(loader, "__iter__") or hasattr(loader, "__next__"):
            raise TypeError(
                f"calibration_loader is read at every checkpoint, so it must be a DataLoader or a list of batches; "
                f"got {type(loader).__name__}."
            )
        check_draws_each_row_once(loader)
        rows = drawn_rows(loader)
        if rows is None:
            if hasattr(sampler_of(loader), "num_replicas"):
                raise UnsafeSetupError("calibration_loader has a distributed sampler. Give it all rows, each once.")
            return loader
        if not len(rows):
            self._check_enough(rows, "in calibration_loader")
        # Each row once, whatever the sampler pads or the data set repeats.
        self._reserved, first = np.unique(self._identity.of(loader.dataset, rows), return_index=True)
        rows = np.sort(rows[first])
        if probe(loader, rows, self.options.label_key).is_random:
            raise UnsafeSetupError(
                "calibration_loader gives other values each time a row is read, as random augmentation does, so its "
                "rows are unlike those met in use. Give it the inference transforms."
            )
        return reading_loader(loader, rows)

"""The rows that a fit calibrates on, wherever they come from."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer

from np_torch.data.loaders import drawn_rows, is_map_style, sampled_rows
from np_torch.data.options import Options
from np_torch.data.probing import read_row_keys
from np_torch.data.row_identity import RowIdentity
from np_torch.data.split import StoredSplit, memories
from np_torch.data.subsets import is_dense, reading_loader, sources
from np_torch.errors import UnsafeSetupError
from np_torch.heads.base import Head
from np_torch.heads.binary import NPHead
from np_torch.heads.choice import fitted_to_labels, has_open_head, open_label_space
from np_torch.internals.lightning_api import flatten_loaders
from np_torch.scoring.digests import MOST_ROWS, as_hashes, describe_copies, digest
from np_torch.scoring.labels import LabelReader, all_normal
from np_torch.scoring.model_state import preserve_random_state
from np_torch.statistics.bounds import Subgroups, by_subgroup, require_rows
from np_torch.statistics.checks import LabelSpace
from np_torch.statistics.split import Rows

# Of another loader's rows, this many are compared with the held-out ones where reading them may be slow.
COMPARED_ROWS = 256
# A split keeps the hashes of so many rows of each loader, and so many in all.
SEEN_ROWS, MOST_SEEN = 2048, 8192


class CalibrationRows(ABC):
    """Stands between the user's train loaders and the Trainer. `known` is the split of the weights' earlier fit.

    Where the module leaves the kind of head open, `head` is fitted to the labels once they are read.
    """

    loader: Iterable[Any]
    """Gives the rows to score."""
    split: StoredSplit
    dataset_size: int | None = None
    """The length of the data set in which the split's positions are."""
    grouped = False
    out_of_fold: Rows | None = None
    """Where members cross-fit, the one that left out each row of `loader`."""
    shows_one_class = False
    """Whether the labels say nothing of how many classes there are."""
    subgroups: Subgroups | None = None
    """Those of the rows in `loader`."""

    def __init__(self, options: Options, trainer: Trainer, head: Head[Any], known: StoredSplit | None) -> None:
        self.is_open = has_open_head(trainer.lightning_module) and options.task != "anomaly"
        self.options, self.trainer, self.head, self._known = options, trainer, head, known
        self.progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
        self._identity = RowIdentity()
        self._reserved: Rows = np.empty(0, dtype=np.int64)
        self._first_batch: str | None = None
        self.label_key = all_normal if options.task == "anomaly" else options.resolve_label_key(trainer)
        self._keys: set[str] = set()  # of the held-out rows, while they are all different
        self._copies: dict[str, str] = {}
        self._seen: dict[str, list[str]] = {}  # the keys of a spread of the rows that train, and that validate
        self._checked: dict[str, list[Any]] = {}

    @property
    def space(self) -> LabelSpace:
        return open_label_space(self.head) if self.is_open else self.head.label_space

    @property
    def doubts(self) -> list[str]:
        """The evidence, short of proof, that these rows are not independent of each other or of the weights."""
        of_table = getattr(getattr(self.trainer, "datamodule", None), "np_torch_doubts", ())
        return [*self.split.doubts, *(of_table or self._copies.values())]  # a table has compared all its rows

    @abstractmethod
    def describe(self) -> str:
        """Say in one line which rows calibrate."""

    def recall_calibration(self, earlier: Sequence[str]) -> None:  # noqa: B027
        """Take note of the `Provenance.rows` of a calibration that the weights had before this fit."""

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

    @property
    def can_be_shared(self) -> bool:
        """Whether the rows come in a fixed order, so that processes can each score a part."""
        return self._first_batch is not None or isinstance(self.loader, list)

    def batches(self, part: int = 0, parts: int = 1) -> Iterator[Any]:
        """Pass over one of `parts` runs of whole batches, and check that positions still mean the same rows."""
        loader: Any = self.loader
        if parts > 1:
            first, end = (-(-len(loader) * place // parts) for place in (part, part + 1))
            if isinstance(loader, list):
                loader = loader[first:end]
            else:
                size = loader.batch_sampler.batch_size
                loader = reading_loader(loader, np.arange(len(loader.dataset))[first * size : end * size])
        for place, batch in enumerate(loader):
            if place == part == 0 and self._first_batch not in (None, digest(batch)):
                raise UnsafeSetupError(
                    "The held-out rows changed during training, as when a data set shuffles itself, so they may have "
                    "been trained on. Leave shuffling to the sampler. If only a transform changes, pass eval_dataset; "
                    "if the data set swaps its rows, calibration_loader."
                )
            yield batch

    def check_apart_from(self, loaders: Any, role: str) -> None:
        """Refuse loaders that provably hold reserved rows."""
        identity = self._identity.fork()  # so that reloaded data sets do not pile up in memory
        self._checked[role] = flatten_loaders(loaders)
        for loader in self._checked[role]:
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
            if is_map_style(loader) and role not in self._copies and (self._keys or role not in self._seen):
                self._compare_content(loader, role)

    def check_swapped(self, loaders: Any, role: str) -> None:
        """Check the loaders in use again where Lightning has given them other samplers, as for `overfit_batches`."""
        given, in_use = self._checked.get(role, []), flatten_loaders(loaders)
        if swapped := [
            each for each in in_use if all(each is not own for own in given) and drawn_rows(each) is not None
        ]:
            with preserve_random_state():
                self.check_apart_from(swapped, role)
        self._checked[role] = in_use

    def close_split(self) -> StoredSplit:
        """Return the split, with hashes of some rows that the weights see in this fit, or saw in earlier ones."""
        own = [as_hashes(keys[:: len(keys) // SEEN_ROWS + 1]) for keys in self._seen.values()]
        earlier = [each.seen.numpy() for each in self._earlier_splits() if each.seen is not None]
        seen = np.unique(np.concatenate([as_hashes([]), *own, *earlier]))[:MOST_SEEN]
        self.split = replace(self.split, seen=torch.from_numpy(seen))
        return self.split

    def _earlier_splits(self) -> list[StoredSplit]:
        found = [self._known, *(memory.split for memory in memories(self.trainer.lightning_module))]
        return [split for split in found if split is not None]

    def _spread_of_keys(self, loader: Any, rows: Rows, most: int) -> list[str]:
        is_cheap = all(is_dense(source) for source, _, _ in sources(loader.dataset, rows))
        return read_row_keys(loader, rows, most if is_cheap else COMPARED_ROWS)

    def _note_copies(self, keys: Sequence[str], rows: str, remedy: str) -> None:
        if problem := describe_copies(keys, rows, remedy):
            self._copies["within"] = problem
        else:
            self._keys = set(keys)

    def _compare_content(self, loader: Any, role: str) -> None:
        """Look for separate copies of the held-out rows."""
        rows = sampled_rows(loader)
        if rows is None or not len(rows):
            return
        self._seen[role] = self._spread_of_keys(loader, np.unique(rows), MOST_ROWS if self._keys else SEEN_ROWS)
        if shared := self._keys.intersection(self._seen[role]):
            self._copies[role] = (
                f"At least {len(shared):,} of the calibration rows have an equal row in the {role} loader. If those "
                "are copies, the guarantee is void: drop repeated rows before splitting the data. "
                "Different cases that only look alike do no harm."
            )

    def _anchor(self, loader: Iterable[Any]) -> None:
        """Take `loader`, which gives its rows in a fixed order."""
        self.loader, self._first_batch = loader, digest(next(iter(loader)))

    def _take_task(self, labels: Rows, subgroups: Any, size: int) -> Subgroups | None:
        """Fit the head to the labels, refuse what it cannot do, and return the subgroups of `size` rows."""
        if self.is_open:
            self.head = fitted_to_labels(self.head, labels)
        is_binary = isinstance(self.head, NPHead)
        if self.options.band_holdout and not is_binary:
            raise ValueError(
                f"band_holdout is for two classes with one threshold; leave it out with an {self.head.kind}."
            )
        if subgroups is None:
            return None
        if not is_binary or self.head.members > 1:
            raise UnsafeSetupError(
                "subgroups works with two classes or anomalies, with one threshold and one score for each row. "
                'Leave it out or, for several members, use combine="mean".'
            )
        return Subgroups.of(subgroups, size)

    def _check_enough(self, labels: Rows, where: str, subgroups: Subgroups | None = None) -> None:
        bounds = by_subgroup(self.head.task, subgroups)
        counts = {bound: int(bound.rows(labels, subgroups).sum()) if len(labels) else 0 for bound in bounds}
        require_rows(counts, self.head.delta, f"rows of {{}} {where}")

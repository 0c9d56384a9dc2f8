"""Draw a fit's split (lines 10 to 13 of Algorithm 1), store it, and mark the layers that were trained under it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from np_torch.data.options import Options
from np_torch.errors import UnsafeSetupError
from np_torch.heads.base import Head
from np_torch.models.members import SPLIT_ATTRIBUTE
from np_torch.scoring.digests import digest
from np_torch.scoring.fingerprint import compare_weights
from np_torch.statistics.bounds import Subgroups
from np_torch.statistics.split import Rows, draw_folds, draw_splits, fold_warnings


@dataclass(frozen=True, eq=False)
class StoredSplit:
    """The held-out positions, and a fingerprint of the data that they are positions in.

    With `calibration_loader` there are no positions, and the fingerprint is that of its rows.
    """

    fingerprint: str
    holdout: Tensor
    """`(1 or members, n)`. A shorter fold repeats its last position."""
    band: Tensor
    content: str = ""
    """A digest of the rows alone, whichever class is protected. Format 1 has none."""
    warnings: tuple[str, ...] = ()
    """Why the weights may have seen the held-out rows before this split was drawn."""
    by_label: Tensor | None = None
    """With several labels, `(n, L)` bools: which of them each held-out row calibrates."""
    fold: tuple[int, int, str] | None = None
    """Where it holds out one fold: which, of how many, and a digest of the data and its cut."""
    seen: Tensor | None = None
    """Hashes of a spread of the rows that trained or validated the weights. Formats 1 and 2 have none."""
    seen_has_gaps: bool = False
    """Whether `seen` lacks a whole loader, such as a stream or one with the user's own sampler."""

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "StoredSplit":
        """Build a split from its stored fields, of any format."""
        holdout, band = data["holdout"].cpu(), data["band"].cpu()
        by_label = None if data.get("by_label") is None else data["by_label"].cpu()
        return cls(
            data["fingerprint"],
            holdout,
            band,
            data.get("content", ""),
            tuple(data.get("warnings", data.get("doubts", ()))),  # its name in formats 2 and 3
            by_label,
            data.get("fold"),
            None if data.get("seen") is None else data["seen"].cpu(),
            data.get("seen_has_gaps", False),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_dict(state)))

    @classmethod
    def from_record(cls, record: Mapping[str, Any] | None) -> "StoredSplit | None":
        """Return the split in a checkpoint's np_torch record, if it has one."""
        return cls.from_dict(record["split"]) if record and record.get("split") else None

    @property
    def name(self) -> str:
        """A digest of the data and the held-out positions."""
        return digest([self.fingerprint, self.holdout, self.band])

    def fits(self, fingerprint: str, content: str) -> bool:
        """Return whether the split was drawn from the data with these digests."""
        return self.fingerprint == fingerprint and self.content in ("", content)

    def same_as(self, other: "StoredSplit | None") -> bool:
        """Return whether both hold the same rows out of the same data."""
        return other is not None and self.name == other.name

    def with_warning(self, message: str) -> "StoredSplit":
        """Return the split with `message` among its warnings."""
        return self if message in self.warnings else replace(self, warnings=(*self.warnings, message))


def held_positions(holdout: Tensor, band: Tensor) -> Rows:
    """Return each member's held-out positions, followed by those held out for the band, which all members share."""
    return np.hstack([holdout.numpy(), np.tile(band.numpy(), (len(holdout), 1))])


@dataclass(frozen=True, eq=False)
class Pool:
    """The rows from which a split is drawn, each once, and the digests that identify them."""

    positions: Rows
    labels: Rows
    groups: Rows | None
    subgroups: Subgroups | None
    fingerprint: str
    content: str

    def hold_out(self, head: Head[Any], options: Options, members: int) -> StoredSplit:
        """Draw the held-out rows at random, for each of `members`."""
        splits = draw_splits(
            self.labels,
            head.task,
            head.delta,
            holdout=options.holdout,
            members=members,
            seed=options.seed,
            groups=self.groups,
            band_holdout=options.band_holdout,
            subgroups=self.subgroups,
        )
        first = splits[0]
        by_label = np.stack([np.isin(first.holdout, rows) for rows in first.by_bound], axis=1)
        return StoredSplit(
            self.fingerprint,
            torch.from_numpy(self.positions[np.stack([split.holdout for split in splits])]),
            torch.from_numpy(self.positions[first.band]),
            self.content,
            by_label=torch.from_numpy(by_label) if self.labels.ndim == 2 else None,
        )

    def cut_folds(self, head: Head[Any], options: Options, folds: int) -> StoredSplit:
        """Cut the protected rows into folds, and hold out this job's fold, or one for each member."""
        (bound,), fold = head.task, options.fold
        splits = draw_folds(self.labels, bound, head.delta, folds=folds, seed=options.seed, groups=self.groups)
        by_fold = [self.positions[split.holdout] for split in splits]
        if fold is None:
            held = [np.pad(rows, (0, len(by_fold[0]) - len(rows)), "edge") for rows in by_fold]
            place = None
        else:
            held = [by_fold[fold]]
            place = (int(fold), int(folds), digest([self.content, self.labels, self.groups, by_fold]))
        positions, band = torch.from_numpy(np.stack(held)), torch.from_numpy(splits[0].band)
        return StoredSplit(self.fingerprint, positions, band, self.content, fold_warnings(len(held)), fold=place)


def folds_of(options: Options, module: Any, head: Head[Any]) -> int | None:
    """Return the number of folds to cut, or None without cross-fitting."""
    is_apart = getattr(module, "trains_members_apart", False)
    if options.fold is not None:
        if head.members > 1:
            raise UnsafeSetupError('A job of one fold trains one member. Leave out fold, and use combine="crossfit".')
        return options.folds
    if options.folds is not None and not (is_apart and options.folds == head.members):
        raise UnsafeSetupError(
            f"folds={options.folds} needs as many jobs, each with its own fold, from 0. "
            'Or use NPClassifier(combine="crossfit").'
        )
    return head.members if options.folds is not None or getattr(module, "cross_fits", False) else None


@dataclass(frozen=True, eq=False)
class TrainedLayers:
    """Layers that were trained under `split`, and the fingerprint of their weights then, or "" if it is unknown."""

    split: StoredSplit
    weights: str
    layers: list[nn.Module]


def remember(module: nn.Module, split: StoredSplit | None, weights: str = "") -> None:
    """Record `split` on a module and each layer that it trains, so that a later fit holds out the same rows.

    The record is plain data, so a pickled network needs no np_torch.
    """
    mark = None if split is None else {**vars(split), "weights": weights}
    for layer in module.modules():
        if layer is module or any(parameter.requires_grad for parameter in layer.parameters(recurse=False)):
            vars(layer)[SPLIT_ATTRIBUTE] = mark


def split_of(module: nn.Module) -> StoredSplit | None:
    """Return the split under which this very module was trained."""
    mark = vars(module).get(SPLIT_ATTRIBUTE)
    return StoredSplit.from_dict(mark) if isinstance(mark, dict) else mark  # format 1 pickled the split itself


def remembered_splits(module: nn.Module, latest: StoredSplit | None = None) -> list[StoredSplit]:
    """Return `latest`, if given, and the splits of all fits that the module or a layer within it remembers."""
    found = [latest, split_of(module), *(trained.split for trained in _trained_layers(module))]
    return [split for split in found if split is not None]


def _trained_layers(module: nn.Module) -> list[TrainedLayers]:
    """Return the layers within `module` that remember a split, which may come from a fit in another module."""
    found: dict[int, TrainedLayers] = {}
    for layer in module.modules():
        if layer is not module and (split := split_of(layer)) is not None:
            mark = vars(layer)[SPLIT_ATTRIBUTE]
            weights = mark["weights"] if isinstance(mark, dict) else ""
            found.setdefault(id(mark), TrainedLayers(split, weights, [])).layers.append(layer)
    return list(found.values())


def inherited_split(module: nn.Module, pool: Pool) -> StoredSplit | None:
    """Return the split of this same data under which a network within `module` was trained, if there is one."""
    splits = (trained.split for trained in _trained_layers(module))
    return next((split for split in splits if split.fits(pool.fingerprint, pool.content)), None)


def check_trained_layers(module: nn.Module, split: StoredSplit, content: str) -> StoredSplit:
    """Raise if layers within `module` were trained on the held-out rows. If they may have been, add a warning."""
    for trained in _trained_layers(module):
        is_same_data = trained.split.content == content
        if split.same_as(trained.split) or (is_same_data and _holds_out_all(trained.split, split)):
            continue
        advice = "Use a new network, or pass rows that it never saw as calibration_loader."
        if is_same_data and not any(compare_weights(trained.weights, layer).new for layer in trained.layers):
            raise UnsafeSetupError(f"The network was trained earlier on the rows that would be held out now. {advice}")
        split = split.with_warning(
            "The network was trained earlier, in another module and with other rows held out. If it saw the rows "
            f"held out now, the guarantee is void. {advice} For other data, load its weights into a new network."
        )
    return split


def _holds_out_all(earlier: StoredSplit, split: StoredSplit) -> bool:
    before, now = (np.concatenate([each.holdout.flatten().numpy(), each.band.numpy()]) for each in (earlier, split))
    return len(earlier.holdout) == 1 and bool(np.isin(now, before).all())

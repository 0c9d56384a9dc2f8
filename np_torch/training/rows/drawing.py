"""Draw a fit's split, as positions in the train loader's data set."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.scoring.identity.digest import digest
from np_torch.statistics.bounds import Subgroups
from np_torch.statistics.split import Rows, doubts_about_folds, draw_folds, draw_splits
from np_torch.training.options import Options
from np_torch.training.rows.split import StoredSplit


@dataclass(frozen=True, eq=False)
class Pool:
    """The rows that may be held out, each once, and the digests by which a `StoredSplit` knows them."""

    positions: Rows
    labels: Rows
    groups: Rows | None
    subgroups: Subgroups | None
    fingerprint: str
    content: str

    def hold_out(self, head: Head[Any], options: Options, members: int) -> StoredSplit:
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
        (bound,), fold = head.task, options.fold
        splits = draw_folds(self.labels, bound, head.delta, folds=folds, seed=options.seed, groups=self.groups)
        own = [self.positions[split.holdout] for split in splits]
        held = [np.pad(rows, (0, len(own[0]) - len(rows)), "edge") for rows in own] if fold is None else [own[fold]]
        place = None if fold is None else (int(fold), int(folds), digest([self.content, self.labels, self.groups, own]))
        positions, band = torch.from_numpy(np.stack(held)), torch.from_numpy(splits[0].band)
        doubts = doubts_about_folds(len(held))
        return StoredSplit(self.fingerprint, positions, band, self.content, doubts, fold=place)


def folds_of(options: Options, module: Any, head: Head[Any]) -> int | None:
    """Return into how many folds to cut: those of a job that trains one, or one for each of the module's members."""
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

"""Which rows to hold out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.errors import TooFewRowsError
from np_torch.statistics.checks import (
    check_count,
    check_labels,
    check_probability,
    check_protected_class,
    check_share,
    to_numpy,
)
from np_torch.statistics.sizes import Holdout, check_holdout, resolve_holdout, share_of

Rows = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Split:
    """One member's rows, as sorted positions."""

    train: Rows
    holdout: Rows
    """Rows to calibrate on."""
    band: Rows
    """Held-out rows of the other class, the same for all members."""


def holdout_splits(
    labels: Any,
    alpha: float = 0.05,
    delta: float = 0.05,
    *,
    protected_class: int = 0,
    holdout: Holdout = "auto",
    members: int = 1,
    seed: int = 0,
    groups: Any = None,
    band_holdout: float = 0.0,
) -> list[Split]:
    """Draw one split for each member. Fit any model on `train`, and calibrate on its scores of `holdout`.

    With `groups`, whole groups leave training, and one random row of each is listed.

    >>> (split,) = holdout_splits([0] * 250 + [1] * 100)
    >>> len(split.train), len(split.holdout)
    (226, 124)
    """
    return draw_splits(
        check_labels(labels),
        {check_protected_class(protected_class): check_probability("alpha", alpha)},
        check_probability("delta", delta),
        holdout=check_holdout(holdout),
        members=check_count("members", members, 1),
        seed=check_count("seed", seed),
        groups=groups,
        band_holdout=check_share("band_holdout", band_holdout),
    )


def draw_splits(
    labels: Rows,
    alphas: Mapping[int, float],
    delta: float,
    *,
    holdout: Holdout,
    members: int,
    seed: int,
    groups: Any,
    band_holdout: float,
) -> list[Split]:
    """Hold out rows of each class in `alphas`. Under one seed, a class's smaller holdout lies within a larger one."""
    units = _Units(labels, groups)
    pool = np.arange(units.count)
    band = pool[:0]
    if band_holdout:
        (protected,) = alphas
        rng = np.random.default_rng([seed, 0])
        order = rng.permutation(pool)
        available = units.count_with(1 - protected, order)
        size = share_of(band_holdout, available)
        if size >= available:
            raise TooFewRowsError(
                f"band_holdout={band_holdout} leaves none of the {available} {units.describe(1 - protected)} "
                "to train on. Lower it, or add rows."
            )
        band, rest = units.take(1 - protected, size, order, rng)
        pool = np.sort(rest)

    splits = []
    for member in range(members):
        rng = np.random.default_rng([seed, 1 + member])
        order = rng.permutation(pool)
        taken = []
        for label, alpha in alphas.items():
            size = resolve_holdout(holdout, units.count_with(label, pool), alpha, delta, units.describe(label))
            rows, order = units.take(label, size, order, rng)
            taken.append(rows)
        held = np.sort(np.concatenate(taken))
        splits.append(Split(units.rows_apart_from(np.concatenate([held, band])), held, band))
    return splits


def group_codes(groups: Any, rows: int) -> Rows:
    """Number the groups from 0."""
    values = to_numpy(groups)
    if values.shape != (rows,):
        raise ValueError(f"groups needs one value for each of the {rows} rows; got shape {values.shape}.")
    if values.dtype.kind in "fO" and any(value is None or value != value for value in values.tolist()):
        raise ValueError("groups has missing values. Give every row a group, if need be one of its own.")
    return np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)[1]


class _Units:
    """What is drawn independently: rows, or groups of rows."""

    def __init__(self, labels: Rows, groups: Any) -> None:
        self.labels = labels
        self.grouped = groups is not None
        self.of_row = group_codes(groups, len(labels)) if self.grouped else np.arange(len(labels))
        self.count = int(self.of_row.max(initial=-1)) + 1
        some_label = np.empty(self.count, dtype=np.int64)
        some_label[self.of_row] = labels
        self.mixed = bool((some_label[self.of_row] != labels).any())

    def describe(self, label: int) -> str:
        return f"groups with rows of class {label}" if self.grouped else f"rows of class {label}"

    def count_with(self, label: int, units: Rows) -> int:
        return int(self._marked(self.labels == label)[units].sum())

    def take(self, label: int, size: int, order: Rows, rng: np.random.Generator) -> tuple[Rows, Rows]:
        """Return one random row from each of the first `size` units with `label`, and the units still free."""
        places = np.flatnonzero(self._marked(self.labels == label)[order])[:size]
        if len(places) < size:
            raise TooFewRowsError(
                f"Only {len(places)} {self.describe(label)} are left after the other classes took theirs, "
                f"and {size} are needed. Pass a smaller holdout, or add groups."
            )
        chosen = np.zeros(self.count, dtype=bool)
        chosen[order[places]] = True
        rows = rng.permutation(np.flatnonzero(chosen[self.of_row] & (self.labels == label)))
        rows = rows[np.unique(self.of_row[rows], return_index=True)[1]]
        # Where groups mix classes, those passed over lack this class: drawing from them would bias the next draw.
        return np.sort(rows), order[places[-1] + 1 :] if self.mixed else order

    def rows_apart_from(self, rows: Rows) -> Rows:
        return np.flatnonzero(~self._marked(rows)[self.of_row])

    def _marked(self, rows: NDArray[Any]) -> NDArray[np.bool_]:
        marks = np.zeros(self.count, dtype=bool)
        marks[self.of_row[rows]] = True
        return marks

"""Warn of a column that gives the label away, as a copy of it does, or something filled in after the diagnosis."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from np_torch.tables.features import Features, Matrix
from np_torch.tables.messages import warn

# In fewer rows of a class, a column may match the labels by chance. More than the most would only take time.
FEWEST_OF_A_CLASS, MOST_OF_A_CLASS = 10, 2000
# A copy may be wrong in this share of each class's rows.
WRONG_SHARE = 0.01
# Values that are rarer than this, on average, keep to one label by chance.
ROWS_PER_VALUE = 10


def warn_of_giveaways(features: Features, x: Matrix, labels: NDArray[np.int64]) -> None:
    """Warn of each column from which alone nearly every row's label follows."""
    rng = np.random.default_rng(0)
    by_class = [rng.permutation(np.flatnonzero(labels == label))[:MOST_OF_A_CLASS] for label in np.unique(labels)]
    by_class = [rows for rows in by_class if len(rows) >= FEWEST_OF_A_CLASS]
    if len(by_class) < 2:
        return
    categorical = set(features.categorical)
    for feature, name in enumerate(features.names):
        samples = [x[rows, feature] for rows in by_class]
        is_numeric = feature not in categorical
        if _only_some_are_empty(samples) or _values_are_apart(samples) or (is_numeric and _ranges_are_apart(samples)):
            warn(
                f"Column {name!r} alone gives the label of nearly every row. If it is known only once the label is, "
                "new rows will not be like these, and the guarantee will not hold for them: add it to --data.ignore."
            )


def _only_some_are_empty(samples: list[Matrix]) -> bool:
    """Return whether the column is empty in one of two classes, and filled in the other."""
    empty = [np.isnan(sample).mean() for sample in samples]
    return len(samples) == 2 and bool(min(empty) <= WRONG_SHARE and max(empty) >= 1 - WRONG_SHARE)


def _values_are_apart(samples: list[Matrix]) -> bool:
    """Return whether the column has few values, each of which belongs to one class."""
    values, codes = np.unique(np.concatenate(samples), return_inverse=True)
    if len(values) * ROWS_PER_VALUE > len(codes):
        return False
    ends = np.cumsum([len(sample) for sample in samples])
    shares = np.array([np.bincount(own, minlength=len(values)) / len(own) for own in np.split(codes, ends[:-1])])
    owners = shares.argmax(axis=0)
    return all(own[owners != label].sum() <= WRONG_SHARE for label, own in enumerate(shares))


def _ranges_are_apart(samples: list[Matrix]) -> bool:
    """Return whether each class has a stretch of the numbers to itself."""
    ranges = []
    for sample in samples:
        ordered = np.sort(sample[~np.isnan(sample)])
        if len(ordered) < max(FEWEST_OF_A_CLASS, len(sample) / 2):
            return False
        skipped = int(WRONG_SHARE / 2 * len(ordered))
        ranges.append((ordered[skipped], ordered[-1 - skipped]))
    return all(lower[1] < upper[0] for lower, upper in pairwise(sorted(ranges)))

"""Split a table's rows for training, validation and testing, and find rows that are not independent."""

import hashlib
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.errors import UnsafeSetupError
from np_torch.statistics.split import Rows
from np_torch.tables.features import IDENTIFIER_NAME
from np_torch.tables.messages import warn
from np_torch.tables.table import Table

TRAIN, VALIDATION, TEST = range(3)
# Keeps these draws apart from those that the callback makes under the same seed.
STREAM = 2**31

GROUP_NAME = re.compile(r"(patient|subject|user|person|customer|client|participant)[ _.-]?(no|nr|number)?", re.I)
# A column with fewer repeated values is taken for an ordinary category.
FEWEST_GROUPS = 30


def assign_parts(labels: Rows, groups: Rows | None, validation: float, test: float, seed: int) -> NDArray[np.int8]:
    """Assign each row to TRAIN, VALIDATION or TEST. Each class is split in the given shares, and groups stay whole."""
    units, by_class = _shuffled_units(labels, groups, seed)
    parts = np.full(units.max() + 1, TRAIN, dtype=np.int8)
    for order in by_class:
        tested, validated = round(test * len(order)), round(validation * len(order))
        parts[order[:tested]] = TEST
        parts[order[tested : tested + validated]] = VALIDATION
    return parts[units]


def assign_folds(labels: Rows, groups: Rows | None, folds: int, seed: int) -> Rows:
    """Return the fold, from 0, in which each row is tested. Each class is spread evenly."""
    units, by_class = _shuffled_units(labels, groups, seed)
    order, fold = np.concatenate(by_class), np.zeros(units.max() + 1, dtype=np.int64)
    fold[order] = np.arange(len(order)) % folds
    return fold[units]


def _shuffled_units(labels: Rows, groups: Rows | None, seed: int) -> tuple[Rows, list[Rows]]:
    """Return each row's unit (its group, or else itself), and each class's units in a random order.

    A group with rows of several classes counts as of the lowest.
    """
    units = np.arange(len(labels)) if groups is None else groups
    strata = np.full(units.max() + 1, labels.max() + 1)
    np.minimum.at(strata, units, labels)
    rng = np.random.default_rng([seed, STREAM])
    return units, [rng.permutation(np.flatnonzero(strata == label)) for label in range(labels.max() + 1)]


def one_per_group(rows: Rows, labels: Rows, groups: Rows, seed: int) -> Rows:
    """Keep one random row of each class from each group: exact intervals need independent rows."""
    shuffled = np.random.default_rng([seed, STREAM + 1]).permutation(rows)
    pairs = groups[shuffled] * (labels.max() + 1) + labels[shuffled]
    return np.sort(shuffled[np.unique(pairs, return_index=True)[1]])


def hash_rows(x: NDArray[np.float32], labels: Rows, skip: list[int]) -> NDArray[np.uint64]:
    """Hash each row's label and features, apart from the columns in `skip`."""
    hashes = labels.astype(np.uint64) << np.uint64(32)
    for column in np.delete(np.arange(x.shape[1]), skip):
        values = np.where(np.isnan(x[:, column]), np.float32(np.inf), x[:, column] + np.float32(0))  # one NaN, one zero
        hashes = (hashes + values.view(np.uint32) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes


def fingerprint(*arrays: NDArray[Any] | None) -> str:
    """Return a hash of the arrays' bytes. Checkpoints store it."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays if array is not None)).hexdigest()


def check_for_groups(table: Table, column: int, labels: Rows, *, is_feature: bool) -> list[str]:
    """Warn of a column that may name patients or other groups, although the user did not say so.

    Such a column has many values that each span several rows. It is refused if it is a feature and nearly each value
    has only one label. The warning is returned, for the certificate, if the column's name or labels suggest groups.
    """
    values = table.categories(column)
    filled = np.array([bool(key) for key in values.keys])[values.codes]
    codes, labels = values.codes[filled].astype(np.int64), labels[filled]
    sizes = np.bincount(codes)
    repeated = sizes > 1
    if repeated.sum() < FEWEST_GROUPS:
        return []
    classes = labels.max() + 1
    counts = np.bincount(codes * classes + labels, minlength=len(sizes) * classes).reshape(-1, classes)
    pure = (counts.max(axis=1) == sizes)[repeated].mean()
    by_chance = ((counts.sum(axis=0) / len(codes)) ** sizes[repeated, None]).sum(axis=1).mean()
    name = table.names[column]
    message = (
        f"Column {name!r} has {repeated.sum():,} values that each span several rows. If they are patients or the "
        f"like, the rows are not independent and the guarantee needs --data.group {name!r}."
    )
    keeps_to_labels = pure >= 0.95 and pure - by_chance > 0.2
    is_named_so = GROUP_NAME.fullmatch(name.lower().removesuffix("id"))
    if not (is_feature or is_named_so) and _holds_measurements(table, column, keeps_to_labels=keeps_to_labels):
        return []
    if is_feature and keeps_to_labels:
        raise UnsafeSetupError(
            f"{message} Nearly each keeps to one label, as patients do. "
            "If it is an ordinary feature, say so with --data.categorical."
        )
    warn(message)
    return [message] if keeps_to_labels or is_named_so else []


def _holds_measurements(table: Table, column: int, *, keeps_to_labels: bool) -> bool:
    """Return whether a column's values repeat only as rounded measurements do, such as ages or weights."""
    if IDENTIFIER_NAME.fullmatch(table.names[column]):
        return False
    values, words = table.numbers_and_words(column, table.decimal or ".")
    numbers = values[np.isfinite(values)]
    if words.sum() >= len(numbers):  # a few cells may say "<5"
        return False
    # Whole numbers may count patients, whose rows tend to share a label or to follow each other.
    runs = 1 + np.count_nonzero(np.diff(numbers))
    come_in_runs = runs == len(np.unique(numbers))
    return bool((numbers % 1).any() or not (keeps_to_labels or come_in_runs))

"""Notice a column of patients or the like that the user did not name as the group."""

import re

import numpy as np

from np_torch.errors import UnsafeSetupError
from np_torch.statistics.split import Rows
from np_torch.tables.reader import Table
from np_torch.tables.remarks import warn

GROUP_NAME = re.compile(r"(patient|subject|user|person|customer|client|participant)[ _.-]?(no|nr|number)?", re.I)
# A column with fewer repeated values is taken for an ordinary category.
FEWEST_GROUPS = 30


def check_for_groups(table: Table, column: int, labels: Rows, *, is_feature: bool) -> list[str]:
    """Warn of many values that each span several rows. Refuse a feature whose values each keep to one label.

    Return the warning if the column's name or labels suggest more than an ordinary category.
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
    if is_feature and keeps_to_labels:
        raise UnsafeSetupError(
            f"{message} Nearly each keeps to one label, as patients do. "
            "If it is an ordinary feature, say so with --data.categorical."
        )
    warn(message)
    return [message] if keeps_to_labels or GROUP_NAME.fullmatch(name.lower().removesuffix("id")) else []

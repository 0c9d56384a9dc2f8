"""Turn a user's label names into class numbers, and read subgroups."""

from collections.abc import Sequence
from itertools import chain, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.statistics.certificate import AnyCertificate, TriageCertificate
from np_torch.tables.messages import listing
from np_torch.tables.table import Table, normalize, value_key


def read_labels(
    table: Table,
    column: int,
    protected: Sequence[str],
    advice: str = "pass --several-unprotected.",
    *,
    several: bool = False,
) -> tuple[NDArray[np.int64], list[str]]:
    """Return each row's class number, and each class's name as the file spells it.

    The `protected` labels are classes 0, 1, ... Only one other label may follow, unless `several` are allowed.
    """
    values = table.labels(column)
    place = f"{table.source}, column {table.names[column]!r}"
    wanted = [value_key(name) for name in protected]
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"The protected labels {listing(protected)} name one class twice.")
    for name, key in zip(protected, wanted, strict=True):
        if key not in values.keys:
            raise ValueError(f"{place}: no row has the label {name!r}. The labels are {listing(values.names)}.")
    counts = np.bincount(values.codes)
    order = [values.keys.index(key) for key in wanted]
    order += [code for code in np.argsort(-counts, kind="stable").tolist() if code not in order]
    if len(order) > len(wanted) + 1 and not several:
        # Lumping them together would hide a misspelt protected label.
        row = int(np.argmax(values.codes == order[-1]))
        raise ValueError(
            f"{table.where(row, column)}: {table.cell(row, column)} is one of {len(order):,} labels "
            f"({listing([values.names[code] for code in order])}), but only one may be unprotected. "
            f"Mend a misspelt label. If all are meant, {advice}"
        )
    return np.argsort(order)[values.codes], [values.names[code] for code in order]


def known_labels(table: Table, column: int, names: Sequence[str]) -> NDArray[np.int64]:
    """Return each row's class number, given the class `names` that a model was trained with."""
    values, keys = table.labels(column), [value_key(name) for name in names]
    for code, key in enumerate(values.keys):
        if key not in keys:
            row = int(np.argmax(values.codes == code))
            raise ValueError(
                f"{table.where(row, column)}: {table.cell(row, column)} is not one of the model's labels, "
                f"{listing(names)}."
            )
    return np.array([keys.index(key) for key in values.keys], dtype=np.int64)[values.codes]


def merge_unprotected(
    labels: NDArray[np.int64], names: list[str], protected: int
) -> tuple[NDArray[np.int64], list[str]]:
    """Merge all classes after the first `protected` into one. Return the new labels and names."""
    kept, rest = names[:protected], names[protected:]
    other = rest[0] if len(rest) == 1 else f"not {' or '.join(kept)}"
    return np.minimum(labels, protected), [*kept, other]


def read_subgroups(
    table: Table, column: int, known: Sequence[Any] | None = None, *, as_written: bool = True
) -> NDArray[Any]:
    """Return each row's subgroup.

    Without `known`, the rows are for calibration, and each needs a subgroup. With the `known` subgroups of a
    certificate, matching values are spelt as they are there.
    """
    if known is None:
        values = table.complete_categories(column, "subgroup", as_written=as_written)
        return np.array(values.names, dtype=object)[values.codes]
    # 042 matches a known subgroup 42, as in earlier releases, unless two known ones differ only in their zeros.
    as_written = len({value_key(str(value)) for value in known}) < len(set(known))
    values = table.categories(column, as_written=as_written)
    spelling = {value_key(str(value), as_written=as_written): value for value in known}
    names = [spelling.get(key, name) if key else "" for key, name in zip(values.keys, values.names, strict=True)]
    return np.array(names, dtype=object)[values.codes]


def decision_names(certificate: AnyCertificate, names: Sequence[str]) -> list[str]:
    """Return a name for each decision of a head: the class `names`, and for triage a last one for review.

    That is "review", or another word if a class name contains it.
    """
    if not isinstance(certificate, TriageCertificate):
        return list(names)
    words = chain(["review", "undecided"], (f"undecided_{number}" for number in count(2)))
    return [*names, next(word for word in words if not any(word in normalize(name) for name in names))]

"""The error bounds that make up a task, and the subgroups that they may apply to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.errors import TooFewRowsError
from np_torch.statistics.checks import to_numpy
from np_torch.statistics.ranks import min_sample_size, too_few_rows_error

Value = str | int | float
MOST_ERRORS_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Subgroups:
    """Each row's subgroup: `codes` has one index into `values` for each row."""

    codes: NDArray[np.int64]
    values: tuple[Value, ...]

    @classmethod
    def of(cls, subgroups: Any, rows: int, *, complete: bool = True) -> "Subgroups":
        """Encode one value for each row. Missing ones raise if `complete`, and otherwise form the subgroup ""."""
        given = to_numpy(subgroups) if not isinstance(subgroups, list | tuple) else np.array(subgroups, dtype=object)
        if given.shape not in ((rows,), (rows, 1)):
            raise ValueError(f"subgroups needs one value for each of the {rows} rows; got shape {given.shape}.")
        places: dict[Any, int] = {}
        codes = np.array([places.setdefault(value, len(places)) for value in given.reshape(-1).tolist()], np.int64)
        found = [_plain_value(value) for value in places]
        if complete and "" in found:
            raise ValueError(
                'subgroups has missing values. Give those rows a subgroup of their own, such as "unknown".'
            )
        values = tuple(sorted(set(found), key=lambda value: (isinstance(value, str), value)))
        order = {value: place for place, value in enumerate(values)}
        return cls(np.array([order[value] for value in found], dtype=np.int64)[codes], values)

    def __getitem__(self, rows: Any) -> "Subgroups":
        """Select some rows. `values` stays whole."""
        return Subgroups(self.codes[rows], self.values)

    def present(self) -> "Subgroups":
        """Drop the values that no row has."""
        used, codes = np.unique(self.codes, return_inverse=True)
        return Subgroups(codes, tuple(self.values[place] for place in used))


@dataclass(frozen=True)
class Bound:
    """The requirement that at most `alpha` of the rows of `protected_class` get a wrong label.

    It may apply to one `label` of several, or to one `subgroup`.
    """

    protected_class: int
    alpha: float
    label: int | None = None
    subgroup: Value | None = None

    def rows(self, labels: NDArray[Any], subgroups: Subgroups | None = None) -> NDArray[np.bool_]:
        """Return a mask of the rows that the bound applies to."""
        mask: NDArray[np.bool_] = (labels if self.label is None else labels[:, self.label]) == self.protected_class
        if self.subgroup is None or subgroups is None:
            return mask
        inside: NDArray[np.bool_] = subgroups.codes == subgroups.values.index(self.subgroup)
        return mask & inside

    def __str__(self) -> str:
        label = "" if self.label is None else f" in label {self.label}"
        subgroup = "" if self.subgroup is None else f" in subgroup {self.subgroup!r}"
        return f"class {self.protected_class}{label}{subgroup}"


def by_subgroup(bounds: Sequence[Bound], subgroups: Subgroups | None) -> list[Bound]:
    """Repeat each bound for every subgroup, if there are any."""
    if subgroups is None:
        return list(bounds)
    return [Bound(each.protected_class, each.alpha, each.label, value) for each in bounds for value in subgroups.values]


def require_rows(counts: Mapping[Bound, int], delta: float, rows: str) -> None:
    """Raise `TooFewRowsError` if any bound has too few rows. `rows` names them, with a {} for the bound."""
    short = [
        too_few_rows_error(count, bound.alpha, delta, rows.format(bound))
        for bound, count in counts.items()
        if count < min_sample_size(bound.alpha, delta)
    ]
    raise_too_few(short, list(counts))


def raise_too_few(errors: Sequence[Exception], bounds: Sequence[Bound]) -> None:
    """Raise the bounds' `errors`, if there are any, as one `TooFewRowsError`."""
    if not errors:
        return
    lines = [str(error) for error in errors[:MOST_ERRORS_SHOWN]]
    if len(errors) > MOST_ERRORS_SHOWN:
        lines.append(f"So it is for {len(errors) - MOST_ERRORS_SHOWN:,} more.")
    if bounds[0].subgroup is not None:
        lines.append("Or merge a small subgroup with another.")
    raise TooFewRowsError("\n".join(lines))


def _plain_value(value: Any) -> Value:
    """Return a subgroup's value as a str, int or float, with "" for a missing one."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str):  # a numbered site is the same whether it comes from a file or from a tensor
        return int(value) if value.isdecimal() and len(value) < 16 and str(int(value)) == value else value
    if isinstance(value, bool | int | float):
        if not np.isfinite(float(value)):
            return ""
        return int(value) if value == int(value) else value
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value)

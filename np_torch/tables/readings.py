"""What a checkpoint remembers of how its table was read. The field names are a stored format."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from np_torch.tables.table import Cells

# Fewer values say too little about a column's range, and too much about single rows.
FEWEST_VALUES = 30
OUTLYING_SHARE = 0.01
# A value is far from a range if it is this share of the range's width beyond an end.
MARGIN = 0.25
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class ColumnReading:
    """How one of the model's columns was read."""

    place: int
    """Its position in the file, from 0."""
    filled: float
    """The rough share of its cells that had a value."""
    unit: str | None = None
    """The type of a Parquet column of times, with its unit, such as "duration[s]"."""
    decimal: str | None = None
    """The decimal mark of its numbers. None if they were not text, or if nothing showed one."""
    low: float | None = None
    high: float | None = None
    """The rough range of its numbers other than 0, which is the same in most units. None if they were too few."""
    has_zeros: bool = False

    def count_far(self, values: NDArray[np.float32]) -> tuple[int, int]:
        """Return how many `values` are far from the range, and how many were compared with it."""
        if self.low is None or self.high is None:
            return 0, 0
        margin = MARGIN * (self.high - self.low)
        # A smaller unit crowds values towards 0, which may be well within the margin.
        least = max(self.low - margin, self.low / 2) if self.low > 0 else self.low - margin
        most = min(self.high + margin, self.high / 2) if self.high < 0 else self.high + margin
        far = int(np.count_nonzero((values < np.float64(least)) | (values > np.float64(most))))
        compared = len(values) - int(np.count_nonzero(np.isnan(values)))
        zeros = int(np.count_nonzero(values == 0)) if self.has_zeros else 0
        return (far if least <= 0 <= most else far - zeros), compared - zeros

    def allows_size_of(self, values: NDArray[np.float64]) -> bool:
        """Return whether the typical size of `values` is within a factor of ten of the range."""
        if self.low is None or self.high is None:
            return True
        smallest, largest = sorted([abs(self.low), abs(self.high)])
        if self.low < 0 < self.high:
            smallest = 0
        return bool(smallest / 10 <= np.median(np.abs(values)) <= largest * 10)


@dataclass(frozen=True)
class FileReading:
    """How the training file was read."""

    columns: list[ColumnReading]
    """One for each of the model's columns, in its order."""
    has_header: bool
    width: int
    """The number of columns, without the `spare` ones."""
    spare: int
    """The number of columns at the end that were empty, but for stray cells."""
    decimal_hint: str | None
    """The decimal mark that the file as a whole suggested, rightly or not."""


def rough_range(values: NDArray[np.float32], labels: NDArray[np.int64]) -> tuple[float | None, float | None]:
    """Return a range that holds nearly all values other than 0, rounded outwards to two digits.

    It covers each class, so that a file of a rare class alone does not look strange.
    """
    counted = ~np.isnan(values) & (values != 0)
    values, labels = values[counted].astype(np.float64), labels[counted]
    if len(values) < FEWEST_VALUES:
        return None, None
    shares = [OUTLYING_SHARE, 1 - OUTLYING_SHARE]
    ends = np.array([np.quantile(values[labels == label], shares) for label in np.unique(labels)])
    low = Context(prec=2, rounding=ROUND_FLOOR).create_decimal_from_float(float(ends.min()))
    high = Context(prec=2, rounding=ROUND_CEILING).create_decimal_from_float(float(ends.max()))
    return float(low), float(high)


def unit_of(cells: Cells) -> str | None:
    """Return the type and unit of a column of times, without its time zone. Other columns have None."""
    if pa.types.is_timestamp(cells.type):
        return f"timestamp[{cells.type.unit}]"
    return str(cells.type) if pa.types.is_duration(cells.type) or pa.types.is_time(cells.type) else None


def in_unit(cells: Cells, unit: str) -> Cells:
    """Convert a column of times to the `unit` that `unit_of` gave for another. Any other column stays as it is."""
    wanted = pa.type_for_alias(unit)
    if pa.types.is_duration(wanted) and pa.types.is_duration(cells.type):
        ticks = np.asarray(cells.cast(pa.int64()).cast(pa.float64(), safe=False))
        scaled = ticks * TICKS_PER_SECOND[wanted.unit] / TICKS_PER_SECOND[cells.type.unit]
        return pa.chunked_array([pa.array(scaled, from_pandas=True)])
    if pa.types.is_timestamp(wanted) and pa.types.is_timestamp(cells.type):
        wanted = pa.timestamp(wanted.unit, cells.type.tz)
    elif not (pa.types.is_time(wanted) and pa.types.is_time(cells.type)):
        return cells
    return cells.cast(wanted, safe=False)  # the first file had no finer times either

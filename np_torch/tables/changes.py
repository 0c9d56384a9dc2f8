"""Warn of a later file's columns that are unlike those in training. None of this is proof, so nothing is refused."""

from collections.abc import Collection, Sequence

import numpy as np

from np_torch.tables.features import FEWEST_ROWS, Features, Matrix, category_code
from np_torch.tables.messages import listing, warn
from np_torch.tables.readings import unit_of
from np_torch.tables.table import Cells, value_key

# A column is named if this many of its numbers, and this share of them, are far from the recorded range.
FEWEST_FAR, FAR_SHARE = 5, 0.25
# An empty column is named if the training file would have had this many values in as many rows.
FEWEST_EXPECTED = 10
MOST_LOST_ZEROS = 8
CONSEQUENCE = "The guarantee holds only for rows as in training."


class ChangedColumns:
    """Counts what is unusual in each column, over all chunks of a file. A `feature` is a position among the model's."""

    def __init__(self, features: Features) -> None:
        self.features = features
        self.common = dict(zip(features.categorical, features.common_codes, strict=True))
        self.rows, self.filled, self.compared, self.unusual = np.zeros((4, len(features.names)), dtype=np.int64)
        self.keys: dict[int, set[str]] = {}
        self.new_units: dict[int, str] = {}

    def add_numbers(self, feature: int, cells: Cells, values: Matrix) -> None:
        self._count_filled(feature, values)
        if self.features.reading is not None:
            far, compared = self.features.reading.columns[feature].count_far(values)
            self.unusual[feature] += far
            self.compared[feature] += compared
            if unit := unit_of(cells):  # with a recorded unit, these would be plain numbers by now
                self.new_units[feature] = unit

    def add_categories(self, feature: int, keys: Sequence[str], codes: Matrix) -> None:
        filled = self._count_filled(feature, codes)
        if self.common[feature]:
            self.compared[feature] += filled
            self.unusual[feature] += filled - np.isin(codes, self.common[feature]).sum()
            self.keys.setdefault(feature, set(keys))  # the first chunk's are enough to show a spelling

    def warn(self, source: str) -> None:
        """Warn of each column that is empty, or seems to have another unit or other spellings."""
        names = self.features.names
        if empty := [name for feature, name in enumerate(names) if self._is_oddly_empty(feature)]:
            warn(f"{source} has no values in {listing(empty)}. {CONSEQUENCE}")
        fewest_far = 1 if self._most_numbers_are_far() else FEWEST_FAR
        for feature, name in enumerate(names):
            if feature in self.common:
                change = self._change_of_categories(feature)
            else:
                change = self._change_of_numbers(feature, fewest_far)
            if change:
                warn(f"{source}, column {name!r}{change} {CONSEQUENCE}")

    def _count_filled(self, feature: int, values: Matrix) -> int:
        filled = len(values) - int(np.count_nonzero(np.isnan(values)))
        self.rows[feature] += len(values)
        self.filled[feature] += filled
        return filled

    def _is_oddly_empty(self, feature: int) -> bool:
        if self.filled[feature] or self.rows[feature] < FEWEST_ROWS or feature in self.features.identifiers:
            return False
        reading = self.features.reading
        return reading is None or bool(reading.columns[feature].filled * self.rows[feature] >= FEWEST_EXPECTED)

    def _most_numbers_are_far(self) -> bool:
        """Return whether all numeric columns together show a change, as they may in a file of one wide row."""
        far, compared = (np.delete(counts, self.features.categorical).sum() for counts in (self.unusual, self.compared))
        return bool(far >= 2 * FEWEST_FAR and far > compared / 2)

    def _change_of_numbers(self, feature: int, fewest_far: int) -> str | None:
        if self.features.reading is None:
            return None
        if unit := self.new_units.get(feature):
            return f" is of type {unit}, and training had plain numbers. If their unit was another, convert it."
        far, compared, recorded = self.unusual[feature], self.compared[feature], self.features.reading.columns[feature]
        if far < fewest_far or far < FAR_SHARE * compared:
            return None
        return (
            f": {far:,} of {compared:,} numbers are far from those in training, about {recorded.low:g} to "
            f"{recorded.high:g}. If its unit has changed, convert it back; if it is misread, give --data.decimal."
        )

    def _change_of_categories(self, feature: int) -> str | None:
        keys = sorted(self.keys.get(feature, ())) if self.features.codes_as_written else []
        if pair := _code_with_other_zeros(keys, self.common[feature]):
            return (
                f" has {pair[0]!r} where training had {pair[1]!r}, and they are two categories. "
                "If a spreadsheet has changed the zeros, restore them."
            )
        if self.unusual[feature] == self.compared[feature] >= FEWEST_ROWS:
            return ": none of its values was common in training. If they are spelt in a new way, change them back."
        return None


def _code_with_other_zeros(keys: Sequence[str], common: Collection[int]) -> tuple[str, str] | None:
    """Find a new value that differs only in its zeros from a common training value that is now absent.

    Return both, such as 42 and 042, or None.
    """
    common = set(common)
    lacking = common - set(map(category_code, keys))
    for key in keys if lacking else ():
        if category_code(key) not in common and (plain := value_key(key)).replace(".", "", 1).isdecimal():
            endings = ("", "0", "00") if "." in plain else ("", ".00")
            for other in ("0" * zeros + plain + ending for zeros in range(MOST_LOST_ZEROS + 1) for ending in endings):
                if category_code(other) in lacking:
                    return key, other
    return None

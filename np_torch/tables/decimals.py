"""Settle whether a later file's 7.057 is seven or seven thousand, by its own cells and by the checkpoint's record."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from np_torch.tables.messages import note, warn
from np_torch.tables.readings import FileReading
from np_torch.tables.table import PATTERNS, Table, clean_numbers, infer_decimal_mark

MARKS = frozenset(PATTERNS)
# So many cells nearly always show the mark, which saves a pass over the column.
FIRST_CELLS = 4


def possible_marks(table: Table, column: int) -> frozenset[str]:
    """Return the decimal marks that a column may have: one if its cells prove it, and none if it does not matter."""
    cells = table.columns[column]
    if not pa.types.is_string(cells.type):
        return frozenset()
    if column in table.float_columns:
        return frozenset({table.options.decimal or "."})
    if mark := infer_decimal_mark(cells.slice(0, FIRST_CELLS).drop_null().to_pylist()):
        return frozenset({mark})
    with suppress(pa.ArrowInvalid):
        cells.cast(pa.int64())  # much faster than the search below
        return frozenset()
    text = clean_numbers(cells.filter(pc.match_substring_regex(cells, "[.,．，]"))).drop_null()
    if not len(text):
        return frozenset()
    valid = {mark: pc.sum(pc.match_substring_regex(text, PATTERNS[mark])).as_py() for mark in MARKS}
    return frozenset(mark for mark in MARKS if valid[mark] and valid[mark] == max(valid.values()))


def mark_to_record(table: Table, column: int) -> str | None:
    """Return the decimal mark with which a training column is read, or None if later text can learn nothing from it."""
    if not pa.types.is_string(table.columns[column].type) or column in table.float_columns:
        return None
    marks = possible_marks(table, column)
    if len(marks) == 1:
        return min(marks)
    return table.decimal or ("." if marks else None)


class DecimalMarks:
    """Chooses the decimal mark of each numeric column of one later file, and keeps to it from chunk to chunk.

    A column is known by its `feature`: its position among the model's columns.
    """

    def __init__(self, reading: FileReading) -> None:
        self.reading = reading
        self.proved: dict[int, str] = {}
        self.assumed: dict[int, str] = {}
        self.ambiguous: set[int] = set()
        self.stored_as_floats: set[int] = set()

    def look_at(self, table: Table, columns: Mapping[int, int]) -> None:
        """Note what a chunk's cells prove. `columns` gives the column of each numeric feature."""
        self.ambiguous.clear()
        for feature, column in columns.items():
            if column in table.float_columns:
                self.stored_as_floats.add(feature)
            if feature not in self.proved:
                marks = possible_marks(table, column)
                if len(marks) == 1:
                    self.proved[feature] = min(marks)
                elif marks:
                    self.ambiguous.add(feature)

    def choose(self, table: Table, column: int, feature: int) -> str | None:
        """Return the mark for a column of the chunk last looked at, or None to read it as if there were no record."""
        if table.options.decimal:
            return None
        proved, assumed = self.proved.get(feature), self.assumed.get(feature)
        if proved and assumed and proved != assumed:
            raise ValueError(
                f"{table.source}, column {table.names[column]!r}: its first rows were read with the decimal mark "
                f"{assumed!r}, but later ones have {proved!r}. {_advice(table)}"
            )
        if feature in self.ambiguous and not assumed:
            assumed = self._settle(table, column, feature)
            self.assumed[feature] = assumed
        return proved or assumed

    def _proved_by_others(self, feature: int) -> str | None:
        """Return the mark that the text of other columns proves, unless they differed from this one in training."""
        columns = self.reading.columns
        own = columns[feature].decimal
        alike = [other for other in self.proved if own is None or columns[other].decimal in (own, None)]
        marks = {self.proved[other] for other in alike if other not in self.stored_as_floats}
        return marks.pop() if len(marks) == 1 else None

    def _settle(self, table: Table, column: int, feature: int) -> str:
        """Return the mark of a column that either mark explains, or refuse it.

        Unless other columns prove the mark, the recorded mark, the recorded range and the file's look vote on it.
        """
        recorded = self.reading.columns[feature]
        values = {mark: table.numbers(column, mark) for mark in MARKS}
        differ = (values["."] != values[","]) & ~np.isnan(values["."])
        row = int(differ.argmax())
        fitting = [mark for mark in MARKS if recorded.allows_size_of(values[mark][differ])]
        by_range = fitting[0] if len(fitting) == 1 else None
        by_look = table.decimal_hint
        if recorded.decimal and by_look == self.reading.decimal_hint:
            by_look = recorded.decimal  # it looks as the first file did

        if mark := self._proved_by_others(feature):
            by_look = mark
        elif recorded.decimal or by_range:
            mark = _majority([recorded.decimal, by_range, by_look])
        else:  # the record does not help, so it is read as a first file is
            mark = table.decimal or ("." if "." in table.cell(row, column) else None)

        cell = f"{table.where(row, column)}: {table.cell(row, column)}"
        if mark is None:
            raise ValueError(f"{cell} may mean {values['.'][row]:g} or {values[','][row]:g}. {_advice(table)}")
        (other,) = MARKS - {mark}
        if other in (by_range, by_look):
            warn(f"{cell} is read as {values[mark][row]:g}, but may mean {values[other][row]:g}. {_advice(table)}")
        elif by_range and not (recorded.decimal or by_look):
            note(f"{cell} is read as {values[mark][row]:g}, which is like the values in training.")
        return mark


def _majority(signs: Sequence[str | None]) -> str | None:
    points, commas = signs.count("."), signs.count(",")
    if points == commas:
        return None
    return "." if points > commas else ","


def _advice(table: Table) -> str:
    return f"Give the decimal mark, '.' or ',', as {table.options.prefix}decimal."

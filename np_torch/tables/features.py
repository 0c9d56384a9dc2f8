"""Choose the columns of a training table that a network takes, and record how each was read.

Nothing that the model uses is estimated here. A column's kind follows from its name or from any one of its cells (a
mixed column is refused), and a category's code from its text. So held-out rows cannot shape the model, beyond leaving
out a column that is all but empty or holds dates.
"""

import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_torch.tables.decimals import mark_to_record
from np_torch.tables.messages import Problems, listing, note, warn
from np_torch.tables.readings import ColumnReading, FileReading, rough_range, unit_of
from np_torch.tables.table import Categories, Table, unquote

Matrix = NDArray[np.float32]
CODES = 1 << 24  # float32 holds every whole number below this
IDENTIFIER_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*|unnamed: 0)|.*[a-z]I[dD]")
_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(1[89]|2[01])\d\d"
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_FORMS = (
    rf"{_YEAR}[-/. 年] ?({_MONTH}|{_MONTH_NAME})[-/. 月] ?{_DAY}[.日]?",
    rf"{_DAY}(st|nd|rd|th)?[-/. ] ?({_DAY}|[^\W\d]{{3,10}}\.?)[-/., ] ?{_YEAR}",
    rf"{_DAY}[-/]{_DAY}[-/]\d\d|[0-3]\d\.[01]\d\.\d\d",  # 1.2.10 is a version
    rf"{_DAY}[-/ ]?{_MONTH_NAME}[-/ ]?(\d\d|{_YEAR})",
    rf"{_MONTH_NAME}[- ]({_DAY}(st|nd|rd|th)?,?[- ])?{_YEAR}",
    rf"{_YEAR}[-/]{_MONTH}|{_MONTH}/{_YEAR}",
)
# Matches a category's key: perhaps a weekday, the date, and perhaps a time.
DATE = re.compile(rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({'|'.join(_DATE_FORMS)})(,?[ t:]\d\d?[:.]\d\d.*)?")
AMOUNT = re.compile(r"[-+]?[$€£¥] ?[\d.,]+|[-+]?[\d.,]+ ?[%$€£¥]")
# In fewer rows, distinct values are no sign of an identifier.
FEWEST_ROWS = 30
REMEMBERED_CODES = 100
# A column with one value for every FEWEST_ROWS rows or fewer, and at most this many, has only stray cells.
MOST_STRAY_CELLS = 3


@dataclass(frozen=True)
class Features:
    """The columns that a network takes, in its order."""

    names: list[str]
    categorical: list[int]
    identifiers: list[int]
    """Categorical columns in which no value came twice. They teach nothing, so a new file need not have them."""
    common_codes: list[list[int]]
    """Each categorical column's most common codes. They only serve to warn of a file with other spellings."""
    keep_quotes: bool = True
    """Whether 'a' and a are two categories, as in a checkpoint that lacks this field."""
    codes_as_written: bool = False
    """Whether 042 and 0042 are two categories. In a checkpoint that lacks this field they are one."""
    reading: FileReading | None = None
    """How the training file was read. Checkpoints of formats 1 to 3 do not say."""

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Features":
        """Rebuild the features from what `dataclasses.asdict` made of them."""
        reading = stored.get("reading")
        if reading is not None:
            reading = FileReading(**{**reading, "columns": [ColumnReading(**one) for one in reading["columns"]]})
        return cls(**{**stored, "reading": reading})

    @property
    def known_header(self) -> tuple[str, ...] | None:
        """The names that a later file's header must have: none if training had no header, and None if unknown."""
        if self.reading is None:
            return None
        needed = (name for feature, name in enumerate(self.names) if feature not in self.identifiers)
        return tuple(needed) if self.reading.has_header else ()


def choose_features(
    table: Table,
    columns: Sequence[int],
    categorical: Collection[int],
    *,
    as_written: bool = True,
    labels: NDArray[np.int64] | None = None,
) -> tuple[Features, Matrix]:
    """Decide which columns are numeric, categorical or left out, tell the user, and encode the table.

    With the rows' `labels`, each recorded range covers every class.
    """
    labels = np.zeros(len(table), dtype=np.int64) if labels is None else labels
    names: list[str] = []
    coded, vectors, readings, empty = [], [], [], []
    problems = Problems()
    for column in columns:
        with problems.collect():
            is_declared = column in categorical
            vector, values = _read_column(table, column, is_declared=is_declared, as_written=as_written)
            filled = ~np.isnan(vector)
            if not filled.any() or (_are_strays(filled) and not is_declared):
                empty.append(column)
                continue
            if values is None:
                _warn_of_odd_numbers(table, column, vector)
            elif is_declared or _check_text(table.names[column], values):
                coded.append(len(names))
            else:
                continue
            names.append(table.names[column])
            vectors.append(vector)
            readings.append(_record_column(table, column, vector, labels, is_numeric=values is None))
    problems.refuse()
    if empty:
        note(f"Left out, being empty or nearly so: {listing([table.names[column] for column in empty])}.")

    identifiers, common_codes = _summarize_categories(table, names, coded, vectors)
    if len(identifiers) == len(names):
        raise ValueError(
            f"{table.source} has no column to learn from, besides the label, identifiers, dates and ignored ones."
        )
    width = 1 + max(set(range(len(table.names))) - set(empty))
    reading = FileReading(readings, table.has_header, width, len(table.names) - width, table.decimal_hint)
    features = Features(
        names, coded, identifiers, common_codes, keep_quotes=False, codes_as_written=as_written, reading=reading
    )
    return features, np.stack(vectors, axis=1)


def _read_column(table: Table, column: int, *, is_declared: bool, as_written: bool) -> tuple[Matrix, Categories | None]:
    """Return a column as the network takes it, and its categories if it is not numeric."""
    name = table.names[column]
    table.find(name)  # refuses a name that two columns share
    is_index = column == 0 and table.has_header and name == "1"  # pandas writes it without a name
    is_coded = is_declared or is_index or IDENTIFIER_NAME.fullmatch(unquote(name))
    if not is_coded and (vector := _numbers_unless_text(table, column)) is not None:
        return vector, None
    values = table.categories(column, as_written=as_written)
    return category_codes(values), values


def _are_strays(filled: NDArray[np.bool_]) -> bool:
    """Return whether so few cells are filled that they are notes in the margin, and teach nothing."""
    return bool(filled.sum() <= min(MOST_STRAY_CELLS, len(filled) / FEWEST_ROWS))


def _check_text(name: str, values: Categories) -> bool:
    """Return whether a column of text is to be kept, and tell the user if it holds dates or amounts."""
    if date := _example_of_dates(values):
        note(
            f"Column {name!r} holds dates, such as {listing([date])}, and is left out: new rows will not share "
            "them. Make them numbers, such as an age in days, or add the column to --data.categorical."
        )
        return False
    first = next(value for key, value in zip(values.keys, values.names, strict=True) if key)
    if AMOUNT.fullmatch(first):
        warn(
            f"Column {name!r} holds amounts, such as {first!r}, and each counts as a category, which "
            "new rows may not share. Make them plain numbers, or add the column to --data.ignore."
        )
    return True


def _warn_of_odd_numbers(table: Table, column: int, vector: Matrix) -> None:
    if _looks_like_row_numbers(vector):
        name = table.names[column]
        warn(f"Column {name!r} looks like a row number, which new rows will not share. Add it to --data.ignore.")
    else:
        table.warn_of_merged_codes(column, "one number. If they are codes, add the column to --data.categorical")


def _record_column(
    table: Table, column: int, vector: Matrix, labels: NDArray[np.int64], *, is_numeric: bool
) -> ColumnReading:
    filled, unit = float(f"{1 - np.isnan(vector).mean():.2g}"), unit_of(table.columns[column])
    if not is_numeric:
        return ColumnReading(column, filled, unit)
    low, high = rough_range(vector, labels)
    return ColumnReading(column, filled, unit, mark_to_record(table, column), low, high, bool((vector == 0).any()))


def _summarize_categories(
    table: Table, names: list[str], coded: list[int], vectors: list[Matrix]
) -> tuple[list[int], list[list[int]]]:
    """Return which of the `coded` features are identifiers, and each one's most common codes."""
    identifiers, common_codes = [], []
    for place in coded:
        codes, counts = np.unique(vectors[place][~np.isnan(vectors[place])], return_counts=True)
        common = np.argsort(-counts, kind="stable")[:REMEMBERED_CODES]
        scattered = len(codes) > max(FEWEST_ROWS, counts.sum() / 2)
        common_codes.append([] if scattered else codes[common].astype(int).tolist())
        if scattered:
            if counts.max() == 1:
                identifiers.append(place)
            note(
                f"Column {names[place]!r} looks like an identifier or free text ({len(codes):,} values in "
                f"{len(table):,} rows), and a value that comes once teaches nothing. --data.ignore leaves it out; "
                "if it names patients or the like, give it as --data.group."
            )
    return identifiers, common_codes


def _example_of_dates(values: Categories) -> str | None:
    """Return one of the dates, if most filled cells are dates; a few may say "unknown"."""
    counts = np.bincount(values.codes) * np.array([bool(key) for key in values.keys])
    dates = np.array([bool(DATE.fullmatch(key)) for key in values.keys])
    return values.names[dates.argmax()] if 2 * counts[dates].sum() > counts.sum() else None


def category_code(key: str) -> int:
    """Return the whole number that stands for a category."""
    return zlib.crc32(key.encode()) % CODES


def category_codes(values: Categories) -> Matrix:
    """Return each row's `category_code`, or NaN for a missing value."""
    return np.array([category_code(key) if key else np.nan for key in values.keys], dtype=np.float32)[values.codes]


def _numbers_unless_text(table: Table, column: int) -> Matrix | None:
    """Return a column as numbers, or None if it holds categories. Refuse one that mixes numbers and text."""
    if pa.types.is_boolean(table.columns[column].type):
        return None  # as TRUE and FALSE are in a CSV file
    values, words = table.numbers_and_words(column)
    if not words.any():
        return to_float32(table, column, values)
    numbers = ~np.isnan(values)
    if _are_strays(numbers | words):
        return np.full(len(table), np.nan, dtype=np.float32)
    if not (numbers & ~np.asarray(pc.starts_with(table.text(column), "'"))).any():
        return None  # among words, a number in quotes is a category: '1', '2', '3 or more'
    word, number = int(words.argmax()), int(numbers.argmax())
    raise ValueError(
        f"{table.where(word, column)}: {table.cell(word, column)} is text, but row {table.rows[number]} has the number "
        f"{table.cell(number, column)} (text: {words.sum():,} cells; numbers: {numbers.sum():,}). "
        "Mend the cells, or add the column to --data.categorical or --data.ignore."
    )


def to_float32(table: Table, column: int, values: NDArray[np.float64]) -> Matrix:
    """Return a column's `values` as float32. Refuse one that does not fit."""
    too_large = np.abs(values) > np.finfo(np.float32).max
    if too_large.any():
        row = int(too_large.argmax())
        raise ValueError(
            f"{table.where(row, column)}: {table.cell(row, column)} is too large for a network. "
            "Use a number below 3e38, or leave the cell empty."
        )
    return values.astype(np.float32)


def _looks_like_row_numbers(vector: Matrix) -> bool:
    return len(vector) >= FEWEST_ROWS and bool((vector[1:] > vector[:-1]).all() and (vector % 1 == 0).all())

"""Turn a table's columns into the matrix that a network takes.

Nothing here is estimated. A column's kind follows from its name or from any one of its cells (a mixed column is
refused), and a category's code from its text. So held-out rows cannot shape the model, beyond leaving out a column
that is empty or holds dates.
"""

import re
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_torch.tables.messages import listing, note, warn
from np_torch.tables.table import Categories, Table, unquote, value_key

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
MOST_LOST_ZEROS = 8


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

    def locate(self, table: Table) -> list[int | None]:
        """Find each feature in `table` by name; None for an identifier that it lacks."""
        if not table.has_header and self.names[0].isdecimal():
            return [table.find(name) for name in self.names]
        absent = [place for place, name in enumerate(self.names) if not table.matches(name)]
        if lacking := [self.names[place] for place in absent if place not in self.identifiers]:
            raise ValueError(
                f"{table.source} lacks columns that the model needs: {listing(lacking)}. "
                f"Its columns are {listing(table.names)}."
            )
        return [None if place in absent else table.find(name) for place, name in enumerate(self.names)]

    def encode(self, table: Table) -> Matrix:
        """Return the table as a float32 matrix, with hashed codes for categories and NaN for missing values."""
        categorical = set(self.categorical)
        columns = np.zeros((len(self.names), len(table)), dtype=np.float32)
        for place, column in enumerate(self.locate(table)):
            if column is None:
                continue
            if place in categorical:
                columns[place] = _codes(self._categories(table, column))
            else:
                columns[place] = _numbers(table, column)
        return np.ascontiguousarray(columns.T)

    def warn_of_changed_columns(self, table: Table, x: Matrix) -> None:
        """Warn of a column that is empty, or whose values seem to be spelt differently than in training."""
        empty = np.flatnonzero(np.isnan(x).all(axis=0) & (len(x) >= FEWEST_ROWS))
        if names := [self.names[place] for place in empty if place not in self.identifiers]:
            warn(f"{table.source} has no values in {listing(names)}. The guarantee holds only for rows as in training.")
        columns = self.locate(table)
        for place, common in zip(self.categorical, self.common_codes, strict=True):
            codes, column = x[~np.isnan(x[:, place]), place], columns[place]
            keys = []
            if self.codes_as_written and common and column is not None:
                keys = self._categories(table, column).keys
            if pair := _code_with_other_zeros(keys, common):
                warn(
                    f"{table.source}, column {self.names[place]!r} has {pair[0]!r} where training had {pair[1]!r}, and "
                    "they are two categories. If a spreadsheet has changed the zeros, restore them: the guarantee "
                    "holds only for rows as in training."
                )
            elif common and len(codes) >= FEWEST_ROWS and not np.isin(codes, common).any():
                warn(
                    f"{table.source}, column {self.names[place]!r}: none of its values was common in training. "
                    "The guarantee holds only for rows like those."
                )

    def _categories(self, table: Table, column: int) -> Categories:
        return table.categories(column, keep_quotes=self.keep_quotes, as_written=self.codes_as_written)


def choose_features(
    table: Table, columns: Sequence[int], categorical: Collection[int], *, as_written: bool = True
) -> tuple[Features, Matrix]:
    """Decide which columns are numeric, categorical or left out, tell the user, and encode the table."""
    names: list[str] = []
    coded, vectors, empty = [], [], []
    for column in columns:
        name = table.names[column]
        table.find(name)  # refuses a name that two columns share
        is_index = column == 0 and table.has_header and name == "1"  # pandas writes it without a name
        if column in categorical or is_index or IDENTIFIER_NAME.fullmatch(unquote(name)):
            vector = None
        else:
            vector = _numbers_unless_text(table, column)
        values = None
        if vector is None:
            values = table.categories(column, as_written=as_written)
            vector = _codes(values)
        if np.isnan(vector).all():
            empty.append(name)
            continue
        if values is not None:
            first = values.names[values.codes[np.isnan(vector).argmin()]]
            if column not in categorical and (date := _example_of_dates(values)):
                note(
                    f"Column {name!r} holds dates, such as {listing([date])}, and is left out: new rows will not share "
                    "them. Make them numbers, such as an age in days, or add the column to --data.categorical."
                )
                continue
            if column not in categorical and AMOUNT.fullmatch(first):
                warn(
                    f"Column {name!r} holds amounts, such as {first!r}, and each counts as a category, which "
                    "new rows may not share. Make them plain numbers, or add the column to --data.ignore."
                )
            coded.append(len(names))
        elif _looks_like_row_numbers(vector):
            warn(f"Column {name!r} looks like a row number, which new rows will not share. Add it to --data.ignore.")
        else:
            table.warn_of_merged_codes(column, "one number. If they are codes, add the column to --data.categorical")
        names.append(name)
        vectors.append(vector)
    if empty:
        note(f"Left out, being empty: {listing(empty)}.")

    identifiers, common_codes = _summarize_categories(table, names, coded, vectors)
    if len(identifiers) == len(names):
        raise ValueError(
            f"{table.source} has no column to learn from, besides the label, identifiers, dates and ignored ones."
        )
    features = Features(names, coded, identifiers, common_codes, keep_quotes=False, codes_as_written=as_written)
    return features, np.stack(vectors, axis=1)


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


def _code(key: str) -> int:
    return zlib.crc32(key.encode()) % CODES


def _codes(values: Categories) -> Matrix:
    return np.array([_code(key) if key else np.nan for key in values.keys], dtype=np.float32)[values.codes]


def _code_with_other_zeros(keys: Sequence[str], common: Collection[int]) -> tuple[str, str] | None:
    """Find a new value that differs only in its zeros from a common training value that is now absent.

    Return both, such as 42 and 042, or None.
    """
    common = set(common)
    lacking = common - set(map(_code, keys))
    for key in keys if lacking else ():
        if _code(key) not in common and (plain := value_key(key)).replace(".", "", 1).isdecimal():
            endings = ("", "0", "00") if "." in plain else ("", ".00")
            for other in ("0" * zeros + plain + ending for zeros in range(MOST_LOST_ZEROS + 1) for ending in endings):
                if _code(other) in lacking:
                    return key, other
    return None


def _numbers_unless_text(table: Table, column: int) -> Matrix | None:
    """Return a column as numbers, or None if it holds categories. Refuse one that mixes numbers and text."""
    if pa.types.is_boolean(table.columns[column].type):
        return None  # as TRUE and FALSE are in a CSV file
    values, words = table.numbers_and_words(column)
    if not words.any():
        return _to_float32(table, column, values)
    numbers = ~np.isnan(values)
    if not (numbers & ~np.asarray(pc.starts_with(table.text(column), "'"))).any():
        return None  # among words, a number in quotes is a category: '1', '2', '3 or more'
    word, number = int(words.argmax()), int(numbers.argmax())
    raise ValueError(
        f"{table.where(word, column)}: {table.cell(word, column)} is text, but row {table.rows[number]} has the number "
        f"{table.cell(number, column)} (text: {words.sum():,} cells; numbers: {numbers.sum():,}). "
        "Mend the cells, or add the column to --data.categorical or --data.ignore."
    )


def _numbers(table: Table, column: int) -> Matrix:
    values, words = table.numbers_and_words(column)
    if words.any():
        truth = table.categories(column)
        if set(truth.keys) <= {"0", "1", ""}:  # TRUE and FALSE for 1 and 0
            values = np.array([float(key or "nan") for key in truth.keys])[truth.codes]
        else:
            values = table.numbers(column)
    return _to_float32(table, column, values)


def _to_float32(table: Table, column: int, values: NDArray[np.float64]) -> Matrix:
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

"""A table in memory, and how the text of its cells is read as numbers and categories."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Context, Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_torch.tables.messages import listing, warn

MOST_LABELS = 1000

Cells = Any
"""A pyarrow ChunkedArray."""

MISSING = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "?"})
# These may be real labels or categories, but never numbers.
MISSING_NUMBER = MISSING | {"none", "-", ".", "<na>"}
TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}
# A whole cell in single quotes. Within it, Weka writes a quote as \' and others as ''.
QUOTED = r"'((?:[^'\\]|\\.|'')*)'"
SPACES = " \u00a0\u202f'’"


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. An option that is None is inferred from the file."""

    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    """The header's row, counted from 1; 0 if there is none."""
    sheet: str | None = None
    prefix: str = "--"
    """What the names of these options begin with on the command line, for messages."""
    known_header: tuple[str, ...] | None = None
    """For a model's later file: names in the training file's header, or none if it had no header."""


@dataclass(frozen=True)
class Categories:
    """A column as codes into its distinct values, which are in order of first appearance."""

    codes: NDArray[np.int64]
    keys: list[str]
    """Each value's canonical spelling, from `value_key`; "" for a missing value."""
    names: list[str]
    """Each value as the file most often spells it, without single quotes."""


@dataclass(frozen=True, eq=False)
class Table:
    """A file, or a chunk of one. Columns are addressed by position; `find` gives that of a name."""

    source: str
    names: list[str]
    columns: list[Cells]
    rows: NDArray[np.int64]
    """Each row's number in the file, as a spreadsheet would show it."""
    options: ReadOptions
    has_header: bool = True
    separator: str | None = None
    shown_decimal: str | None = None
    """The decimal mark that the top rows of a text file show."""
    float_columns: frozenset[int] = frozenset()
    """The columns in which a workbook stores fractions as numbers. Their decimal mark is ours, and beyond doubt."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def decimal(self) -> str | None:
        """The decimal mark that the user gave, or else the one that the file shows."""
        return self.options.decimal or self.shown_decimal

    @property
    def decimal_hint(self) -> str | None:
        """The decimal mark that the file suggests. Commas between cells are seldom used within numbers."""
        return self.shown_decimal or ("." if self.separator == "," else None)

    def matches(self, name: str) -> list[int]:
        """Return the columns called `name`: exactly if any are, else apart from letter case, spaces and quotes."""
        similar = self._by_name.get(normalize(name), [])
        return [column for column in similar if self.names[column] == name] or similar

    def find(self, name: str) -> int:
        """Return the column with this name, or with this number, counted from 1."""
        found = self.matches(name)
        if len(found) > 1:
            raise ValueError(
                f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}. Rename one."
            )
        if found:
            return found[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if self.has_header:
            raise ValueError(f"{self.source} has no column {name!r}. Its columns are {listing(self.names, 12)}.")
        raise ValueError(
            f"{self.source} has no column {name!r}, and seems to have no header. "
            f"Use a column's number, 1 to {len(self.names)}, or give the header's row as {self.options.prefix}header."
        )

    def where(self, row: int, column: int) -> str:
        """Name a cell's file, row and column, for a message."""
        return f"{self.source}, row {self.rows[row]}, column {self.names[column]!r}"

    def cell(self, row: int, column: int) -> str:
        """Quote a cell for a message."""
        return listing(as_text(self.columns[column].slice(row, 1)).to_pylist())

    def text(self, column: int) -> Cells:
        try:
            return as_text(self.columns[column])
        except pa.ArrowException as error:
            raise ValueError(
                f"{self.source}, column {self.names[column]!r}: cells of type {self.columns[column].type} are neither "
                "numbers nor text."
            ) from error

    def numbers(self, column: int, decimal: str | None = None) -> NDArray[np.float64]:
        """Return a column of numbers, with NaN for missing values."""
        values, words = self.numbers_and_words(column, decimal)
        if words.any():
            row, count = int(words.argmax()), int(words.sum())
            more = f", nor are {count - 1:,} more cells" if count > 1 else ""
            raise ValueError(f"{self.where(row, column)}: {self.cell(row, column)} is not a number{more}.")
        return values

    def numbers_and_words(
        self, column: int, decimal: str | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return the numbers in a column, and where a cell is neither a number nor missing.

        A number that either decimal mark explains is read with `decimal`, which is by default the file's.
        """
        cells, decimal = self.columns[column], decimal or self.decimal
        typed = not pa.types.is_string(cells.type)
        if (typed or decimal != ",") and (values := plain_numbers(cells)) is not None:
            return values, np.zeros(len(values), dtype=bool)
        text = clean_numbers(self.text(column))
        if decimal != "," and (values := plain_numbers(text)) is not None:
            return values, np.zeros(len(values), dtype=bool)

        first, second = (",", ".") if decimal == "," else (".", ",")
        values, words = numbers_with(first, text)
        if decimal and not words.any():
            return values, words
        other_values, other_words = numbers_with(second, text)
        if other_words.sum() < words.sum():
            return other_values, other_words
        differ = (values != other_values) & ~np.isnan(values)
        if not words.any() and not other_words.any() and differ.any():
            row = int(differ.argmax())
            raise ValueError(
                f"{self.where(row, column)}: {self.cell(row, column)} may mean {values[row]:g} or "
                f"{other_values[row]:g}. Give the decimal mark, '.' or ',', as {self.options.prefix}decimal."
            )
        return values, words

    def categories(self, column: int, *, keep_quotes: bool = False, as_written: bool = False) -> Categories:
        """Read a column as categories. Cells with the same `value_key` are one category."""
        encoded = pc.dictionary_encode(self.text(column)).combine_chunks()
        spellings, codes = encoded.dictionary.to_pylist(), np.asarray(encoded.indices)
        places: dict[str, int] = {}
        keys = (value_key(text, keep_quotes=keep_quotes, as_written=as_written) for text in spellings)
        merged = [places.setdefault(key, len(places)) for key in keys]
        names = [""] * len(places)
        for spelling in np.argsort(-np.bincount(codes), kind="stable")[::-1].tolist():
            names[merged[spelling]] = unquote(spellings[spelling])
        return Categories(np.array(merged, dtype=np.int64)[codes], list(places), names)

    def labels(self, column: int) -> Categories:
        """Read a column as labels. Refuse one with missing values, or with too many different ones."""
        if len(pc.unique(self.text(column).slice(0, 10 * MOST_LABELS))) > MOST_LABELS:
            raise ValueError(
                f"{self.source}, column {self.names[column]!r} has over {MOST_LABELS:,} different values, "
                "so it does not hold labels."
            )
        return self.complete_categories(column, "label")

    def complete_categories(self, column: int, what: str, *, as_written: bool = False) -> Categories:
        """Read a column as categories, and refuse missing values. `what` names them for the message."""
        values = self.categories(column, as_written=as_written)
        if "" in values.keys:
            self.refuse_missing(values.codes == values.keys.index(""), column, what)
        if not as_written:
            self.warn_of_merged_codes(column, f"one {what}. If they are two, put a letter before each")
        return values

    def warn_of_merged_codes(self, column: int, consequence: str) -> None:
        """Warn where a column has a number with leading zeros, and the same number with more or fewer."""
        if not pa.types.is_string(self.columns[column].type):
            return
        text = self.text(column)
        if not pc.any(pc.match_substring_regex(text, "^'?0[0-9]")).as_py():
            return
        first: dict[str, str] = {}
        for code in map(unquote, pc.unique(text).to_pylist()):
            if code.isdecimal() and (other := first.setdefault(code.lstrip("0"), code)) != code:
                warn(f"{self.source}, column {self.names[column]!r}: {other!r} and {code!r} count as {consequence}.")
                return

    def refuse_missing(self, missing: NDArray[np.bool_], column: int, what: str) -> None:
        if missing.any():
            row, count = int(missing.argmax()), int(missing.sum())
            more = f", as in {count - 1:,} more rows" if count > 1 else ""
            raise ValueError(
                f"{self.where(row, column)}: the {what} is missing ({self.cell(row, column)}){more}. "
                "Fill it in or remove the row; none is dropped for you, since that could bias the result."
            )

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for column, name in enumerate(self.names):
            columns[normalize(name)].append(column)
        return columns


def concatenate(chunks: Sequence[Table]) -> Table:
    first = chunks[0]
    columns = [
        pa.chunked_array([part for cells in parts for part in cells.chunks], parts[0].type)
        for parts in zip(*(chunk.columns for chunk in chunks), strict=True)
    ]
    rows = np.concatenate([chunk.rows for chunk in chunks])
    float_columns = frozenset(column for chunk in chunks for column in chunk.float_columns)
    return replace(first, columns=columns, rows=rows, float_columns=float_columns)


def _number_pattern(mark: str, thousands: str) -> str:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{thousands}{SPACES}][0-9]{{3}})+)"
    return rf"^[+-]?(({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)(e[+-]?[0-9]{{1,4}})?|inf|infinity)$"


THOUSANDS = {".": ",", ",": "."}
PATTERNS = {mark: _number_pattern(mark, thousands) for mark, thousands in THOUSANDS.items()}
_MATCHERS = {mark: re.compile(pattern).match for mark, pattern in PATTERNS.items()}
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]{1,40}(,00?|\.|\.[0-9]{1,40})?(e[+-]?[0-9]{1,2})?")
_WRITTEN_AS_FLOAT = re.compile(r"-?(0|[1-9][0-9]*)[.,]0|.*e[+-].*")


def unquote(text: str) -> str:
    r"""Return `text` without single quotes around the whole of it.

    Examples:
        >>> [unquote(text) for text in ("'-1'", r"'O\'Brien'", "O'Brien", "'tis", "'a' or 'b'")]
        ['-1', "O'Brien", "O'Brien", "'tis", "'a' or 'b'"]
    """
    while text.startswith("'") and (quoted := re.fullmatch(QUOTED, text)):  # Weka quotes its intervals twice
        text = re.sub(r"""\\(['"%\\])|'(')""", r"\1\2", quoted[1]).strip()
    return text


def normalize(text: str, *, keep_quotes: bool = False) -> str:
    """Return `text` in a form for comparing names: without letter case, stray spaces, Unicode variants or quotes."""
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().replace("\0", "").split())
    return text if keep_quotes else unquote(text)


def value_key(text: str, *, keep_quotes: bool = False, as_written: bool = False) -> str:
    """Return the canonical spelling of a label or category, or "" if it is missing.

    Checkpoints store hashes of these keys, so the rules must not change. With `as_written`, a number keeps its zeros,
    except for those that a program adds when it writes a code as a float.

    Examples:
        >>> [value_key(text) for text in (" Benign", "1.0", "1,0", "TRUE", "N/A")]
        ['benign', '1', '1', '1', '']
        >>> [value_key(text, as_written=True) for text in ("042", "250.10", "1E3", "42.0", "4.2e+01")]
        ['042', '250.10', '1e3', '42', '42']
    """
    key = normalize(text, keep_quotes=keep_quotes)
    if key.startswith(("'=", "'+", "'@", "'-")):  # the apostrophe keeps a cell from being read as a formula
        key = key[1:]
    if _PLAIN_NUMBER.fullmatch(key):
        if as_written and not _WRITTEN_AS_FLOAT.fullmatch(key):
            return key.replace(",", ".")
        return format(Decimal(key.replace(",", ".")).normalize(Context(prec=80)) or Decimal(0), "f")
    return "" if key in MISSING else TRUTH.get(key, key)


def decimal_marks(text: str) -> set[str]:
    """Return the decimal marks under which `text` is a number."""
    text = normalize(text).replace("−", "-")
    return {mark for mark, matches in _MATCHERS.items() if matches(text)}


def is_word(text: str) -> bool:
    """Return whether `text` is neither a number nor a missing value."""
    return normalize(text) not in MISSING_NUMBER and not decimal_marks(text)


def infer_decimal_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that `texts` use, or None if they show neither or both."""
    needed = {mark for marks in map(decimal_marks, texts) if len(marks) == 1 for mark in marks}
    return needed.pop() if len(needed) == 1 else None


def as_text(cells: Cells) -> Cells:
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))


def plain_numbers(cells: Cells) -> NDArray[np.float64] | None:
    """Convert a column to numbers at full speed, or return None if it needs cleaning first."""
    try:
        return np.asarray(cells.cast(pa.float64(), safe=False))
    except pa.ArrowException:
        return None


def clean_numbers(cells: Cells) -> Cells:
    """Return text in the form that `numbers_with` reads, with null for a missing value."""
    text = as_text(cells)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    if pc.any(pc.starts_with(text, "'")).as_py():
        text = as_text(pc.replace_substring_regex(text, f"^{QUOTED}$", r"\1"))
    text = pc.ascii_lower(text)
    return pc.if_else(pc.is_in(text, pa.array(MISSING_NUMBER)), pa.scalar(None, pa.string()), text)


def numbers_with(mark: str, text: Cells) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Read cleaned text with one decimal mark. Return the numbers, and where a cell is neither one nor missing."""
    valid = pc.match_substring_regex(text, PATTERNS[mark])
    text = pc.if_else(valid, text, pa.scalar(None, pa.string()))
    text = pc.replace_substring(pc.replace_substring_regex(text, f"[{THOUSANDS[mark]}{SPACES}]", ""), mark, ".")
    return np.asarray(text.cast(pa.float64())), ~np.asarray(valid.fill_null(True))

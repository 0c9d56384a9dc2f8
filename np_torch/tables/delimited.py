"""Read CSV and similar text files. pyarrow parses each block, and the csv module those that it cannot."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import IO, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from np_torch.tables.layout import SAMPLE_COLUMNS, SAMPLE_ROWS, Row, find_layout, to_columns, used_width
from np_torch.tables.messages import note
from np_torch.tables.table import QUOTED, Cells, ReadOptions, Table, as_text, decimal_marks, infer_decimal_mark

SEPARATORS = "\t;,|"
BLOCK_CHARACTERS = 1 << 22
# A block of a wide table is larger, so that the cost of each column is shared by enough rows.
BLOCK_ROWS = 128
LONGEST_LINE = 1 << 24
SAMPLE_CHARACTERS = 1 << 21

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, since it starts with the mark of UTF-16
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)]
# Maps the surrogates that errors="surrogateescape" leaves for bad bytes to the letters of cp1252.
STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def read_delimited(
    source: str, raw: IO[bytes], options: ReadOptions, expect: Collection[str], values: Collection[str]
) -> Iterator[Table]:
    """Yield the rows of a text file, one block at a time."""
    encoding = find_encoding(raw.read(1 << 20), options.encoding, [*values, *expect])
    raw.seek(0)
    csv.field_size_limit(LONGEST_LINE)
    try:
        with io.TextIOWrapper(raw, encoding, "surrogateescape" if "utf-8" in encoding else "strict") as file:
            yield from _read(_LineReader(source, file, options.prefix), options, expect)
    except UnicodeError as error:
        raise ValueError(f"{source} is cut short, or is not {encoding} text. Save it as UTF-8.") from error
    except csv.Error as error:  # such as a NUL, before Python 3.11
        raise ValueError(f"{source} is not a table of text ({error}). Save it as CSV in UTF-8.") from error


class _LineReader:
    """Reads whole lines of a file. Bytes that are not valid UTF-8 are read as cp1252."""

    def __init__(self, source: str, file: TextIO, prefix: str) -> None:
        self.source, self.file, self.prefix, self.guessed = source, file, prefix, False

    def read(self, size: int = 0) -> str:
        """Return `size` characters and the rest of their line, or "" at the end."""
        text, rest = self.file.read(size), self.file.readline(LONGEST_LINE)
        if len(rest) == LONGEST_LINE:
            raise ValueError(f"{self.source} has a line of more than {LONGEST_LINE:,} characters. Is it a table?")
        text += rest
        if not text.isascii() and re.search("[\udc80-\udcff]", text):
            text = text.translate(STRAY_BYTES)
            if not self.guessed:
                note(f"{self.source} is not UTF-8, and is read as cp1252. If that is wrong, set {self.prefix}encoding.")
            self.guessed = True
        return text if not text or text.endswith("\n") else text + "\n"

    def lines(self) -> Iterator[str]:
        return iter(self.read, "")


def _read(text: _LineReader, options: ReadOptions, expect: Collection[str]) -> Iterator[Table]:
    source, lines, size = text.source, [], 0
    for line in islice(text.lines(), SAMPLE_ROWS):
        lines.append(line)
        size += len(line)
        if size > SAMPLE_CHARACTERS and len(lines) > 10:
            break
    if _looks_binary("".join(lines)[:4096]):
        raise ValueError(f"{source} is not a table. np-torch reads CSV, TSV, Parquet, xlsx, xls and ods files.")

    separator = _find_separator(lines)
    reader = csv.reader(_keep_quoted_cells_in_sample(lines, separator), delimiter=separator, skipinitialspace=True)
    sample, line_ends = [], [0]
    for row in reader:
        sample.append(row)
        line_ends.append(reader.line_num)
    layout = find_layout(source, sample, options, expect)
    body = sample[layout.start :]
    decimal = infer_decimal_mark(cell for row in body for cell in row[:SAMPLE_COLUMNS])
    if (
        decimal is None
        and separator == ";"
        and any(decimal_marks(cell) and "," in cell for row in body for cell in row)
    ):
        decimal = ","

    width, number = len(layout.names), layout.start + 1
    fields = max(width, Counter(map(len, body)).most_common(1)[0][0] if body else 0)
    block_size = max(BLOCK_CHARACTERS, min(BLOCK_ROWS * size // len(lines), 16 * BLOCK_CHARACTERS))
    block = "".join(lines[line_ends[layout.start] :]) + text.read(block_size)
    while block:
        columns = _parse_regular(block, separator, width, fields)
        if columns is None:
            block = "".join(_keep_quoted_cells(list(io.StringIO(block)), separator, width))
            columns = to_columns(source, _parse_irregular(block, text, separator, number), number, width)
        rows = np.arange(number, number + len(columns[0]))
        yield Table(source, layout.names, columns, rows, options, layout.has_header, separator, decimal)
        number, block = number + len(rows), text.read(block_size)


def _looks_binary(start: str) -> bool:
    control_characters = len(re.findall("[\0-\x08]", start))
    return control_characters > max(4, len(start) / 100) and "\1" in start


def _find_separator(lines: Sequence[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=([^"\0\n])"?\s*', lines[0])):
        return declared[1]
    filled = [line.strip() for line in lines if line.strip()]
    if len(filled) > 1 and "," not in filled[0] and all(re.fullmatch(r"-?\d+,\d+|-?\d+", line) for line in filled[1:]):
        return ";"  # one column, with decimal commas

    best = max(SEPARATORS, key=lambda separator: _rows_of_common_width(lines, separator))
    fits_poorly = 2 * _rows_of_common_width(lines, best) < len(filled)
    if fits_poorly and " " in filled[-1] and all(map(decimal_marks, filled[-1].split())):
        return " "  # as numpy.savetxt writes
    return best


def _rows_of_common_width(lines: Sequence[str], separator: str) -> int:
    """Count the rows that have the most common number of cells. Rows of one cell do not count."""
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    widths = Counter(len(row) for row in rows if used_width(row))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _keep_quoted_cells_in_sample(lines: list[str], separator: str) -> list[str]:
    """Apply `_keep_quoted_cells` before the width is known, if more rows then have the same width."""
    mended = _keep_quoted_cells(lines, separator, 0)
    if mended != lines and _rows_of_common_width(mended, separator) > _rows_of_common_width(lines, separator):
        return mended
    return lines


def _keep_quoted_cells(lines: list[str], separator: str, width: int) -> list[str]:
    """In lines of more than `width` cells, put double quotes around the cells in single ones, such as 'a, b'.

    The parsers cannot be told that ' is the quote: it would open a cell at 'tis.
    """
    if any('"' in line for line in lines):
        return lines
    edge = re.escape(separator)
    cell = re.compile(rf"(?<![^{edge}]) *({QUOTED}) *(?![^{edge}\n])")
    return [
        cell.sub(r'"\1"', line) if "'" in line and used_width(line.split(separator)) > width else line for line in lines
    ]


def _parse_regular(block: str, separator: str, width: int, fields: int) -> list[Cells] | None:
    """Parse a block in which each line is one row of `fields` cells; return None for any other."""
    if f'{separator} "' in block or not separator.isascii():
        return None
    # An open quote swallows line ends, at least the one added here, and so changes the count of rows.
    data, lines = block.encode() + b"\n", block.count("\n")
    names = list(map(str, range(fields)))
    for quote in ('"', False) if '"' in block else (False,):
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
                arrow_csv.ParseOptions(delimiter=separator, quote_char=quote, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            continue
        if table.num_rows == lines + 1:
            columns: list[Cells] = table.slice(0, lines).columns
            beyond = any(pc.max(pc.binary_length(as_text(cells))).as_py() for cells in columns[width:])
            return None if beyond else columns[:width]
    return None


def _parse_irregular(block: str, text: _LineReader, separator: str, number: int) -> Iterator[Row]:
    """Parse a block row by row, reading on where a quoted cell runs past its end."""
    lines = block.count("\n")
    reader = csv.reader(
        chain(io.StringIO(block), text.lines()), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        while reader.line_num < lines:
            yield next(reader)
            number += 1
    except csv.Error as error:
        raise ValueError(
            f'{text.source}, row {number}: a quote is not closed at the end of its cell. Within a cell, write it as "".'
        ) from error


def find_encoding(top: bytes, given: str | None, expect: Collection[str]) -> str:
    """Infer a file's encoding from its first bytes, `top`.

    Among code pages, choose the one under which most of the words in `expect` appear.
    """
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if top.startswith(mark):
            return encoding
    if given is not None:
        try:
            "".encode(given)
            return codecs.lookup(given).name
        except LookupError:
            raise ValueError(f"Unknown encoding {given!r}. Use a name such as utf-8, cp1251 or shift_jis.") from None
    even, odd = top[0:4096:2].count(0), top[1:4096:2].count(0)
    if abs(even - odd) > min(len(top), 4096) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    words = [word.casefold() for word in expect if not word.isascii()]

    def words_found(encoding: str) -> int:
        with suppress(UnicodeDecodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(top).casefold()
            return sum(word in text for word in words[:20])
        return 0

    return max(["utf-8", *CODE_PAGES], key=words_found) if words else "utf-8"

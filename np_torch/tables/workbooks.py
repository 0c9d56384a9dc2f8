"""Read xlsx, xls and ods workbooks.

openpyxl reads xlsx: it streams, and keeps error cells such as #DIV/0! and long whole numbers, which calamine loses.
"""

import json
import subprocess
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import IO

import numpy as np

from np_torch.tables import calamine_process
from np_torch.tables.layout import SAMPLE_ROWS, find_layout, to_columns, used_width
from np_torch.tables.messages import listing, note, parsing
from np_torch.tables.table import ReadOptions, Table, normalize

CHUNK_CELLS = 1 << 19
XLSX = "an xlsx workbook"


@dataclass(frozen=True, eq=False)
class _Sheet:
    title: str
    visible: bool
    rows: Callable[[], Iterator[Sequence[object]]]


def read_xlsx(source: str, file: IO[bytes], options: ReadOptions, expect: Collection[str]) -> Iterator[Table]:
    import openpyxl

    with parsing(source, XLSX):
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
    with closing(workbook):
        sheets = []
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # some programs store wrong ones
            sheets.append(
                _Sheet(sheet.title, sheet.sheet_state == "visible", partial(sheet.iter_rows, values_only=True))
            )
        yield from _read_sheet(source, _choose_sheet(source, sheets, options, expect), options, expect)


def read_xls_or_ods(
    source: str, file: IO[bytes], size: int, options: ReadOptions, expect: Collection[str]
) -> Iterator[Table]:
    """Read a workbook in a child process. Its limits on memory and time are far above what `size` bytes need."""
    command = [sys.executable, calamine_process.__file__, str((1 << 30) + 100 * size)]
    try:
        done = subprocess.run(command, input=file.read(), capture_output=True, check=True, timeout=30 + size / 1e5)
    except subprocess.SubprocessError as error:
        raise ValueError(
            f"{source} is damaged, needs a password, or is not an xls or ods workbook. Save the table as xlsx or CSV."
        ) from error
    sheets = [_Sheet(title, visible, rows.__iter__) for title, visible, rows in json.loads(done.stdout)]
    yield from _read_sheet(source, _choose_sheet(source, sheets, options, expect), options, expect)


def _read_sheet(source: str, sheet: _Sheet, options: ReadOptions, expect: Collection[str]) -> Iterator[Table]:
    rows = sheet.rows()
    with parsing(source, XLSX):  # xlsx is parsed lazily; the other formats are in memory by now
        sample = list(islice(rows, SAMPLE_ROWS))
    top = _as_text(sample, options.decimal)
    layout = find_layout(source, _padded(top, max(map(used_width, top), default=0)), options, expect)
    body = chain(sample[layout.start :], rows)
    number, width = layout.start + 1, len(layout.names)
    while True:
        with parsing(source, XLSX):
            block = list(islice(body, max(1, CHUNK_CELLS // width)))
        if not block:
            return
        columns = to_columns(source, _padded(_as_text(block, options.decimal), width), number, width)
        floats = frozenset(column for row in block for column, value in enumerate(row) if isinstance(value, float))
        numbers = np.arange(number, number + len(block))
        yield Table(source, layout.names, columns, numbers, options, layout.has_header, float_columns=floats)
        number += len(block)


def _choose_sheet(source: str, sheets: list[_Sheet], options: ReadOptions, expect: Collection[str]) -> _Sheet:
    """Return the sheet that the user named, or else the visible one with most of the expected column names."""
    if not sheets:
        raise ValueError(f"{source} has no sheet of cells. Save the table as CSV.")
    name, titles = options.sheet, [sheet.title for sheet in sheets]
    if name is not None:
        for sheet in sheets:
            if normalize(sheet.title) == normalize(name):
                return sheet
        raise ValueError(f"{source} has no sheet {name!r}. Its sheets are {listing(titles)}.")
    wanted = set(map(normalize, expect))
    with parsing(source, XLSX):
        tops = {sheet: list(islice(sheet.rows(), 30)) for sheet in sheets if sheet.visible}
    words = {
        sheet: {normalize(_cell_text(cell, None)) for row in top for cell in row} - {""} for sheet, top in tops.items()
    }
    filled = [sheet for sheet in words if words[sheet]]
    chosen = max(filled or sheets, key=lambda sheet: len(wanted & words.get(sheet, set())))
    if len(filled) > 1:
        note(
            f"{source}: reading the sheet {chosen.title!r}, of {listing(titles)}. {options.prefix}sheet picks another."
        )
    return chosen


def _as_text(rows: list[Sequence[object]], decimal: str | None) -> list[list[str]]:
    return [[_cell_text(value, decimal) for value in row] for row in rows]


def _cell_text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _padded(rows: list[list[str]], width: int) -> list[list[str]]:
    return [row + [""] * (width - len(row)) for row in rows]

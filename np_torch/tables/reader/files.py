"""Tell the formats apart, keep to the size limits, and leave out empty rows."""

import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from np_torch.tables.reader.cells import fold
from np_torch.tables.reader.delimited import read_delimited
from np_torch.tables.reader.layout import SAMPLE_ROWS, find_layout, to_columns, used_width
from np_torch.tables.reader.table import ReadOptions, Table, concatenate
from np_torch.tables.remarks import listing, note

MOST_BYTES = 4 << 30
MOST_CELLS = 10**9
CHUNK_CELLS = 1 << 22
UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Export the table as CSV",
    b"\x93NUMPY": "a NumPy array. Save it as CSV",
}


def read_table(
    path: str | Path, options: ReadOptions | None = None, *, expect: Collection[str] = (), values: Collection[str] = ()
) -> Table:
    """Read a whole file. The column names to `expect` help to find its header; they and `values`, its code page."""
    return concatenate(list(read_chunks(path, options, expect=expect, values=values)))


def read_chunks(
    path: str | Path, options: ReadOptions | None = None, *, expect: Collection[str] = (), values: Collection[str] = ()
) -> Iterator[Table]:
    """Read a file in chunks of bounded size, of which there is at least one."""
    path, options = Path(path), options or ReadOptions()
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ','; got {options.decimal!r}.")
    if options.header is not None and options.header < 0:
        raise ValueError(f"The header's row is counted from 1, with 0 for no header; got {options.header}.")
    _check_size(path, path.stat().st_size, MOST_BYTES, "bytes")
    if not path.is_file():
        raise ValueError(f"{path} is a folder or a pipe. Name a CSV, TSV, Parquet or xlsx file.")
    with path.open("rb") as file:
        start = file.read(8)
    for signature, problem in UNREAD_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"{path} is {problem}.")
    if start.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        chunks = _read_parquet(path, options)
    elif start.startswith(b"PK\3\4"):
        chunks = _without_empty_rows(_read_workbook(path, options, expect))
    else:
        chunks = _without_empty_rows(read_delimited(path, options, expect, values))
    if (first := next(chunks, None)) is None:
        raise ValueError(f"{path} has no rows of data.")
    yield first
    yield from chunks


def _check_size(path: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{path} has {size:,} {unit}, and the limit is {limit:,}. Split it, or use the Python API.")


def _without_empty_rows(chunks: Iterator[Table]) -> Iterator[Table]:
    first, last, kept = None, None, 0
    for chunk in chunks:
        empty = np.ones(len(chunk), dtype=bool)
        for column in range(len(chunk.columns)):
            empty &= np.asarray(pc.binary_length(chunk.text(column))) == 0
            if not empty.any():
                break
        else:
            keep = pa.array(~empty)
            chunk = replace(chunk, columns=[cells.filter(keep) for cells in chunk.columns], rows=chunk.rows[~empty])
        if len(chunk):
            first, last, kept = first or chunk.rows[0], chunk.rows[-1], kept + len(chunk)
            yield chunk
    if first and last and (skipped := last - first + 1 - kept):
        note(f"{chunk.source}: empty rows skipped: {skipped:,}.")


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's are about styles and extensions
            yield
    except Exception as error:  # a damaged file fails in whichever way its bytes lead the library
        raise ValueError(f"{path} is damaged, or is not {kind}.") from error


def _read_parquet(path: Path, options: ReadOptions) -> Iterator[Table]:
    from pyarrow import parquet

    with _reading(path, "a Parquet file"):
        file = parquet.ParquetFile(path)
    with file:
        # pandas stores its index as a column.
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        _check_size(path, file.metadata.num_rows * len(names), MOST_CELLS, "cells")
        batches, number = file.iter_batches(max(128, CHUNK_CELLS // max(len(names), 1))), 1
        while True:
            with _reading(path, "a Parquet file"):
                batch = next(batches, None)
            if batch is None:
                return
            columns = [
                pa.chunked_array([_plain_type(cells)])
                for name, cells in zip(batch.schema.names, batch.columns, strict=True)
                if not name.startswith("__index_level_")
            ]
            yield Table(str(path), names, columns, np.arange(number, number + len(batch)), options)
            number += len(batch)


def _plain_type(cells: Any) -> Any:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_large_string(cells.type) or pa.types.is_string_view(cells.type):
        return cells.cast(pa.string())
    return cells


def _read_workbook(path: Path, options: ReadOptions, expect: Collection[str]) -> Iterator[Table]:
    import openpyxl

    with _reading(path, "an xlsx workbook"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    _check_size(path, unpacked, MOST_BYTES, "bytes when unpacked")
    with path.open("rb") as file:
        with _reading(path, "an xlsx workbook"):
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with closing(workbook):
            for sheet in workbook.worksheets:
                sheet.reset_dimensions()  # some programs store wrong ones
            sheet = _choose_sheet(path, workbook.worksheets, options, expect)
            rows = ([_cell_text(value, options.decimal) for value in row] for row in sheet.iter_rows(values_only=True))
            with _reading(path, "an xlsx workbook"):
                sample = list(islice(rows, SAMPLE_ROWS))
            layout = find_layout(
                str(path), _padded(sample, max(map(used_width, sample), default=0)), options.header, expect
            )
            body, number, width = chain(sample[layout.start :], rows), layout.start + 1, len(layout.names)
            while True:
                with _reading(path, "an xlsx workbook"):
                    block = list(islice(body, max(1, CHUNK_CELLS // 8 // width)))
                if not block:
                    return
                columns = to_columns(str(path), _padded(block, width), number, width)
                numbers = np.arange(number, number + len(block))
                yield Table(str(path), layout.names, columns, numbers, options, layout.has_header)
                number += len(block)


def _choose_sheet(path: Path, sheets: list[Any], options: ReadOptions, expect: Collection[str]) -> Any:
    name, titles = options.sheet, [sheet.title for sheet in sheets]
    if name is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(name):
                return sheet
        raise ValueError(f"{path} has no sheet {name!r}. Its sheets are {listing(titles)}.")
    wanted = set(map(fold, expect))
    with _reading(path, "an xlsx workbook"):
        tops = {sheet: list(islice(sheet.values, 30)) for sheet in sheets if sheet.sheet_state == "visible"}
    words = {sheet: {fold(_cell_text(cell, None)) for row in top for cell in row} - {""} for sheet, top in tops.items()}
    filled = [sheet for sheet in words if words[sheet]]
    chosen = max(filled or sheets, key=lambda sheet: len(wanted & words.get(sheet, set())))
    if len(filled) > 1:
        note(f"{path}: reading the sheet {chosen.title!r}, of {listing(titles)}. {options.prefix}sheet picks another.")
    return chosen


def _cell_text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _padded(rows: list[list[str]], width: int) -> list[list[str]]:
    return [row + [""] * (width - len(row)) for row in rows]

"""Read a table from a CSV, TSV, Parquet or workbook file, which may be packed with gzip or zip."""

import gzip
import os
import zipfile
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_torch.tables.delimited import read_delimited
from np_torch.tables.messages import listing, note, parsing
from np_torch.tables.table import Cells, ReadOptions, Table, concatenate, is_word
from np_torch.tables.workbooks import read_xls_or_ods, read_xlsx

MOST_BYTES = 4 << 30
MOST_CELLS = 10**9
CHUNK_CELLS = 1 << 22
SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"\xd0\xcf\x11\xe0": "xls",
    b"\x1f\x8b": "gzip",
    b"PK\3\4": "zip",
    b"PK\5\6": "zip",  # an empty one
}
# A workbook is a zip archive with these members.
WORKBOOK_MEMBERS = {"xlsx": {"[Content_Types].xml"}, "ods": {"mimetype", "content.xml"}}
UNREAD_FORMATS = {
    b"%PDF": "a PDF. Export the table as CSV",
    b"\x93NUMPY": "a NumPy array. Save it as CSV",
}

BLOCK_BYTES = 1 << 20
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".dat", ".data", ".parquet", ".xlsx", ".xls", ".ods")


def read_table(
    path: str | Path, options: ReadOptions | None = None, *, expect: Collection[str] = (), values: Collection[str] = ()
) -> Table:
    """Read a whole file.

    Args:
        path: The file. Its format is told from its content.
        options: What cannot be inferred from the file.
        expect: Column names that it probably has. They help to find its header, sheet and encoding.
        values: Cell values that it probably has. They help to find its encoding.
    """
    return concatenate(list(read_chunks(path, options, expect=expect, values=values)))


def read_chunks(
    path: str | Path, options: ReadOptions | None = None, *, expect: Collection[str] = (), values: Collection[str] = ()
) -> Iterator[Table]:
    """Read a file as `read_table` does, but in chunks of bounded size. There is at least one chunk."""
    path, options = Path(path), options or ReadOptions()
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ','; got {options.decimal!r}.")
    if options.header is not None and options.header < 0:
        raise ValueError(f"The header's row is counted from 1, with 0 for no header; got {options.header}.")
    source = str(path)
    _check_size(source, path.stat().st_size, MOST_BYTES, "bytes")
    if not path.is_file():
        raise ValueError(f"{path} is a folder or a pipe. Name a CSV, TSV or Parquet file, or a workbook.")
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        kind, size = _identify(source, file)
        if kind in ("gzip", "zip"):
            file = stack.enter_context(_unpacked(source, file, kind, MOST_BYTES))
            kind, size = _identify(source, file)
        _check_size(source, size, MOST_BYTES, "bytes when unpacked")
        file.seek(0)
        if kind in ("gzip", "zip"):
            raise ValueError(f"{path} is an archive within an archive. Unpack it first.")
        if kind == "parquet" or path.suffix.lower() == ".parquet":
            chunks = _read_parquet(source, Path(file.name), options)
        elif kind == "xlsx":
            chunks = _rows_of_data(read_xlsx(source, file, options, expect))
        elif kind in ("xls", "ods"):
            chunks = _rows_of_data(read_xls_or_ods(source, file, size, options, expect))
        else:
            chunks = _rows_of_data(read_delimited(source, file, options, expect, values))
        stack.enter_context(closing(chunks))  # before the file that it reads
        if (first := next(chunks, None)) is None:
            raise ValueError(f"{path} has no rows of data.")
        yield first
        yield from chunks


def _identify(source: str, file: IO[bytes]) -> tuple[str, int]:
    """Return a file's format, told from its content, and its size. A workbook's size is that when unpacked."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(512)
    file.seek(0)
    for signature, problem in UNREAD_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"{source} is {problem}.")
    if start.startswith((b"ustar\0", b"ustar  \0"), 257):
        raise ValueError(f"{source} is a tar archive. Unpack it first.")
    kind = next((kind for signature, kind in SIGNATURES.items() if start.startswith(signature)), "text")
    if kind == "zip":
        with parsing(source, "a workbook or a zip file"), zipfile.ZipFile(file) as archive:
            for workbook, members in WORKBOOK_MEMBERS.items():
                if members <= set(archive.namelist()):
                    return workbook, sum(member.file_size for member in archive.infolist())
    return kind, size


def _check_size(source: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{source} has {size:,} {unit}, and the limit is {limit:,}. Split it, or use the Python API.")


def _rows_of_data(chunks: Iterator[Table]) -> Generator[Table, None, None]:
    """Leave out empty rows, and the header where it comes again, as when one export is pasted under another."""
    repeats = []
    for chunk in _without_empty_rows(chunks):
        if found := _repeated_headers(chunk):
            repeats += chunk.rows[found].tolist()
            chunk = _without_rows(chunk, np.isin(np.arange(len(chunk)), found))
        if len(chunk):
            yield chunk
    if repeats:
        more = f" and {len(repeats) - 1:,} more" if len(repeats) > 1 else ""
        note(f"{chunk.source}: the header comes again in row {repeats[0]}{more}, and is skipped there.")


def _repeated_headers(chunk: Table) -> list[int]:
    """Return the rows that repeat the header. Refuse one that has its names in another order."""
    # With one column, or only numbers for names, a row of data may equal the header.
    if not chunk.has_header or len(chunk.names) < 2 or not any(map(is_word, chunk.names)):
        return []
    written = ["" if name == str(place) else name for place, name in enumerate(chunk.names, 1)]  # unnamed columns
    names = _as_names(pa.array(written))
    rows = np.arange(len(chunk))
    for cells in chunk.columns:
        candidates = cells if len(rows) == len(chunk) else cells.take(rows)
        rows = rows[np.asarray(pc.is_in(_as_names(candidates), names))]
        if not len(rows):
            return []
    header, repeats = names.to_pylist(), []
    columns = [_as_names(cells.take(rows)).to_pylist() for cells in chunk.columns]
    for row, *cells in zip(rows.tolist(), *columns, strict=True):
        if cells == header:
            repeats.append(row)
        elif sorted(cells) == sorted(header):
            raise ValueError(
                f"{chunk.source}, row {chunk.rows[row]}: the header comes again, in another order. "
                "Give the rows below it the order of those above, or put them in a file of their own."
            )
    return repeats


def _as_names(cells: Cells) -> Cells:
    return pc.utf8_lower(pc.utf8_trim(cells, " \t\"'\ufeff"))  # a joined file keeps its byte order mark


def _without_rows(chunk: Table, dropped: NDArray[np.bool_]) -> Table:
    keep = pa.array(~dropped)
    return replace(chunk, columns=[cells.filter(keep) for cells in chunk.columns], rows=chunk.rows[~dropped])


def _without_empty_rows(chunks: Iterator[Table]) -> Generator[Table, None, None]:
    first, last, kept = None, None, 0
    for chunk in chunks:
        empty = np.ones(len(chunk), dtype=bool)
        for column in range(len(chunk.columns)):
            empty &= np.asarray(pc.binary_length(chunk.text(column))) == 0
            if not empty.any():
                break
        else:
            chunk = _without_rows(chunk, empty)
        if len(chunk):
            first, last = first or chunk.rows[0], chunk.rows[-1]
            kept += len(chunk)
            yield chunk
    if first and last and (skipped := last - first + 1 - kept):
        note(f"{chunk.source}: empty rows skipped: {skipped:,}.")


def _read_parquet(source: str, path: Path, options: ReadOptions) -> Generator[Table, None, None]:
    from pyarrow import parquet

    with parsing(source, "a Parquet file"):
        file = parquet.ParquetFile(path)
        # pandas stores its index as a column.
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        batches = file.iter_batches(max(128, CHUNK_CELLS // max(len(names), 1)))
    number = 1
    with file:
        _check_size(source, file.metadata.num_rows * len(names), MOST_CELLS, "cells")
        while True:
            with parsing(source, "a Parquet file"):
                if (batch := next(batches, None)) is None:
                    return
                columns = [
                    pa.chunked_array([_plain_type(cells)])
                    for name, cells in zip(batch.schema.names, batch.columns, strict=True)
                    if not name.startswith("__index_level_")
                ]
                for cells in columns:
                    if pa.types.is_string(cells.type):
                        cells.validate(full=True)  # text that is not UTF-8 would fail later, far from its cause
            yield Table(source, names, columns, np.arange(number, number + len(batch)), options)
            number += len(batch)


def _plain_type(cells: Any) -> Any:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_large_string(cells.type) or pa.types.is_string_view(cells.type):
        return cells.cast(pa.string())
    return cells


@contextmanager
def _unpacked(source: str, file: IO[bytes], kind: str, most_bytes: int) -> Iterator[IO[bytes]]:
    """Unpack a "gzip" or "zip" file into a temporary one, since Parquet and workbooks are not read front to back."""
    packed = gzip.GzipFile(fileobj=file, mode="rb") if kind == "gzip" else _open_table(source, file)
    with packed as stream, TemporaryDirectory() as folder, Path(folder, "table").open("w+b") as copy:
        while True:
            with parsing(source, f"a {kind} file"):
                block = stream.read(BLOCK_BYTES)
            if not block:
                break
            if copy.tell() + len(block) > most_bytes:  # the size that an archive declares may be false
                raise ValueError(
                    f"{source} has more than {most_bytes:,} bytes when unpacked, which is the limit. "
                    "Split it, or use the Python API."
                )
            copy.write(block)
        copy.flush()
        yield copy


@contextmanager
def _open_table(source: str, file: IO[bytes]) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(file) as archive:
        name = _choose_member(source, archive.namelist())
        try:
            stream = archive.open(name)
        except Exception as error:  # zipfile raises many types, depending on the damage
            raise ValueError(
                f"{source} is damaged, needs a password, or is packed by a rare method. Unpack it first."
            ) from error
        with stream:
            yield stream


def _choose_member(source: str, members: list[str]) -> str:
    """Return the name of the one table in an archive."""
    # macOS adds a hidden twin of each file.
    names = [name for name in members if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    tables = [name for name in names if name.lower().endswith(TABLE_SUFFIXES)] or names
    if len(tables) != 1:
        raise ValueError(
            f"{source} must hold one table, but holds {listing(tables) or 'no file'}. "
            "Unpack it, and name the table's file."
        )
    if others := [name for name in names if name != tables[0]]:
        note(f"{source}: reading {listing(tables)}, and not {listing(others, 3)}.")
    return tables[0]

"""Take the one table out of a gzip file or a zip archive."""

import gzip
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO

from np_torch.tables.reader.damage import reading
from np_torch.tables.remarks import listing, note

BLOCK_BYTES = 1 << 20
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".dat", ".data", ".parquet", ".xlsx", ".xls", ".ods")


@contextmanager
def unpacked(source: str, file: IO[bytes], kind: str, most_bytes: int) -> Iterator[IO[bytes]]:
    """Unpack a "gzip" or "zip" file into a temporary one, since Parquet and workbooks are not read front to back."""
    packed = gzip.GzipFile(fileobj=file, mode="rb") if kind == "gzip" else _open_table(source, file)
    with packed as stream, TemporaryDirectory() as folder, Path(folder, "table").open("w+b") as copy:
        while True:
            with reading(source, f"a {kind} file"):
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
        except Exception as error:
            raise ValueError(
                f"{source} is damaged, needs a password, or is packed by a rare method. Unpack it first."
            ) from error
        with stream:
            yield stream


def _choose_member(source: str, members: list[str]) -> str:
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

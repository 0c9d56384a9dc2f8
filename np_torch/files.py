"""Open and write files wherever Lightning can: at a path, at an fsspec address, or already open."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

Source = str | os.PathLike[str] | IO[bytes]


@contextmanager
def opened(source: Source, mode: str = "rb") -> Iterator[IO[bytes]]:
    """Yield `source` as a file. One that was given open stays so, and after reading is back where it was."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read" if mode == "rb" else "write"):
            raise TypeError(f"A path, an fsspec address or an open file is needed; got {type(source).__name__}.")
        start = source.tell() if mode == "rb" else None
        try:
            yield source
        finally:
            if start is not None:
                source.seek(start)
    elif "://" in os.fspath(source):
        import fsspec  # it comes with torch

        with fsspec.open(os.fspath(source), mode) as file:
            yield file
    else:
        with open(os.path.expanduser(source), mode) as file:
            yield file

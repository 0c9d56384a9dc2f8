"""Read and write files wherever Lightning can: at a path, at an fsspec address, or already open."""

import os
import posixpath
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

Source = str | os.PathLike[str] | IO[bytes]

SCRATCH_PREFIX = ".np-torch-"


@contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    """Open `source` for reading. A file that was given open stays open, and is wound back afterwards."""
    if not isinstance(source, str | os.PathLike):
        _check_is_file(source, "read")
        start = source.tell()
        try:
            yield source
        finally:
            source.seek(start)
    elif _is_address(source):
        import fsspec  # it comes with torch

        with fsspec.open(os.fspath(source), "rb") as file:
            yield file
    else:
        with open(os.path.expanduser(source), "rb") as file:
            yield file


@contextmanager
def whole_file(target: Source) -> Iterator[Path]:
    """Write a file whole or not at all. Every file that np_torch writes goes through here.

    It yields a local scratch path with the target's name. What the block writes there becomes `target` only if the
    block ends without an error. Otherwise an older file stays as it was.
    """
    if not isinstance(target, str | os.PathLike):
        _check_is_file(target, "write")
        with _scratch_path("file") as scratch:
            yield scratch
            _copy_into(target, scratch)
    elif _is_address(target):
        with _scratch_path(posixpath.basename(os.fspath(target).partition("::")[0])) as scratch:
            yield scratch
            _upload(scratch, os.fspath(target))
    else:
        with _whole_local_file(Path(os.path.expanduser(target))) as scratch:
            yield scratch


@contextmanager
def _whole_local_file(path: Path) -> Iterator[Path]:
    if path.exists() and not path.is_file():  # a pipe, say, has no older content
        with path.open("wb") as file, whole_file(file) as scratch:
            yield scratch
    else:
        resolved = path.resolve()  # so that a link keeps pointing to the file
        if not resolved.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {path}: there is no folder {resolved.parent}.")
        with _scratch_path(path.name, resolved.parent) as scratch:
            yield scratch
            _replace(scratch, resolved)


def write_text(target: Source, text: str) -> None:
    """Write `text` as UTF-8, whole or not at all."""
    with whole_file(target) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def move_in_store(store: Any, source: str, target: str) -> None:
    """Move one file of an fsspec file system. The default `mv` would take a path with `*`, `?` or `[` for a pattern."""
    import fsspec

    if type(store).mv is fsspec.AbstractFileSystem.mv:
        store.cp_file(source, target)
        store.rm_file(source)
    else:
        store.mv(source, target)


@contextmanager
def _scratch_path(name: str, beside: Path | None = None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=beside) as folder:
        yield Path(folder, name)


def _replace(scratch: Path, target: Path) -> None:
    with suppress(OSError), scratch.open("rb+") as file:  # not every file system can
        os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
    if target.exists():
        shutil.copymode(target, scratch)
    scratch.replace(target)


def _upload(scratch: Path, address: str) -> None:
    """Copy a finished file to a store. An older file is replaced only once the new one has arrived in full."""
    import fsspec

    store, path = fsspec.core.url_to_fs(address)
    folder = posixpath.dirname(path)
    with suppress(PermissionError):  # a bucket that exists may not be ours to create
        store.makedirs(folder, exist_ok=True)
    arriving = posixpath.join(folder, SCRATCH_PREFIX + uuid.uuid4().hex) if store.exists(path) else path
    try:
        with store.open(arriving, "wb") as file:
            _copy_into(file, scratch)
        if arriving != path:
            move_in_store(store, arriving, path)
    except BaseException:
        with suppress(OSError):
            store.rm_file(arriving)
        raise


def _copy_into(file: IO[bytes], scratch: Path) -> None:
    with scratch.open("rb") as finished:
        shutil.copyfileobj(finished, file)


def _is_address(path: str | os.PathLike[str]) -> bool:
    return "://" in os.fspath(path)


def _check_is_file(given: object, method: str) -> None:
    if not hasattr(given, method):
        raise TypeError(f"A path, an fsspec address or an open file is needed; got {type(given).__name__}.")

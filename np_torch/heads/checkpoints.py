"""Write a checkpoint, and read one without running code from it."""

import copy
import os
import pickle
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import torch

from np_torch.errors import CheckpointError
from np_torch.files import Source, opened, whole_file

# What a distributed checkpoint's folder holds besides its shards.
METADATA = "meta.pt"


def save_checkpoint(contents: dict[str, Any], target: Source) -> None:
    """Write a checkpoint, whole or not at all."""
    with whole_file(target) as scratch, scratch.open("wb") as file:
        try:
            torch.save(contents, file)
        except RuntimeError as error:  # torch hides a full disk behind its own failure to close the file
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def load_checkpoint(
    source: Source,
    *,
    skip_objects: bool = False,
    shards: bool = False,
    trusted: bool = False,
    allowed: Collection[type] = (),
) -> dict[str, Any]:
    """Read a checkpoint onto the CPU. Unless it is `trusted`, no code from it runs.

    With `skip_objects`, Python objects that are not ours, such as a path among the hyperparameters, become blanks,
    unless their class is `allowed`. The weights of a distributed checkpoint are read only with `shards`.
    """
    folder = Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else None
    if folder is not None and (folder / METADATA).is_file():
        checkpoint = load_checkpoint(folder / METADATA, skip_objects=skip_objects, trusted=trusted)
        return checkpoint | {"state_dict": _join_shards(folder)} if shards else checkpoint
    with opened(source) as file:
        with opened(file):
            is_archive = zipfile.is_zipfile(file)
        try:
            with torch.serialization.safe_globals(_blanks(file, allowed) if skip_objects and is_archive else []):
                checkpoint = torch.load(file, map_location="cpu", weights_only=not trusted)
        except Exception as error:  # a damaged file fails in whichever way its bytes lead the unpickler
            if isinstance(error, pickle.UnpicklingError) and is_archive:
                raise CheckpointError(
                    f"{source} holds Python objects besides tensors and plain values, so reading it could run code. "
                    "If you trust the file, allow their classes with torch.serialization.add_safe_globals."
                ) from error
            if trusted and isinstance(error, ImportError | AttributeError):
                raise  # it names a class that is not here
            raise CheckpointError(f"{source} is truncated, damaged, or not a PyTorch checkpoint.") from error
    if not isinstance(checkpoint, dict):
        raise CheckpointError(f"{source} is not an np_torch checkpoint: it holds a {type(checkpoint).__name__}.")
    return checkpoint


def _join_shards(folder: Path) -> dict[str, torch.Tensor]:
    """Read the weights of a distributed checkpoint whole. torch unpickles its index, which can run code."""
    import torch.distributed.checkpoint as distributed

    stored: dict[str, Any] = distributed.FileSystemReader(folder).read_metadata().state_dict_metadata  # type: ignore[attr-defined]
    weights = {
        key: torch.empty(entry.size, dtype=entry.properties.dtype, device="cpu")
        for key, entry in stored.items()
        if key.startswith("state_dict.") and hasattr(entry, "size")
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is")  # one process reads it, on purpose
        distributed.load(weights, checkpoint_id=folder, no_dist=True)  # type: ignore[attr-defined]
    return {key.removeprefix("state_dict."): value for key, value in weights.items()}


class _Blank:
    """Takes the place of any class or function in a pickle, and does nothing."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _BlankDict:
    """Takes the place of a subclass of dict, such as Lightning's AttributeDict: torch fills only plain ones."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return OrderedDict()


def without_blanks(entries: dict[Any, Any]) -> tuple[dict[Any, Any], list[Any]]:
    """Return a checkpoint without the entries that could not be read, and their keys."""
    kept, skipped = copy.copy(entries), []
    for key, value in entries.items():
        if isinstance(value, dict):
            kept[key], within = without_blanks(value)
            skipped += within
        elif _is_blank(value):
            del kept[key]
            skipped.append(key)
    return kept, skipped


def _is_blank(value: Any) -> bool:
    if isinstance(value, torch.nn.Module):
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        return any(map(_is_blank, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _Blank) or value is _Blank


def _blanks(file: IO[bytes], allowed: Collection[type]) -> list[Any]:
    with opened(file):
        names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
    known = {f"{kind.__module__}.{kind.__qualname__}": kind for kind in allowed}
    return [(known.get(name, _BlankDict if name.lower().endswith("dict") else _Blank), name) for name in names]

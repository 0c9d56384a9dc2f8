"""The form of a loader's batches, as plain JSON: enough to give a bare input that form, and to make up a batch."""

import copy
import dataclasses
import math
from collections import namedtuple
from collections.abc import Callable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_torch.modules.scores import dtype_name
from np_torch.statistics.checks import to_numpy

SEQUENCES = (list, tuple)  # older compilers cannot trace a union
MADE_UP_ROWS, MOST_CODES = 4, 256
# Without a record, a batch is taken to be inputs and labels.
PAIR = {"parts": [None, None], "label": 1}


def map_tensors(batch: Any, change: Callable[[Tensor], Any], other: Callable[[Any], Any] | None = None) -> Any:
    """Rebuild a batch with `change` applied to its tensors, and `other` to the objects that cannot be looked into."""
    if isinstance(batch, Tensor):
        return change(batch)
    if isinstance(batch, Mapping):
        entries = {key: map_tensors(value, change, other) for key, value in batch.items()}
        try:
            return entries if type(batch) is dict else type(batch)(entries)  # type: ignore[call-arg]
        except TypeError:
            return entries
    if isinstance(batch, SEQUENCES):
        parts = [map_tensors(part, change, other) for part in batch]
        return type(batch)(*parts) if hasattr(batch, "_fields") else type(batch)(parts)
    if dataclasses.is_dataclass(batch) and not hasattr(batch, "to") and hasattr(batch, "__dict__"):
        twin = object.__new__(type(batch))
        vars(twin).update(map_tensors(vars(batch), change, other))
        return twin
    return batch if other is None else other(batch)


def copy_batch(batch: Any) -> Any:
    """Return a batch that a hook or a forward may change in place."""

    def copy_object(part: Any) -> Any:
        try:
            return copy.deepcopy(part)
        except Exception:  # it may hold an open file
            return part

    return map_tensors(batch, torch.clone, None if torch.compiler.is_compiling() else copy_object)


def layout_of(batch: Any, label: int | str | None = None) -> Any:
    """Describe `batch`, whose labels are at `label`. Of its values, only each tensor's rough range is kept."""
    if isinstance(batch, Tensor):
        if batch.layout != torch.strided or batch.is_nested or batch.is_complex() or not batch.numel():
            return None
        return {"shape": list(batch.shape), "dtype": dtype_name(batch), **_ranges(batch)}
    if isinstance(batch, Mapping) and all(isinstance(key, str) for key in batch):
        return {"keys": list(batch), "parts": [layout_of(part) for part in batch.values()], "label": label}
    if isinstance(batch, SEQUENCES):
        fields = list(getattr(batch, "_fields", ()))
        place = fields.index(label) if label in fields else label
        return {"fields": fields, "parts": [layout_of(part) for part in batch], "label": place}
    return None


def made_up_batch(layout: Any) -> Any:
    """Return a few rows of this form, the same in every release."""
    if layout is None:
        return None
    if "parts" in layout:
        return _assemble(layout, [made_up_batch(part) for part in layout["parts"]])
    shape, dtype = layout["shape"], getattr(torch, layout["dtype"])
    shape = [min(shape[0], MADE_UP_ROWS), *shape[1:]] if shape else shape
    places = np.arange(math.prod(shape), dtype=np.int64).reshape(shape) % 65521
    shares = (places * places * 37 + places * 101 + 59) % 251 / 250
    (low, high), (least, most) = layout["range"], layout["code_range"]
    values, codes = np.array(low + shares * (high - low)), np.round(least + shares * (most - least))
    if layout["codes"] == "all":
        values = np.array(codes)
    elif layout["codes"]:
        values[..., layout["codes"]] = codes[..., layout["codes"]]
    return torch.from_numpy(values).to(dtype)


def rows_lead(layout: Any) -> bool:
    """Whether there are tensors, and all have one first axis, so that fewer rows still make a valid batch."""
    return len(_first_axes(layout)) == 1


def as_batch(given: Any, layout: Any, dtype: torch.dtype) -> Any:
    """Give a bare input, or a batch without labels, the form that `score_fn` and the hooks expect. Labels are zeros."""
    if layout is None or "parts" not in layout:
        return as_input(given, layout, dtype)
    parts, keys = layout["parts"], layout.get("keys")
    label = keys.index(layout["label"]) if keys and layout["label"] in keys else layout["label"]
    label = label % len(parts) if isinstance(label, int) else None
    places = [place for place in range(len(parts)) if place != label]
    if places and _is_bare(given, layout, parts[places[0]]):
        places = [place for place in places if _could_be(given, parts[place])] or places
        given = as_input(given, parts[places[0]], dtype)
        own = {places[0]: given}
    elif keys and label is not None and isinstance(given, Mapping) and keys[label] not in given:
        return {**given, keys[label]: _zeros(given, parts[label])}
    elif not keys and isinstance(given, SEQUENCES) and len(given) < len(parts):
        own = dict(zip(places, given, strict=False))
    else:
        return given
    if label is not None:
        own[label] = _zeros(given, parts[label])
    return _assemble(layout, [own.get(place) for place in range(len(parts))])


def absent_inputs(batch: Any, layout: Any) -> list[Any]:
    """Return the places or keys of the matrices, such as masks, that the layout has and `batch` lacks."""
    if layout is None or "parts" not in layout or not isinstance(batch, (Mapping, *SEQUENCES)):
        return []
    places = layout.get("keys") or range(len(layout["parts"]))
    given = batch if isinstance(batch, Mapping) else dict(enumerate(batch))
    matrices = [
        place for place, part in zip(places, layout["parts"], strict=True) if part and len(part.get("shape", ())) > 1
    ]
    return [place for place in matrices if given.get(place) is None and place != layout["label"]]


def as_input(given: Any, layout: Any, dtype: torch.dtype) -> Any:
    """Return an array as a tensor, and floats in the layout's dtype or else in `dtype`."""
    if isinstance(given, np.ndarray):
        given = torch.from_numpy(np.array(given, order="C"))
    if not isinstance(given, Tensor) or not given.is_floating_point():
        return given
    known = getattr(torch, layout["dtype"]) if layout is not None and "dtype" in layout else dtype
    return given.to(known) if known.is_floating_point else given


def first_input(layout: Any) -> Any:
    return layout["parts"][0] if layout is not None and layout.get("parts") and "keys" not in layout else None


def _ranges(tensor: Tensor) -> dict[str, Any]:
    """Columns of whole numbers may index tables of any size, so they get a range that lies within that of each."""
    columns = np.nan_to_num(to_numpy(tensor).astype(np.float64), posinf=0, neginf=0)
    columns = columns.reshape(-1, tensor.shape[-1] if tensor.ndim > 1 else 1)
    is_image = tensor.dtype == torch.uint8 or tensor.ndim > 3
    is_code = (columns == columns.round()).all(axis=0) & (not is_image)
    values, codes = columns[:, ~is_code], columns[:, is_code]
    bounds = [0.0, 0.0]
    if values.size:  # rounded inwards, to two digits
        low, high = (Decimal(bound) for bound in (values.min(), values.max()))
        bounds = [float(Context(2, ROUND_CEILING).plus(low)), float(Context(2, ROUND_FLOOR).plus(high))]
    shared = [codes.min(axis=0).max(), codes.max(axis=0).min()] if codes.size else [0, 0]
    return {
        "range": bounds,
        "codes": "all" if is_code.all() or is_code.sum() > MOST_CODES else np.flatnonzero(is_code).tolist(),
        "code_range": [float(bound) for bound in (shared if shared[0] <= shared[1] else [codes.min()] * 2)],
    }


def _is_bare(given: Any, layout: Any, first: Any) -> bool:
    """Whether `given` is one input rather than a batch. An input may itself be a dict, a tuple, or a list of texts."""
    if isinstance(given, Mapping):
        return "keys" not in layout
    if isinstance(given, SEQUENCES):
        return first is not None and "fields" in first and bool(given) and not isinstance(given[0], SEQUENCES)
    return True


def _could_be(given: Any, part: Any) -> bool:
    return part is not None and "shape" in part and len(part["shape"]) == getattr(given, "ndim", None)


def _zeros(inputs: Any, label: Any) -> Tensor:
    tensors: list[Tensor] = []
    map_tensors(inputs, tensors.append)
    if not tensors:
        return torch.zeros(1)  # it still marks where the inputs end
    shape, dtype = (label["shape"], label["dtype"]) if label and "shape" in label else ([], "int64")
    return tensors[0].new_zeros((*tensors[0].shape[:1], *shape[1:]), dtype=getattr(torch, dtype))


def _assemble(layout: Any, parts: list[Any]) -> Any:
    if "keys" in layout:
        return dict(zip(layout["keys"], parts, strict=True))
    return namedtuple("Batch", layout["fields"])(*parts) if layout.get("fields") else parts


def _first_axes(layout: Any) -> set[int]:
    if layout is None:
        return set()
    return set().union(*map(_first_axes, layout["parts"])) if "parts" in layout else set(layout["shape"][:1])

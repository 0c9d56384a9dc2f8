"""Record the structure of a loader's batches, make up a probe batch of that layout, and fit an input to it.

The layout and the probe batch are stored formats.
"""

import math
from collections import namedtuple
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_torch.heads.scores import dtype_name
from np_torch.scoring.batches import LABEL_KEYS, SEQUENCES, tensors_in
from np_torch.statistics.checks import to_numpy

PROBE_ROWS, MOST_COLUMNS = 4, 1024

# Without a record, a batch is taken to be inputs and labels.
PAIR = {"parts": [None, None], "label": 1}


def layout_of(batch: Any, label: int | str | None = None) -> Any:
    """Describe `batch`, whose labels are at `label`. Of its values, only each column's rough range is kept."""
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


def probe_batch(layout: Any) -> Any:
    """Return a batch of a few made-up rows with this layout, the same in every release."""
    if layout is None:
        return None
    if "parts" in layout:
        return _assemble(layout, [probe_batch(part) for part in layout["parts"]])
    shape, dtype = layout["shape"], getattr(torch, layout["dtype"])
    shape = [min(shape[0], PROBE_ROWS), *shape[1:]] if shape else shape
    places = np.arange(math.prod(shape), dtype=np.int64).reshape(shape) % 65521
    shares = (places * places * 37 + places * 101 + 59) % 251 / 250
    if "low" in layout:
        low, high, is_code = (np.array(layout[name]) for name in ("low", "high", "is_code"))
        # A column of whole numbers may index a table, so it takes only the two values that it is known to have.
        picked = np.where(is_code, np.where(shares < 0.5, low, high), low + shares * (high - low))
        return torch.from_numpy(picked.reshape(shape)).to(dtype)
    # Format 2 had one range for all columns.
    (low, high), (least, most) = layout["range"], layout["code_range"]
    values, codes = np.array(low + shares * (high - low)), np.round(least + shares * (most - least))
    if layout["codes"] == "all":
        values = np.array(codes)
    elif layout["codes"]:
        values[..., layout["codes"]] = codes[..., layout["codes"]]
    return torch.from_numpy(values).to(dtype)


def layout_on(layout: Any, device: torch.device) -> Any:
    """Return the layout with float32 for float64, if the device lacks that type, as an Apple GPU does."""
    if layout is not None and "parts" in layout:
        return {**layout, "parts": [layout_on(part, device) for part in layout["parts"]]}
    if layout is not None and layout["dtype"] == "float64":
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return {**layout, "dtype": "float32"}
    return layout


def rows_lead(layout: Any) -> bool:
    """Return whether there are tensors and all are equally long, so that fewer rows still make a valid batch."""
    return len(_first_axes(layout)) == 1


def _rounded_inwards(low: float, high: float) -> tuple[float, float]:
    """Return a range within this one, to two digits of its width."""
    if low == high:
        return (float(f"{low:.2g}"),) * 2
    digits = 1 - math.floor(math.log10(high - low))
    step = 10.0**-digits
    return round(math.ceil(low / step) * step, digits), round(math.floor(high / step) * step, digits)


def _ranges(tensor: Tensor) -> dict[str, Any]:
    """Return the rough range of each column, and whether it holds only whole numbers.

    Images, wide tensors, and rows so few that their ranges would give them away get one range for all columns.
    """
    values = np.nan_to_num(to_numpy(tensor).astype(np.float64), nan=np.nan, posinf=np.nan, neginf=np.nan)
    is_image = tensor.dtype == torch.uint8 or tensor.ndim > 3
    columns = values.reshape(-1, tensor.shape[-1] if tensor.ndim > 1 and not is_image else 1)
    low, high = (np.nan_to_num(end.reduce(columns, axis=0)) for end in (np.fmin, np.fmax))
    is_code = (np.nan_to_num(columns) % 1 == 0).all(axis=0) & (not is_image)
    if len(low) > MOST_COLUMNS or (len(low) > 1 and len(columns) < PROBE_ROWS):
        low, high, is_code = _one_range(low, high, is_code)
    ends = [(a, b) if code else _rounded_inwards(a, b) for a, b, code in zip(low, high, is_code, strict=True)]
    return {"low": [float(a) for a, _ in ends], "high": [float(b) for _, b in ends], "is_code": is_code.tolist()}


def _one_range(low: NDArray[Any], high: NDArray[Any], is_code: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Merge the columns' ranges into one, or none if the columns of whole numbers share no value: no index is safe."""
    if not is_code.any():
        return low.min(keepdims=True), high.max(keepdims=True), is_code[:1]
    least, most = low[is_code].max(keepdims=True), high[is_code].min(keepdims=True)
    return (least, most, np.array([True])) if least <= most else (least[:0], most[:0], is_code[:0])


def _assemble(layout: Any, parts: list[Any]) -> Any:
    if "keys" in layout:
        return dict(zip(layout["keys"], parts, strict=True))
    return namedtuple("Batch", layout["fields"])(*parts) if layout.get("fields") else parts


def _first_axes(layout: Any) -> set[int]:
    if layout is None:
        return set()
    return set().union(*map(_first_axes, layout["parts"])) if "parts" in layout else set(layout["shape"][:1])


def as_batch(given: Any, layout: Any, dtype: torch.dtype) -> Any:
    """Return `given` as `score_fn` and the hooks expect a batch. Absent labels are zeros."""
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
    """Return the places or keys of the possible inputs, such as masks, that the layout has and `batch` lacks."""
    if layout is None or "parts" not in layout or not isinstance(batch, (Mapping, *SEQUENCES)):
        return []
    places = layout.get("keys") or range(len(layout["parts"]))
    given = batch if isinstance(batch, Mapping) else dict(enumerate(batch))
    no_inputs = (layout["label"], *LABEL_KEYS, *column_places(layout))
    tensors = [place for place, part in zip(places, layout["parts"], strict=True) if part and part.get("shape")]
    return [place for place in tensors if given.get(place) is None and place not in no_inputs]


def column_places(layout: Any) -> tuple[int, ...]:
    """Return the places in a tuple's layout whose shape is `(N,)` or `(N, 1)`, apart from the first."""
    if layout is None or "parts" not in layout or "keys" in layout:
        return ()
    shapes = [part.get("shape") if part else None for part in layout["parts"]]
    return tuple(place for place, shape in enumerate(shapes) if place and shape and shape[1:] in ([], [1]))


def as_input(given: Any, layout: Any, dtype: torch.dtype) -> Any:
    """Return an array as a tensor, and floats in the layout's dtype or else in `dtype`."""
    if isinstance(given, np.ndarray):
        given = torch.from_numpy(np.array(given, order="C"))
    if not isinstance(given, Tensor) or not given.is_floating_point():
        return given
    known = getattr(torch, layout["dtype"]) if layout is not None and "dtype" in layout else dtype
    return given.to(known) if known.is_floating_point else given


def first_input(layout: Any) -> Any:
    """Return the layout of the first part of a tuple or list, or None for any other batch."""
    return layout["parts"][0] if layout is not None and layout.get("parts") and "keys" not in layout else None


def has_one_input(layout: Any) -> bool:
    """Return whether a batch of this layout is one tensor, alone or followed by its labels."""
    if layout is None or "parts" not in layout:
        return True
    return "keys" not in layout and (len(layout["parts"]), layout["label"]) in ((1, None), (2, 1))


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
    tensors = tensors_in(inputs)
    if not tensors:
        return torch.zeros(1)  # it still marks where the inputs end
    shape, dtype = (label["shape"], label["dtype"]) if label and "shape" in label else ([], "int64")
    return tensors[0].new_zeros((*tensors[0].shape[:1], *shape[1:]), dtype=getattr(torch, dtype))

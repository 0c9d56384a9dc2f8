"""Check that a batch in use is like the held-out ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn

from np_torch.errors import Finding
from np_torch.heads.provenance import Provenance
from np_torch.scoring.batches import leaves, taken_by_forward
from np_torch.scoring.layouts import absent_inputs

# Far enough that another class or a few outliers do not get there, and near enough to tell 0-1 from 0-255.
WIDTHS_AWAY, TIMES_SMALLER = 5, 20
FEWEST_VALUES, MOST_VALUES = 16, 2**20
ADVICE = "Prepare rows as in training, or certify this pipeline with recalibrate."


def describe_inputs(batches: Sequence[Any], *, are_collated: bool) -> dict[str, Any]:
    """Return the shape and the rough range of each input in `batches`, for `check_inputs`.

    A range is the lowest value, the highest, and the smallest of the rows' largest magnitudes. A shape has the sizes
    that all batches share. Unless they `are_collated` each on its own, that may be mere padding, so only images count.
    """
    found: dict[str, list[Tensor]] = {}
    for batch in batches:
        for place, tensor in _inputs(batch):
            found.setdefault(place, []).append(tensor)
    described = {}
    for place, tensors in found.items():
        rows = [_values(tensor) for tensor in tensors]
        ends = min(each.min() for each in rows), max(each.max() for each in rows)
        peak = min(each.abs().amax(dim=1).min() for each in rows)
        sizes = zip(*(tensor.shape[1:] for tensor in tensors), strict=False)
        shape = [size[0] if len(set(size)) == 1 and (are_collated or tensors[0].ndim > 3) else None for size in sizes]
        described[place] = {"shape": shape, "range": [float(f"{value.item():.2g}") for value in (*ends, peak)]}
    return described


def check_inputs(provenance: Provenance, batch: Any) -> list[Finding]:
    """Warn if a batch's inputs have another shape than the held-out ones, or lie far from their range.

    The batch is in the loader's form. Values on an accelerator are not read, since that would wait for it.
    """
    for place, tensor in _inputs(batch):
        if (known := (provenance.inputs or {}).get(place)) is None:
            continue
        shape = list(tensor.shape[1:])
        sizes_agree = all(size in (None, own) for size, own in zip(known["shape"], shape, strict=False))
        if len(shape) == len(known["shape"]) and not sizes_agree:
            return [Finding(f"These rows have the shape {shape}, and the held-out ones {known['shape']}. {ADVICE}")]
        # Far rows are what a detector of anomalies is for.
        if tensor.is_cpu and not provenance.unlabelled and _is_far(tensor, *known["range"]):
            low, high = _values(tensor).aminmax()
            ranges = f"{low:.3g} to {high:.3g}, far from the {known['range'][0]:g} to {known['range'][1]:g}"
            return [Finding(f"The values of this batch run from {ranges} at calibration. {ADVICE}")]
    return []


def check_inputs_are_there(model: nn.Module, batch: Any, layout: Any) -> list[Finding]:
    """Warn if `batch` lacks an argument of `forward`, such as a mask, that the held-out batches had."""
    absent = absent_inputs(batch, layout)
    if absent and (taken := taken_by_forward(model, absent)):
        message = f"The held-out rows were scored with the further inputs {taken}, which this batch lacks."
        return [Finding(f"{message} Pass them too.")]
    return []


def _is_far(tensor: Tensor, low: float, high: float, peak: float) -> bool:
    values = _values(tensor)
    values = values[values != 0]  # padding, or a batch that only warms the model up
    if len(values) < FEWEST_VALUES:
        return False
    reach = WIDTHS_AWAY * max(high - low, 0.1 * abs(high))  # the ends are rounded
    is_outside = ((values < low - reach) | (values > high + reach)).float().mean() > 0.5
    can_be_faint = len(tensor) < 8 and tensor.ndim < 4  # one quiet recording, say
    return bool(is_outside or (not can_be_faint and values.abs().max() * TIMES_SMALLER < peak))


def _values(tensor: Tensor) -> Tensor:
    rows = tensor.detach()[: max(1, MOST_VALUES // tensor[0].numel())]
    return rows.flatten(1).cpu().float().nan_to_num(0, 0, 0)


def _inputs(batch: Any) -> Iterator[tuple[str, Tensor]]:
    """Yield the matrices and images of a batch. Whole numbers are codes, whose range and padding say nothing."""
    if is_dataclass(batch) and not isinstance(batch, Mapping):
        batch = getattr(batch, "__dict__", None)
    for path, part in leaves(batch):
        is_dense = isinstance(part, Tensor) and part.layout == torch.strided and not part.is_nested
        if is_dense and part.ndim > 1 and part.numel() and (part.is_floating_point() or part.dtype == torch.uint8):
            yield path, part

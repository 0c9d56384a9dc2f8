"""Bring scores into one shape, and compare them with thresholds exactly."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class OwnScores(NamedTuple):
    """Marks scores that came from the calibration's own pipeline, so that a head need not check their kind."""

    scores: Tensor


def as_scores(scores: Any) -> Tensor:
    """Return a tensor, array, list or output with `logits` as a floating-point tensor, losing no precision."""
    if not isinstance(scores, Tensor):
        logits = scores.get("logits") if isinstance(scores, Mapping) else getattr(scores, "logits", None)
        if isinstance(logits, Tensor):
            return as_scores(logits)
        if isinstance(scores, list | tuple) and scores and all(isinstance(row, Tensor) for row in scores):
            return as_scores(torch.stack(list(scores)))
        array = np.asarray(scores)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"Scores must be numbers in a tensor, array or list; got {type(scores).__name__} of {array.dtype}."
            )
        # torch takes no read-only, reversed or byte-swapped memory.
        scores = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    tensor: Tensor = scores
    if tensor.is_complex():
        raise TypeError(f"Scores must be real numbers; got {tensor.dtype}.")
    if tensor.is_floating_point():
        return tensor
    if tensor.dtype.itemsize > 2:
        with suppress(TypeError, RuntimeError):  # a device may lack float64, and float32 is exact up to 2²⁴
            return tensor.double()
    return tensor.float()


def widen(scores: Tensor) -> Tensor:
    """Cast scores of less than 32 bits to float32, which is exact."""
    return scores if scores.dtype == torch.float64 else scores.float()


def member_scores(scores: Any, members: int = 1) -> Tensor:
    """Return `(N, members)` scores in float32 or float64. Two-class logits become their difference."""
    tensor = widen(as_scores(scores))
    if members == 1 and tensor.ndim == 1:
        return tensor.unsqueeze(1)
    if tensor.ndim == 2 and tensor.shape[1] == members:
        return tensor
    if members == 1 and tensor.ndim == 2 and tensor.shape[1] == 2:
        return tensor[..., 1:] - tensor[..., :1]
    needed = "(N,), (N, 1) or two-class logits (N, 2)" if members == 1 else f"(N, {members}), a column for each member"
    message = f"Scores must have shape {needed}; got {tuple(tensor.shape)}."
    if members == 1 and tensor.ndim == 2:
        message += " For an ensemble set members; for more classes use NPMulticlassHead."
    raise ValueError(message)


def dtype_name(scores: Tensor) -> str:
    """Return the name of a tensor's dtype, such as "float32"."""
    return str(scores.dtype).removeprefix("torch.")


class Cutoffs:
    """Thresholds in the form that a strict comparison with float32 or float64 scores needs.

    They are not buffers, since casts and weight averaging rewrite those.
    """

    by_subgroup: "Cutoffs | None" = None

    def __init__(self, thresholds: Sequence[float], *, flag_below: bool, device: torch.device) -> None:
        self.flag_below = flag_below
        exact = np.array(thresholds, dtype=np.float64)
        with np.errstate(over="ignore"):
            single = exact.astype(np.float32)
            # For float32 x, x > t exactly when x > (t rounded down), and x < t when x < (t rounded up).
            overshot = single < exact if flag_below else single > exact
            single = np.where(overshot, np.nextafter(single, np.float32(np.inf if flag_below else -np.inf)), single)
        # A 0-dim tensor on the host meets scores on any device without a copy.
        shape = () if len(exact) == 1 else exact.shape
        with torch.inference_mode(False):
            self.exact = torch.from_numpy(exact.reshape(shape))
            self.single = torch.from_numpy(single.reshape(shape)).to(device if shape else "cpu")

    def flags(self, scores: Tensor) -> Tensor:
        """Return whether each of the `(N, K)` scores lies strictly beyond its threshold. NaN never does.

        This is each member's classifier, line 18 of Algorithm 1 of Tong, Feng and Li (2018).
        """
        cutoffs = self.exact if scores.dtype == torch.float64 else self.single
        if cutoffs.ndim:
            # Only a copy that starts on the host is safe to leave running.
            cutoffs = cutoffs.to(scores.device, non_blocking=cutoffs.device.type == "cpu")
        return scores < cutoffs if self.flag_below else scores > cutoffs

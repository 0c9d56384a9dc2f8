"""How far to move a cutoff, so that rounding cannot carry a block of tied scores across it.

One row's score varies with the batch size, the device and the precision. That does no harm to continuous scores,
which move a little each way. But equal rows move together, and a block of them may be a large share of the class.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

# Of a typical score. The first is far above the rounding of a deep sum in float32, the second above that in 16 bits.
ROUNDING_STEPS, WIDE = 256, 2**-5
# The chance that continuous scores are taken for blocks. In 16 bits, a small block is hard to tell from rounding.
FALSE_ALARM, FALSE_ALARM_16 = 1e-3, 0.1
BFLOAT16_STEP = 2**-7


def fine_margin(scores: NDArray[Any]) -> float:
    """Return a margin against another batch size: 0, unless some scores repeat."""
    ordered = np.sort(scores, axis=0)
    if not (ordered[1:] == ordered[:-1]).any():
        return 0.0
    return ROUNDING_STEPS * float(np.finfo(scores.dtype).eps) * typical_size(scores)


def block_margin(scores: NDArray[Any], threshold: float, *, size: float, precision: str) -> float:
    """Return how far above `threshold` a cutoff must lie to clear the blocks below it, in any precision.

    Ties count as a block only where there are more than the scores' own rounding explains. `size` is that of a
    typical output of the network.
    """
    finite = scores[np.isfinite(scores)]
    values, counts = np.unique(finite.astype(np.float64), return_counts=True)
    if len(values) == len(finite) or not np.isfinite(threshold):
        return 0.0
    reach = WIDE * max(size, abs(threshold))
    is_16_bit = "16" in precision or _fit_16_bits(finite)
    step, level = (BFLOAT16_STEP, FALSE_ALARM_16) if is_16_bit else (float(np.finfo(scores.dtype).eps), FALSE_ALARM)
    by_chance = _expected_ties(values, counts, step * np.maximum(np.abs(values), size / 8))

    # Where the scores take few values, even one that was seen once stands for a block.
    repeats = len(finite) - len(values)
    if repeats > len(finite) / 4 and special.pdtrc(repeats - 1, by_chance.sum()) < FALSE_ALARM:
        return reach
    near = (values <= threshold) & (values > threshold - reach)
    is_block = near & (counts > 1) & (special.pdtrc(np.maximum(counts - 2, 0), by_chance) * near.sum() < level)
    return float(values[is_block].max() + reach - threshold) if is_block.any() else 0.0


def typical_size(scores: NDArray[Any]) -> float:
    sizes = np.abs(scores[np.isfinite(scores)])
    return float(np.quantile(sizes, 0.9)) if len(sizes) else 0.0


def _expected_ties(values: NDArray[Any], counts: NDArray[Any], cells: NDArray[Any]) -> NDArray[np.float64]:
    """Return how many more scores would round to each value, at the density of its neighbours."""
    window = np.maximum(8 * cells, (values[-1] - values[0]) / 32)
    totals = np.concatenate([[0], counts.cumsum()])
    around = (
        totals[np.searchsorted(values, values + window, "right")] - totals[np.searchsorted(values, values - window)]
    )
    expected: NDArray[np.float64] = (around - counts + 1) * cells / np.maximum(2 * window, np.finfo(float).tiny)
    return expected


def _fit_16_bits(scores: NDArray[Any]) -> bool:
    """Whether the scores have at most the 11 significant bits of float16, whatever type they came in."""
    return bool((np.frexp(scores)[0] * 2**11 % 1 == 0).all())

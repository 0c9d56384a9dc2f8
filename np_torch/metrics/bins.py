"""Count scores in bins given by the leading 20 bits of their float32 form.

A score is rounded up to the next float with 11 fraction bits, its bin's edge. Rounding up is an increasing map, and
`score > edge` holds exactly when the rounded score is above the edge. So an edge is a threshold for the raw scores too.
"""

import numpy as np
import torch
from torch import Tensor

from np_torch.metrics.rows import BAD_LABEL, bad_labels
from np_torch.statistics.band import Floats
from np_torch.statistics.band_bounds import Counts
from np_torch.statistics.checks import to_numpy

DROPPED_BITS = 12
BINS = 1 << (32 - DROPPED_BITS)
ZERO_BIN = BINS // 2
INFINITY_BITS = 0x7F800000
LOWEST_BIN, HIGHEST_BIN = ZERO_BIN - (INFINITY_BITS >> DROPPED_BITS), ZERO_BIN + (INFINITY_BITS >> DROPPED_BITS)
# Nothing falls below the bin of −∞, so the first slots are free to count bad rows.
NAN_SLOT, BAD_LABEL_SLOT = 0, 1
# Rows whose temporaries fit a CPU's cache.
CHUNK = 1 << 16


def empty_counts() -> Tensor:
    """Return 16 MiB of slots: the bins of the protected class, then those of the other."""
    return torch.zeros(2 * BINS, dtype=torch.int64)


def count_rows(counts: Tensor, scores: Tensor, labels: Tensor, protected_class: int) -> Tensor:
    """Add `(N,)` float32 or float64 scores to `counts` in place, and return their slots. No step waits for a device."""
    slots = scores.new_empty(len(scores), dtype=torch.int32)
    size = CHUNK if scores.is_cpu else max(len(scores), 1)
    for start in range(0, len(scores), size):
        part, part_labels, part_slots = (column[start : start + size] for column in (scores, labels, slots))
        is_other = (part_labels.int() ^ protected_class) & 1
        torch.add(_bins(-part if protected_class else part), is_other, alpha=BINS, out=part_slots)
        counts.scatter_add_(0, part_slots.long(), counts.new_ones(()).expand(len(part)))
    counts[NAN_SLOT] += scores.isnan().count_nonzero()
    counts[BAD_LABEL_SLOT] += (labels == BAD_LABEL).count_nonzero()
    return slots


def _bins(scores: Tensor) -> Tensor:
    single = scores.float()
    bits = single.view(torch.int32)
    sizes, negative = (bits & 0x7FFFFFFF).clamp_(max=INFINITY_BITS), bits >> 31
    keys = (sizes ^ negative) - negative  # ordered like the floats, with −0 equal to 0
    if scores.dtype == torch.float64:
        keys += single < scores
    return ZERO_BIN - (-keys >> DROPPED_BITS)


class BinnedScores:
    """The `Sample` of rounded scores that `counts` describes."""

    def __init__(self, counts: Tensor) -> None:
        self.protected, self.other = counts.view(2, BINS).cumsum(dim=1)
        self.n_protected, self.n_other = int(self.protected[-1]), int(self.other[-1])
        nans, bad = int(counts[NAN_SLOT]), int(counts[BAD_LABEL_SLOT])
        total = self.n_protected + self.n_other - nans - bad
        if nans:
            raise ValueError(f"{nans} of the {total} scores are NaN. Mend the model or its inputs.")
        if bad:
            raise bad_labels(bad, total)

    def bins_of(self, ranks: Counts) -> Tensor:
        bins = torch.searchsorted(self.protected, torch.tensor(ranks, device=self.protected.device))
        return bins.clamp(LOWEST_BIN, HIGHEST_BIN)

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        bins = self.bins_of(ranks)
        offsets = to_numpy(bins) - ZERO_BIN
        sizes = (np.abs(offsets) << DROPPED_BITS).astype(np.int32).view(np.float32)
        return np.copysign(sizes, offsets).astype(np.float64), to_numpy(self.other[bins])

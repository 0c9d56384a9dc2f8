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
INFINITY_OFFSET = 0x7F800000 >> DROPPED_BITS
# No number falls below the bin of −∞, so the first slots are free to count bad rows.
NAN_SLOT, BAD_LABEL_SLOT = 0, 1


def empty_counts() -> Tensor:
    """Return 16 MiB of counts: the bins of the protected class, then those of the other."""
    return torch.zeros(2 * BINS, dtype=torch.int64)


def count_rows(counts: Tensor, scores: Tensor, labels: Tensor, protected_class: int) -> None:
    """Add `(N,)` float32 or float64 scores to `counts` in place, without waiting for the device."""
    scores = -scores if protected_class else scores
    single = scores.float()
    bits = single.view(torch.int32)
    keys = torch.where(bits < 0, -(bits & 0x7FFFFFFF), bits)  # ordered like the floats, with −0 equal to 0
    if scores.dtype == torch.float64:
        keys += single < scores
    slots = ZERO_BIN - (-keys >> DROPPED_BITS)
    slots.add_(labels != protected_class, alpha=BINS)
    slots.masked_fill_(scores.isnan(), NAN_SLOT).masked_fill_(labels == BAD_LABEL, BAD_LABEL_SLOT)
    counts.scatter_add_(0, slots.long(), counts.new_ones(()).expand(len(slots)))


class BinnedScores:
    """The `Sample` of rounded scores that `counts` describes."""

    def __init__(self, counts: Tensor) -> None:
        self.protected, self.other = counts.view(2, BINS).cumsum(dim=1)
        self.n_protected, self.n_other = int(self.protected[-1]), int(self.other[-1])
        total = self.n_protected + self.n_other
        if nans := int(counts[NAN_SLOT]):
            raise ValueError(f"{nans} of the {total} scores are NaN. Mend the model or its inputs.")
        if bad := int(counts[BAD_LABEL_SLOT]):
            raise bad_labels(bad, total)

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        bins = torch.searchsorted(self.protected, torch.tensor(ranks, device=self.protected.device))
        bins = bins.clamp(ZERO_BIN - INFINITY_OFFSET, ZERO_BIN + INFINITY_OFFSET)
        offsets = to_numpy(bins) - ZERO_BIN
        sizes = (np.abs(offsets) << DROPPED_BITS).astype(np.int32).view(np.float32)
        return np.copysign(sizes, offsets).astype(np.float64), to_numpy(self.other[bins])

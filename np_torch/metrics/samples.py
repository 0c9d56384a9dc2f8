"""Check labelled scores on their own device, and find the order statistics that a band needs.

There is a `Sample` for many scores on the host, for scores on an accelerator, and for a stream that is only counted.

Counting uses bins given by the leading 20 bits of a score's float32 form. A score is rounded up to the next float with
11 fraction bits, its bin's edge. Rounding up is an increasing map, and `score > edge` holds exactly when the rounded
score is above the edge. So an edge is a threshold for the raw scores too.
"""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_torch.heads.scores import as_scores, member_scores
from np_torch.statistics.band import Floats
from np_torch.statistics.band_bounds import Counts, Sample, SortedScores
from np_torch.statistics.checks import check_count, check_labels, to_numpy
from np_torch.statistics.threshold import nan_scores_error

# Stands for any label but 0 and 1, until it is time to wait for the device and raise.
BAD_LABEL = 2

# From here on, counting the scores in bins costs less than sorting them all.
MANY_ROWS = 2_000_000

DROPPED_BITS = 12
BINS = 1 << (32 - DROPPED_BITS)
ZERO_BIN = BINS // 2
INFINITY_BITS = 0x7F800000
LOWEST_BIN, HIGHEST_BIN = ZERO_BIN - (INFINITY_BITS >> DROPPED_BITS), ZERO_BIN + (INFINITY_BITS >> DROPPED_BITS)
# Nothing falls below the bin of −∞, so the first slots are free to count bad rows.
NAN_SLOT, BAD_LABEL_SLOT = 0, 1
# So many rows are binned at once, so that the temporaries fit a CPU's cache.
CHUNK = 1 << 16


def check_members(members: object) -> int | None:
    return None if members is None else check_count("members", members, 1)


def check_ignore_index(value: Any) -> int | None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"ignore_index must be a whole number or None; got {value!r}.")
    return None if value is None else int(value)


def as_labelled_scores(
    scores: Any, labels: Any, members: int | None, ignore_index: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return detached `(N, M)` scores, and `(N,)` int8 labels on the same device, without waiting for that device.

    Labels on the host are checked at once. On an accelerator a bad one becomes `BAD_LABEL`, for `check_values`.
    Leaving out the rows whose label is `ignore_index` does wait for the device.
    """
    tensor = as_scores(scores).detach()
    if not tensor.ndim:  # a batch of one row, squeezed
        tensor = tensor.unsqueeze(0)
    if members is None:
        members = tensor.shape[1] if tensor.ndim == 2 and tensor.shape[1] > 2 else 1
    tensor = member_scores(tensor, members)

    if ignore_index is not None:
        labels = (labels if isinstance(labels, Tensor) else torch.tensor(to_numpy(labels), device="cpu")).reshape(-1)
        if len(labels) == len(tensor):
            comparable = labels.float() if labels.element_size() == 1 else labels  # in 8 bits, ignore_index could wrap
            kept = comparable != ignore_index
            tensor, labels = tensor[kept.to(tensor.device)], labels[kept]
    if isinstance(labels, Tensor) and not labels.is_cpu and labels.shape[1:] in ((), (1,)):
        labels = labels.detach().reshape(-1)
        codes = (labels == 1).to(torch.int8).masked_fill((labels != 0) & (labels != 1), BAD_LABEL)
    else:
        codes = torch.from_numpy(check_labels(np.atleast_1d(to_numpy(labels))).astype(np.int8))
    if len(codes) != len(tensor):
        raise ValueError(f"Each row needs a score and a label; got {len(tensor)} scores and {len(codes)} labels.")
    return tensor, codes.to(tensor.device)


def check_values(scores: Tensor, labels: Tensor) -> None:
    """Raise on NaN scores and bad labels. This waits for the device."""
    if len(scores) and scores.max().isnan():
        raise nan_scores_error(to_numpy(scores.isnan().any(dim=1)))
    if count := int((labels == BAD_LABEL).count_nonzero()):
        raise _bad_labels(count, len(labels))


def _bad_labels(count: int, total: int) -> ValueError:
    return ValueError(f"Labels must be 0 or 1; {count} of the {total} are not. Map each row to its true class.")


def member_samples(scores: Tensor, labels: Tensor, protected_class: int) -> list[Sample]:
    """Return the fastest exact `Sample` for each column of the scores that `as_labelled_scores` gave."""
    check_values(scores, labels)
    if not scores.is_cpu:
        return [DeviceScores(column, labels, protected_class) for column in scores.T]
    if len(scores) >= MANY_ROWS:
        return [SiftedScores(column, labels, protected_class) for column in scores.T]
    return [SortedScores(column, labels.numpy(), protected_class) for column in scores.numpy().T]


class SiftedScores:
    """An exact `Sample` of many scores on the host. It sorts only the bins that hold the ranks asked for."""

    def __init__(self, scores: Tensor, labels: Tensor, protected_class: int) -> None:
        self.scores, self.labels, self.protected_class = scores, labels, protected_class
        self.n_other = int(np.count_nonzero(labels.numpy() != protected_class))
        self.n_protected = len(labels) - self.n_other

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        with torch.device("cpu"):
            counts = empty_counts()
        slots = add_to_bins(counts, self.scores, self.labels, self.protected_class).numpy()
        bins = BinnedScores(counts).bins_of(ranks).numpy()
        wanted = np.zeros(BINS, dtype=bool)
        wanted[bins] = True
        rows = np.flatnonzero(np.tile(wanted, 2).take(slots))
        kept = SortedScores(self.scores.numpy()[rows], self.labels.numpy()[rows], self.protected_class)
        skipped_protected, skipped_other = (counts.numpy().reshape(2, BINS) * ~wanted).cumsum(axis=1)[:, bins]
        values, missed = kept.look_up(ranks - skipped_protected)
        return values, missed + skipped_other


class DeviceScores:
    """A `Sample` sorted on its own device. Only thresholds and counts travel to the host."""

    def __init__(self, scores: Tensor, labels: Tensor, protected_class: int) -> None:
        scores, protected = -scores if protected_class else scores, labels == protected_class
        ends = scores.new_tensor([-torch.inf, torch.inf])
        self.protected = torch.cat([ends, scores[protected]]).sort().values
        self.other = scores[~protected].sort().values
        self.n_protected, self.n_other = len(self.protected) - len(ends), len(self.other)

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        values = self.protected[torch.tensor(ranks, device=self.protected.device)]
        return to_numpy(values).astype(np.float64), to_numpy(torch.searchsorted(self.other, values, right=True))


def empty_counts() -> Tensor:
    """Return 16 MiB of zero counts: the bins of the protected class, then those of the other."""
    return torch.zeros(2 * BINS, dtype=torch.int64)


def add_to_bins(counts: Tensor, scores: Tensor, labels: Tensor, protected_class: int) -> Tensor:
    """Add `(N,)` float32 or float64 scores to `counts` in place, and return each one's index there.

    No step waits for a device.
    """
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
    """Return the number of each score's bin. The numbers rise with the scores."""
    single = scores.float()
    bits = single.view(torch.int32)
    sizes, negative = (bits & 0x7FFFFFFF).clamp_(max=INFINITY_BITS), bits >> 31
    keys = (sizes ^ negative) - negative  # ordered like the floats, with −0 equal to 0
    if scores.dtype == torch.float64:
        keys += single < scores
    return ZERO_BIN - (-keys >> DROPPED_BITS)


class BinnedScores:
    """A `Sample` of the scores rounded up to their bins' edges, from the counts alone."""

    def __init__(self, counts: Tensor) -> None:
        self.protected, self.other = counts.view(2, BINS).cumsum(dim=1)
        self.n_protected, self.n_other = int(self.protected[-1]), int(self.other[-1])
        nans, bad = int(counts[NAN_SLOT]), int(counts[BAD_LABEL_SLOT])
        total = self.n_protected + self.n_other - nans - bad
        if nans:
            raise ValueError(f"{nans} of the {total} scores are NaN. Mend the model or its inputs.")
        if bad:
            raise _bad_labels(bad, total)

    def bins_of(self, ranks: Counts) -> Tensor:
        """Return the bin that holds the protected score of each rank."""
        bins = torch.searchsorted(self.protected, torch.tensor(ranks, device=self.protected.device))
        return bins.clamp(LOWEST_BIN, HIGHEST_BIN)

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        bins = self.bins_of(ranks)
        offsets = to_numpy(bins) - ZERO_BIN
        sizes = (np.abs(offsets) << DROPPED_BITS).astype(np.int32).view(np.float32)
        return np.copysign(sizes, offsets).astype(np.float64), to_numpy(self.other[bins])

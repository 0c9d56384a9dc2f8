"""Three ways to the same order statistics: for few scores, for many, and for those on an accelerator."""

import numpy as np
import torch
from torch import Tensor

from np_torch.metrics.bins import BINS, BinnedScores, count_rows, empty_counts
from np_torch.metrics.rows import check_values
from np_torch.statistics.band import Floats
from np_torch.statistics.band_bounds import Counts, Sample, SortedScores
from np_torch.statistics.checks import to_numpy

# From here on, counting the scores in bins costs less than sorting them all.
MANY_ROWS = 2_000_000


def member_samples(scores: Tensor, labels: Tensor, protected_class: int) -> list[Sample]:
    """Return a `Sample` for each column of what `labelled_rows` gave."""
    check_values(scores, labels)
    if not scores.is_cpu:
        return [DeviceScores(column, labels, protected_class) for column in scores.T]
    if len(scores) >= MANY_ROWS:
        return [SiftedScores(column, labels, protected_class) for column in scores.T]
    return [SortedScores(column, labels.numpy(), protected_class) for column in scores.numpy().T]


class SiftedScores:
    """An exact `Sample` on the host that sorts only the bins in which the ranks asked for fall."""

    def __init__(self, scores: Tensor, labels: Tensor, protected_class: int) -> None:
        self.scores, self.labels, self.protected_class = scores, labels, protected_class
        self.n_other = int(np.count_nonzero(labels.numpy() != protected_class))
        self.n_protected = len(labels) - self.n_other

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        with torch.device("cpu"):
            counts = empty_counts()
        slots = count_rows(counts, self.scores, self.labels, self.protected_class).numpy()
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

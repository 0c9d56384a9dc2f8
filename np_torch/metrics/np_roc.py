"""The NP-ROC band of a set of scores."""

from typing import Any

from np_torch.metrics.rows import check_ignore_index, check_members, labelled_rows
from np_torch.metrics.samples import member_samples
from np_torch.statistics.band import NPROCBand
from np_torch.statistics.band_bounds import band_of, check_grid, require_both_classes
from np_torch.statistics.checks import check_probability, check_protected_class


def np_roc(
    scores: Any,
    labels: Any,
    *,
    delta: float = 0.05,
    alphas: Any = None,
    protected_class: int = 0,
    members: int | None = None,
    ignore_index: int | None = None,
) -> NPROCBand:
    """Bound the power of the Neyman-Pearson classifier at each α, from rows that the model did not train on.

    `scores` are `(N,)`, `(N, 1)`, two-class logits `(N, 2)`, or `(N, M)` for M splits, whose bands are averaged. Two
    splits need `members=2`. A higher score means label 1. `alphas` is a list of levels, None for the default grid,
    or "ranks" for every rank. The cost is at most one sort of each class, on the scores' own device.
    Rows whose label is `ignore_index` are left out.

    >>> band = np_roc(range(200), [0] * 100 + [1] * 100, alphas=[0.01, 0.05])
    >>> band.threshold.tolist(), band.lower.round(3).tolist()
    ([inf, 98.0], [0.0, 0.97])
    """
    delta, protected_class = check_probability("delta", delta), check_protected_class(protected_class)
    grid = check_grid(alphas)
    samples = member_samples(
        *labelled_rows(scores, labels, check_members(members), check_ignore_index(ignore_index)), protected_class
    )
    require_both_classes(samples[0], protected_class)
    return band_of(samples, grid, delta, protected_class)

"""Calibrating and deciding, beside the bare operations that they cannot do without."""

from functools import partial

import numpy as np
import torch

from benchmarks.timing import best_times, report
from np_torch import NPHead, holdout_size, min_sample_size, rank_threshold, type1_bound, violation_rate


def heads() -> None:
    scores = torch.randn(10**7, generator=torch.Generator().manual_seed(0))
    rank, new = rank_threshold(len(scores)), scores[: 10**6]
    for protected_class in (0, 1):
        head, name = NPHead(protected_class=protected_class), f"protected_class={protected_class}"
        ours, peer = best_times(partial(head.calibrate, scores), partial(np.partition, scores.numpy(), rank - 1))
        report(f"calibrate 10^7 scores / numpy.partition, {name}", ours / peer, at_most=1.5)
        cut = head.certificate.threshold
        ours, labels, bools = best_times(
            partial(head, new), lambda cut=cut: (new > cut).long(), lambda cut=cut: new > cut, repeats=200
        )
        report(f"decide 10^6 scores / (scores > t).long(), {name}", ours / labels, at_most=1.5)
        report(f"decide 10^6 scores / (scores > t) left as bools, {name}", ours / bools)


def formulas() -> None:
    n, alpha = 3 * 10**9, 1e-4
    rank = rank_threshold(n, alpha)
    jobs = [
        partial(violation_rate, rank, n, alpha),
        partial(rank_threshold, n, alpha),
        partial(min_sample_size, alpha),
        partial(type1_bound, rank, n),
        partial(holdout_size, n, alpha),
    ]
    report("slowest of the five formulas at n = 3·10^9, in ms", 1e3 * max(best_times(*jobs, repeats=20)), at_most=1)


def main() -> None:
    heads()
    formulas()


if __name__ == "__main__":
    main()

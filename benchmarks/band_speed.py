"""Time NP-ROC bands against their peers, and stream 10⁸ scores in flat memory.

pip install --no-deps nproc    # a peer, for this benchmark alone
python -m benchmarks.band_speed
"""

import resource
import sys
import time

import numpy as np
import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_roc

from benchmarks.timing import best_times, report
from np_torch import NPROC, np_roc

BATCH = 10**6


def draw(rows: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    labels = torch.randint(2, (rows,), generator=generator)
    return torch.randn(rows, generator=generator).add_(labels, alpha=2), labels


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def stream(generator: torch.Generator) -> None:
    metric, seconds = NPROC(streaming=True), 0.0
    for batch in range(1, 101):
        scores, labels = draw(BATCH, generator)
        start = time.perf_counter()
        metric.update(scores, labels)
        seconds += time.perf_counter() - start
        if batch == 10:
            early_peak = peak_megabytes()
    growth, band = peak_megabytes() - early_peak, metric.compute()
    print(f"Streamed {band.n_protected + band.n_other:,} scores in {seconds:.2f} s; at α = 0.001, {band.at(0.001)}")
    report("State in MB", sum(state.nbytes for state in metric.metric_state.values()) / 1e6, at_most=32)
    report("Peak memory after 10⁸ scores over that after 10⁷", 1 + growth / early_peak, at_most=1.1)


def against_torchmetrics(generator: torch.Generator) -> None:
    scores, labels = draw(10**7, generator)
    ours, checked, unchecked = best_times(
        lambda: np_roc(scores, labels),
        lambda: binary_roc(scores, labels),
        lambda: binary_roc(scores, labels, validate_args=False),
        repeats=3,
    )
    print(f"10⁷ scores: np_roc {ours:.3f} s, binary_roc {checked:.3f} s")
    report("Times faster than binary_roc", checked / ours, at_least=5)
    report("Times faster than binary_roc(validate_args=False)", unchecked / ours)


def against_nproc(generator: torch.Generator) -> None:
    try:
        from nproc import npc
    except ImportError:
        print("nproc is not installed, so it was not timed: pip install --no-deps nproc")
        return
    scores, labels = draw(20_000, generator)
    by_class = [scores[labels == label].tolist() for label in (0, 1)]
    with np.errstate(all="ignore"):
        (peer,) = best_times(lambda: npc().find_order(*by_class, 0.05, 1), repeats=1)
    ours, by_rank = best_times(lambda: np_roc(scores, labels), lambda: np_roc(scores, labels, alphas="ranks"))
    print(f"2·10⁴ scores: np_roc {ours:.4f} s, at every rank {by_rank:.4f} s, find_order {peer:.1f} s")
    report("Times faster than nproc's find_order", peer / ours, at_least=1000)
    report('Times faster with alphas="ranks"', peer / by_rank)


def main() -> None:
    generator = torch.Generator().manual_seed(0)
    stream(generator)  # first, since the peak of a process's memory never falls
    against_torchmetrics(generator)
    against_nproc(generator)


if __name__ == "__main__":
    main()

"""Time rivals side by side."""

import time
from collections.abc import Callable


def best_times(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each job's least wall time in seconds. The jobs take turns, so that noise hits them alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for place, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[place] = min(best[place], time.perf_counter() - start)
    return best


def report(name: str, ratio: float, *, at_most: float | None = None, at_least: float | None = None) -> None:
    """Print a ratio, and whether it meets its target."""
    verdict = ""
    if at_most is not None:
        verdict = f"  (target at most {at_most:g}: {'met' if ratio <= at_most else 'MISSED'})"
    if at_least is not None:
        verdict = f"  (target at least {at_least:g}: {'met' if ratio >= at_least else 'MISSED'})"
    print(f"{name}: {ratio:,.2f}{verdict}", flush=True)

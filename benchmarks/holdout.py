"""Compare `holdout="auto"` with the paper's half, on models whose type II error is known exactly.

Both classes are Gaussian with unit covariance, and the score is linear with weights from the class means. So a
trained model can be drawn without drawing rows, and a million rows cost no more than 200.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from unittest import mock

import numpy as np
from scipy import special

from np_torch import holdout_size, min_sample_size, rank_threshold
from np_torch.statistics import sizes

DELTA = 0.05
ALPHAS = (0.01, 0.05, 0.1)
PROTECTED_ROWS = (200, 500, 1_000, 3_000, 10_000, 30_000, 100_000, 1_000_000)
OTHER_SHARES = (0.1, 1, 10)  # rows of the other class for each protected row
SCALES = (1.0, 1.5, 2.3, 3.0, 4.0, 5.0, 7.0, 10.0)
DRAWS_TIMES_FEATURES = 200_000

# The distance between the class means, and its share along each feature. A fading signal gives the slow learning
# curve of a flexible model, which still gains from the millionth row.
MODELS = {
    "5 features": (3, np.ones(5)),
    "50 features": (3, np.ones(50)),
    "500 features": (3, np.ones(500)),
    "20,000 features": (3, np.ones(20_000)),
    "fading fast": (3, np.arange(1, 20_001) ** -0.75),
    "fading slowly": (3, np.arange(1, 20_001) ** -0.5),
    "fading slowly, weak": (2, np.arange(1, 20_001) ** -0.4),
}


@cache
def noise(features: int) -> np.ndarray:
    """The same draws serve every holdout size, so that differences between sizes are paired."""
    draws = np.random.default_rng(0).standard_normal((min(DRAWS_TIMES_FEATURES // features, 500), features))
    return np.concatenate([draws, -draws])


@cache
def type2_error(model: str, alpha: float, protected: int, others: int, held_out: int) -> float:
    """Return the mean type II error over training sets and held-out sets."""
    distance, shares = MODELS[model]
    gap = distance * shares / np.linalg.norm(shares)
    variance = 1 / (protected - held_out) + 1 / others
    weights = (gap + np.sqrt(variance) * noise(len(gap))) * gap**2 / (gap**2 + variance)  # best linear shrinkage
    separations = weights @ gap / np.linalg.norm(weights, axis=1)
    rank = rank_threshold(held_out, alpha, DELTA)
    type1_errors = special.betaincinv(held_out - rank + 1, rank, (np.arange(100) + 0.5) / 100)
    return float(special.ndtr(-special.ndtri(type1_errors) - separations[:, None]).mean())


def gaps(size: Callable[[int, float, float], int], protected: int) -> np.ndarray:
    """Return, in points, how much the type II error with `size` exceeds that with half, in each setting."""
    half = (protected + 1) // 2
    differences = []
    for model, alpha, share in product(MODELS, ALPHAS, OTHER_SHARES):
        if half >= min_sample_size(alpha, DELTA):
            setting = (model, alpha, protected, round(share * protected))
            differences.append(type2_error(*setting, size(protected, alpha, DELTA)) - type2_error(*setting, half))
    return 100 * np.array(differences)


def main() -> None:
    print("Type II error of auto minus that of half, in points. Below 0, auto is better.\n")
    print("| Constant | Mean | Best | Worst | Worst from 10,000 rows |\n|---|---|---|---|---|")
    for scale in SCALES:
        with mock.patch.object(sizes, "HOLDOUT_SCALE", scale):
            by_rows = {protected: gaps(holdout_size, protected) for protected in PROTECTED_ROWS}
        every = np.concatenate(list(by_rows.values()))
        large = max(values.max() for protected, values in by_rows.items() if protected >= 10_000)
        print(f"| {scale:g} | {every.mean():+.2f} | {every.min():+.2f} | {every.max():+.2f} | {large:+.2f} |")

    print(f"\nWith the constant in use, {sizes.HOLDOUT_SCALE:g}:\n")
    print("| Protected rows | Held out at α = 0.05 | Mean | Best | Worst |\n|---|---|---|---|---|")
    for protected in PROTECTED_ROWS:
        values = gaps(holdout_size, protected)
        print(
            f"| {protected:,} | {holdout_size(protected, 0.05, DELTA):,} "
            f"| {values.mean():+.2f} | {values.min():+.2f} | {values.max():+.2f} |"
        )


if __name__ == "__main__":
    main()

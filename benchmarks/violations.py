"""How often each way of setting a threshold exceeds α, on simulated logits whose law is known."""

import numpy as np
from scipy import special

from benchmarks.power_rules import DELTA, RULES, Rule

DATA_SETS = 1_000
HELD_OUT = 1_000
OTHERS = 100
ALPHAS = (0.01, 0.05)
DISTANCE = 2.5  # between the means of two unit Gaussians; the scores are their true log-odds
MEAN = DISTANCE**2 / 2


def true_errors(rule: Rule) -> tuple[float, float]:
    """Find where the rule turns to label 1, to within 10⁻⁶, and return its exact type I and type II errors."""
    low, high = -30.0, 30.0
    for _ in range(4):
        grid = np.linspace(low, high, 101)
        place = np.clip((~rule(grid)).sum(), 1, 100)
        low, high = grid[place - 1], grid[place]
    return special.ndtr(-(high + MEAN) / DISTANCE), special.ndtr((high - MEAN) / DISTANCE)


def main() -> None:
    errors: dict[tuple[str, float], list[tuple[float, float]]] = {}
    for seed in range(DATA_SETS):
        rng = np.random.default_rng(seed)
        protected, others = rng.normal(-MEAN, DISTANCE, HELD_OUT), rng.normal(MEAN, DISTANCE, OTHERS)
        for name, make_rule in RULES.items():
            for alpha in ALPHAS:
                errors.setdefault((name, alpha), []).append(true_errors(make_rule(protected, others, alpha, seed)))

    print(f"{DATA_SETS:,} data sets of {HELD_OUT:,} held-out rows; δ = {DELTA}; mean ± standard error\n")
    print("| Threshold |", " | ".join(f"Violations, α = {alpha} | Type II" for alpha in ALPHAS), "|")
    print("|---" * (1 + 2 * len(ALPHAS)) + "|")
    for name in RULES:
        cells = []
        for alpha in ALPHAS:
            type1, type2 = np.array(errors[name, alpha]).T
            for values in (type1 > alpha, type2):
                cells.append(f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(DATA_SETS):.3f}")
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()

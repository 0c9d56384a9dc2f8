"""Simulation 1 (Figure 2): how often naive, cross-validated and NP thresholds let the type I error exceed α."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from examples.paper.common import (
    COLOURS,
    make_figure,
    make_parser,
    naive_rank,
    naive_threshold,
    print_table,
    save_figure,
)
from examples.paper.two_normals import ALPHA, DELTA, Thresholds, oracle_power, power, sample, type1_error, violations
from np_torch import NPHead, holdout_splits, violation_rate

FOLDS = 5


@dataclass
class Rule(Thresholds):
    exact_rates: list[float] = field(default_factory=list)
    """Proposition 1's violation rate for each data set, where the threshold has a fixed rank."""


def cross_validated_threshold(protected_scores: np.ndarray, rng: np.random.Generator) -> float:
    """Return the least threshold whose type I error, averaged over the folds, is at most α."""
    candidates = np.sort(protected_scores)
    folds = np.array_split(rng.permutation(protected_scores), FOLDS)
    errors = np.mean([(fold[:, None] > candidates).mean(axis=0) for fold in folds], axis=0)
    return float(candidates[errors.round(12) <= ALPHA][0])


def simulate(data_sets: int, seed: int) -> list[Rule]:
    rng = np.random.default_rng(seed)
    naive, folded = Rule("Naive", "about half"), Rule("5-fold cross-validation", "about half")
    umbrella = Rule("NP", "at most 5%")
    for _ in range(data_sets):
        x, y = sample(rng)
        protected = x[y == 0]
        naive.thresholds.append(naive_threshold(protected, ALPHA))
        naive.exact_rates.append(violation_rate(naive_rank(len(protected), ALPHA), len(protected), ALPHA))
        folded.thresholds.append(cross_validated_threshold(protected, rng))
        (split,) = holdout_splits(y, ALPHA, DELTA, holdout=0.5, seed=int(rng.integers(2**31)))
        certificate = NPHead(ALPHA, DELTA).calibrate(x[split.holdout]).certificate
        umbrella.thresholds.append(certificate.threshold)
        umbrella.exact_rates.append(certificate.violation_rate)
    return [naive, folded, umbrella]


def draw(rules: list[Rule]) -> Figure:
    figure, panels = make_figure(1, len(rules))
    grid = np.linspace(0, 0.1, 400)
    for panel, rule, colour in zip(panels, rules, COLOURS, strict=False):
        panel.plot(grid, oracle_power(grid), color="black", linewidth=1, label="Oracle ROC curve")
        panel.plot(type1_error(rule.thresholds), power(rule.thresholds), "x", color=colour, label="One data set")
        panel.axvline(ALPHA, color="0.3", linestyle="--", linewidth=1, label=f"α = {ALPHA}")
        title = f"{rule.name}: {violations(rule.thresholds).mean():.1%} above α"
        panel.set(title=title, xlabel="Type I error", ylabel="1 − type II error", xlim=(0, 0.1), ylim=(0, 1))
        panel.legend(loc="lower right")
    return figure


def main(argv: list[str] | None = None) -> list[Rule]:
    args = make_parser(__doc__, "figure_2.png").parse_args(argv)
    data_sets = 300 if args.quick else 1000
    rules = simulate(data_sets, args.seed)
    rows = [
        [
            rule.name,
            f"{type1_error(rule.thresholds).mean():.2%}",
            f"{1 - power(rule.thresholds).mean():.2%}",
            f"{violations(rule.thresholds).mean():.1%}",
            f"{np.mean(rule.exact_rates):.1%}" if rule.exact_rates else "",
            rule.published,
        ]
        for rule in rules
    ]
    header = ["Threshold", "Type I", "Type II", "Violations", "By Proposition 1", "Paper"]
    print_table(f"Simulation 1: {data_sets} data sets, α = {ALPHA}, δ = {DELTA}", header, rows)
    save_figure(draw(rules), args.figure)
    return rules


if __name__ == "__main__":
    main()

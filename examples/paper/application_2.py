"""The protocol of real data application 2 (Table S2, Figure S2): default, naive and NP cut-offs over repeated splits.

Give any CSV file of numeric predictors and a two-valued label. Without one, scikit-learn's breast cancer data is used,
and the malignant tumours are protected.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_breast_cancer

from examples.paper.common import (
    make_figure,
    make_parser,
    naive_rank,
    naive_threshold,
    print_bands,
    print_table,
    read_table,
    repeats,
    save_figure,
)
from examples.paper.methods import NAMES, fit_band, fit_members, fit_scorer
from np_torch import Certificate, plot_bands

ALPHA = DELTA = 0.1
TRAINING_SHARE = 0.75
METHODS = ("lasso", "forest", "bayes")

# Table S2, on the neuroblastoma data: type I error, violations and type II error, in percent.
PUBLISHED = {
    ("lasso", "default"): (9.35, 42, 3.75),
    ("lasso", "naive"): (20.53, 94, 1.25),
    ("lasso", "NP"): (4.48, 7, 6.47),
    ("forest", "default"): (12.45, 66, 5.72),
    ("forest", "naive"): (53.15, 100, 0.34),
    ("forest", "NP"): (5.09, 11, 12.88),
    ("bayes", "default"): (10.61, 54, 14.43),
    ("bayes", "naive"): (10.90, 57, 18.32),
    ("bayes", "NP"): (1.87, 4, 76.27),
}


def chance_of_test_violation(certificate: Certificate, test_rows: int) -> float:
    """Return how often untied scores show an error above α on this many test rows.

    The true error of rank k is Beta(n − k + 1, k), and a small test set adds binomial noise, so this can exceed δ.
    """
    n, rank = certificate.n, certificate.rank
    return float(stats.betabinom.sf(test_rows - naive_rank(test_rows, ALPHA), test_rows, n - rank + 1, rank))


def evaluate_split(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> list[dict[str, object]]:
    """Return the test errors of each method under each cut-off."""
    train, test = np.split(rng.permutation(len(y)), [math.ceil(TRAINING_SHARE * len(y))])
    seed, protected = int(rng.integers(2**31)), y[test] == 0
    rows = []
    for method in METHODS:
        fitted = fit_members(method, x[train], y[train], alpha=ALPHA, delta=DELTA, members=1, seed=seed)
        head = fitted.head(1)
        score = fit_scorer(method, x[train], y[train], seed)
        test_scores = score(x[test])
        decisions = {
            "default": test_scores > 0,
            "naive": test_scores > naive_threshold(score(x[train[y[train] == 0]]), ALPHA),
            "NP": head(fitted.score(x[test])).numpy(),
        }
        for cutoff, labels in decisions.items():
            errors = {"type1": labels[protected].mean(), "type2": 1 - labels[~protected].mean()}
            expected = chance_of_test_violation(head.certificate, protected.sum()) if cutoff == "NP" else np.nan
            rows.append({"method": method, "cutoff": cutoff, **errors, "expected": expected})
    return rows


def print_errors(results: pd.DataFrame, splits: int) -> None:
    rows = []
    for (method, cutoff), runs in results.groupby(["method", "cutoff"], sort=False):
        type1, type2 = (f"{100 * errors.mean():.2f} ({100 * errors.sem():.2f})" for errors in (runs.type1, runs.type2))
        violations = f"{100 * np.mean(runs.type1 > ALPHA):.0f}"
        expected = f"{100 * runs.expected.mean():.0f}" if cutoff == "NP" else ""
        published = "{:.2f}, {}, {:.2f}".format(*PUBLISHED[method, cutoff])
        rows.append([NAMES[method], cutoff, type1, violations, expected, type2, published])
    header = ["Method", "Cut-off", "Type I", "Violations", "Expected", "Type II", "Paper (neuroblastoma)"]
    print_table(f"Test errors over {splits} splits, α = {ALPHA}, δ = {DELTA}; mean (se) in percent", header, rows)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = make_parser(__doc__, "figure_s2.png")
    parser.add_argument("table", type=Path, nargs="?")
    parser.add_argument("--label", help="the column of labels")
    parser.add_argument("--protected", help="the label whose error is bounded, as the file spells it")
    parser.add_argument("--drop", nargs="+", default=[], help="columns that are not predictors")
    parser.add_argument("--splits", type=repeats, help="default: 300")
    args = parser.parse_args(argv)
    if len({value is None for value in (args.table, args.label, args.protected)}) > 1 or (args.drop and not args.table):
        parser.error("give a table, --label and --protected together, or none of them and no --drop")
    splits, band_splits = args.splits or (3 if args.quick else 300), 1 if args.quick else 11

    rng = np.random.default_rng(args.seed)
    try:
        if args.table:
            x, y = read_table(args.table, args.label, args.protected, args.drop)
        else:
            x, y = load_breast_cancer(return_X_y=True)
        print(f"{len(y)} rows, {np.sum(y == 0)} protected, {x.shape[1]} predictors\n")
        results = pd.DataFrame([row for _ in range(splits) for row in evaluate_split(x, y, rng)])
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print_errors(results, splits)

    bands = {NAMES[name]: fit_band(name, x, y, delta=DELTA, splits=band_splits, seed=args.seed) for name in METHODS}
    print_bands(bands, alphas=(0.05, ALPHA), type2=0.1)
    figure, panels = make_figure(1, 2)
    first, *rivals = bands
    for panel, rival in zip(panels, rivals, strict=True):
        plot_bands({name: bands[name] for name in (first, rival)}, ax=panel, alpha=ALPHA)
        panel.set_xlim(0, 0.4)
    save_figure(figure, args.figure)
    return results


if __name__ == "__main__":
    main()

"""Simulation S2: the errors of majority votes over M splits, beside the paper's.

The full run takes about 20 minutes on one core. A data set depends only on the seed, its model and its number, so
methods can be run one at a time.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from examples.paper.common import make_parser, print_table, repeats
from examples.paper.methods import NAMES, fit_members
from examples.paper.populations import POPULATIONS

ALPHA = DELTA = 0.05
ROWS = 1000
MEMBERS = (1, 5, 9, 11, 15)
POINTS = 4096
DATA_SETS = {"logistic": 1000, "lda": 1000, "bayes": 1000, "svm": 100, "forest": 50, "adaboost": 60, "network": 50}
QUICK_DATA_SETS = dict.fromkeys(DATA_SETS, 2) | {"logistic": 25, "lda": 25, "bayes": 25}
QUICK_MEMBERS = (1, 5)

# Only these two are the same estimator in R and scikit-learn and have a target, in percentage points.
TOLERANCES = {"type1": 0.2, "type2": 1.0}
HELD_TO_TOLERANCES = ("logistic", "lda")


def simulate(method: str, model: str, data_sets: int, sizes: tuple[int, ...], seed: int) -> np.ndarray:
    """Return errors of shape `(data set, ensemble size, quadrature, error type)`."""
    population = POPULATIONS[model]
    errors = np.empty((data_sets, len(sizes), 2, 2))
    for index in range(data_sets):
        rng = np.random.default_rng([seed, list(POPULATIONS).index(model), index])
        x, y = population.sample(ROWS, rng)
        fitted = fit_members(method, x, y, alpha=ALPHA, delta=DELTA, members=max(sizes), seed=int(rng.integers(2**31)))
        # Two independent quadratures: their mean is the estimate, and their difference shows its noise.
        quadratures = [population.quadrature(POINTS, rng) for _ in range(2)]
        scores = fitted.score(np.concatenate([quadrature.points for quadrature in quadratures]))
        for place, members in enumerate(sizes):
            decisions = fitted.head(members)(scores[:, :members]).numpy().reshape(2, POINTS)
            errors[index, place] = [each.errors(part) for each, part in zip(quadratures, decisions, strict=True)]
    return errors


def summarise(method: str, errors_by_model: Mapping[str, np.ndarray], sizes: tuple[int, ...]) -> pd.DataFrame:
    """Return percentages for each model and M. The paper's columns end in `_paper`."""
    rows = []
    for model, errors in errors_by_model.items():
        for members, pairs in zip(sizes, errors.swapaxes(0, 1), strict=True):
            type1, type2 = pairs.mean(axis=1).T
            shares = {
                "type1": type1.mean(),
                "type1_sd": type1.std(ddof=1),
                "violations": np.mean(type1 > ALPHA),
                "type2": type2.mean(),
                "type2_sd": type2.std(ddof=1),
                "noise": np.sqrt(np.mean((pairs[:, 0, 0] - type1) ** 2)),
            }
            setting = {"method": method, "model": model, "members": members, "data_sets": len(errors)}
            rows.append(setting | {name: 100 * share for name, share in shares.items()})
    published = pd.read_csv(Path(__file__).with_name("published_s2.csv"), comment="#")
    return pd.DataFrame(rows).merge(published, "left", ["method", "model", "members"], suffixes=("", "_paper"))


def print_method(table: pd.DataFrame) -> None:
    def cells(row: pd.Series, suffix: str) -> list[str]:
        if np.isnan(row[f"type1{suffix}"]):
            return ["", "", ""]
        type1, type2 = (f"{row[error + suffix]:.2f} ({row[f'{error}_sd{suffix}']:.2f})" for error in TOLERANCES)
        return [type1, f"{row[f'violations{suffix}']:.1f}", type2]

    rows = [
        [row.model, row.members, *np.ravel([cells(row, ""), cells(row, "_paper")], order="F")]
        for _, row in table.iterrows()
    ]
    title = f"{NAMES[table.method[0]]}: {table.data_sets[0]} data sets for each model; mean (sd) in percent"
    print_table(title, ["Model", "M", "Type I", "Paper", "Violations", "Paper", "Type II", "Paper"], rows)


def verdicts(table: pd.DataFrame) -> dict[str, str]:
    """Judge one method's rows against the paper's means and against δ."""
    method, data_sets = table.method.iloc[0], table.data_sets.iloc[0]
    cells = {"Method": NAMES[method], "Data sets": str(data_sets)}
    for (error, tolerance), name in zip(TOLERANCES.items(), ("Type I gap", "Type II gap"), strict=True):
        gap = max(table[error] - table[f"{error}_paper"], key=abs)
        cells[name] = "" if np.isnan(gap) else f"{gap:+.2f}"
        if method in HELD_TO_TOLERANCES:
            cells[name] += f", {'within' if abs(gap) <= tolerance else 'MISSES'} {tolerance:g}"
    worst, limit = table.violations.max(), 100 * stats.binom.isf(0.025, data_sets, DELTA) / data_sets
    cells["Most violations"] = f"{worst:.1f}, {'within' if round(worst - limit, 9) <= 0 else 'MISSES'} {limit:.1f}"
    cells["Integration noise"] = f"{table.noise.max():.2f}"
    return cells


def print_verdicts(tables: list[pd.DataFrame]) -> None:
    rows = [verdicts(table) for table in tables]
    title = (
        "The largest gaps from the paper, in points; violations against the 97.5% quantile of a true rate of δ;\n"
        "and the standard error of one classifier's type I error"
    )
    print_table(title, list(rows[0]), [row.values() for row in rows])


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = make_parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=[*DATA_SETS, "large_forest"], default=list(DATA_SETS))
    parser.add_argument("--members", nargs="+", type=int, choices=MEMBERS, help="default: all")
    parser.add_argument("--data-sets", type=repeats, help=f"for each model; default: {DATA_SETS}")
    args = parser.parse_args(argv)
    counts, sizes = (QUICK_DATA_SETS, QUICK_MEMBERS) if args.quick else (DATA_SETS, MEMBERS)
    sizes = tuple(args.members or sizes)
    tables = []
    for method in args.methods:
        data_sets = args.data_sets or counts[method.removeprefix("large_")]
        errors = {model: simulate(method, model, data_sets, sizes, args.seed) for model in POPULATIONS}
        tables.append(summarise(method, errors, sizes))
        print_method(tables[-1])
    print_verdicts(tables)
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    main()

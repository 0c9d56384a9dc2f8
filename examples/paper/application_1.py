"""Real data application 1 (Figure 4): NP-ROC bands and cross-validated ROC curves on the Early Warning data.

The CSV file needs the column mkl.start.1 and numeric predictors. The columns country, sftgcode and year are left out.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.model_selection import StratifiedKFold

from examples.paper.common import COLOURS, make_figure, make_parser, print_bands, print_table, read_table, save_figure
from examples.paper.methods import NAMES, fit_band, fit_scorer
from np_torch import NPROCBand, plot_bands

DELTA = 0.1
DRAWN = ("large_forest", "lasso", "svm", "network")
METHODS = (*DRAWN, "untied_forest")
LABEL, ONSET = "mkl.start.1", "1"
IDENTIFIERS = ("country", "sftgcode", "year")

Folds = list[tuple[np.ndarray, np.ndarray]]


def cross_validate(method: str, x: np.ndarray, y: np.ndarray, folds: int, seed: int) -> Folds:
    """Return the scores and labels of each fold."""
    splits = StratifiedKFold(folds, shuffle=True, random_state=seed).split(x, y)
    return [(fit_scorer(method, x[train], y[train], seed)(x[test]), y[test]) for train, test in splits]


def draw(bands: dict[str, NPROCBand], folds: dict[str, Folds]) -> Figure:
    figure, panels = make_figure(2, 3)
    plot_bands(bands, ax=panels[0])
    panels[0].set_title("NP-ROC bands")
    grid = np.linspace(0, 1, 500)
    for name, colour in zip(bands, COLOURS, strict=True):
        powers = [np.interp(grid, *roc_curve(labels, scores)[:2]) for scores, labels in folds[name]]
        panels[1].plot(grid, np.mean(powers, axis=0), color=colour, label=name)
    panels[1].set(title="Cross-validated ROC", xlabel="Observed type I error", ylabel="Observed power")
    panels[1].axis((0, 1, 0, 1.01))
    panels[1].legend(loc="lower right")
    for panel, name in zip(panels[2:], bands, strict=True):
        plot_bands({name: bands[name]}, ax=panel, roc_cv=folds[name])
        panel.set_title(name)
    return figure


def main(argv: list[str] | None = None) -> dict[str, NPROCBand]:
    parser = make_parser(__doc__, "figure_4.png")
    parser.add_argument("table", type=Path)
    args = parser.parse_args(argv)
    splits, fold_count = (1, 2) if args.quick else (11, 5)
    try:
        header = pd.read_csv(args.table, nrows=0).columns
        x, y = read_table(args.table, LABEL, ONSET, [name for name in IDENTIFIERS if name in header])
        print(f"{len(y)} rows, {np.sum(y == 0)} onsets, {x.shape[1]} predictors; {splits} splits, δ = {DELTA}\n")
        bands = {NAMES[name]: fit_band(name, x, y, delta=DELTA, splits=splits, seed=args.seed) for name in METHODS}
    except (OSError, ValueError) as error:
        parser.error(str(error))

    print_bands(bands, alphas=(0.1, 0.2, 0.3), type2=0.4)
    folds = {NAMES[method]: cross_validate(method, x, y, fold_count, args.seed) for method in METHODS}
    rows = [
        [
            name,
            "{:.2f} to {:.2f}".format(*band.areas()),
            f"{np.mean([roc_auc_score(labels, scores) for scores, labels in folds[name]]):.2f}",
        ]
        for name, band in bands.items()
    ]
    print_table("Areas under the curves", ["Method", "Band", f"{fold_count}-fold ROC"], rows)
    save_figure(draw({NAMES[name]: bands[NAMES[name]] for name in DRAWN}, folds), args.figure)
    return bands


if __name__ == "__main__":
    main()

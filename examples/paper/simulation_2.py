"""Simulation 2 (Figure 3): how a band is drawn, and two bands that cross."""

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from examples.paper.common import make_figure, make_parser, print_bands, save_figure
from examples.paper.methods import fit_band
from np_torch import NPROCBand, np_roc, plot_bands

DELTA = 0.1
ROWS = 1000
# The standard deviation of each predictor in class 1. The 6 of the paper's N(1, 6) is read as a variance.
SPREADS = {"LDA on X1": 1.0, "LDA on X2": 6**0.5}


def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    y = rng.binomial(1, 0.5, ROWS)
    return np.column_stack([rng.normal(y, np.where(y, spread, 1)) for spread in SPREADS.values()]), y


def draw_construction(panel: Axes, scores: np.ndarray, labels: np.ndarray) -> None:
    """Show the segment of every rank, and the steps that join their ends."""
    band = np_roc(scores, labels, delta=DELTA, alphas="ranks")
    plot_bands({f"{band.n_protected} protected rows": band}, ax=panel)
    panel.vlines(band.alpha, band.lower, band.upper, color="black", linestyle="--", linewidth=0.8)
    panel.set_title("A: one segment for each rank")


def main(argv: list[str] | None = None) -> dict[str, NPROCBand]:
    args = make_parser(__doc__, "figure_3.png").parse_args(argv)
    splits = 3 if args.quick else 11
    x, y = sample(np.random.default_rng(args.seed))
    bands = {
        name: fit_band("lda", x[:, [column]], y, delta=DELTA, splits=splits, seed=args.seed)
        for column, name in enumerate(SPREADS)
    }
    print(f"Simulation 2: {ROWS} rows, {splits} splits, δ = {DELTA}\n")
    print_bands(bands, alphas=(0.02, 0.05, 0.2, 0.5), type2=0.5)

    figure, (construction, comparison) = make_figure(1, 2)
    draw_construction(construction, x[:30, 0], y[:30])
    plot_bands(bands, ax=comparison)
    grid = np.linspace(0, 1, 400)
    for spread in SPREADS.values():
        comparison.plot(grid, stats.norm.sf(stats.norm.isf(grid), 1, spread), color="black", linewidth=0.7)
    comparison.set_title("B: two methods; oracle curves in black")
    save_figure(figure, args.figure)
    return bands


if __name__ == "__main__":
    main()

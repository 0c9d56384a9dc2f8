"""Simulation S1 (Figure S1): a threshold read from an empirical ROC curve, and one from an NP-ROC lower curve."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from examples.paper.common import COLOURS, make_figure, make_parser, print_table, save_figure
from examples.paper.two_normals import ALPHA, DELTA, Thresholds, oracle_power, power, sample, type1_error, violations
from np_torch import holdout_splits, np_roc

CURVES_DRAWN = 100


@dataclass
class Choices(Thresholds):
    """What one way of choosing gave for each data set."""

    test_errors: list[float] = field(default_factory=list)
    powers_shown: list[float] = field(default_factory=list)
    curves: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def add(self, threshold: float, test_error: float, shown: float, curve: tuple[np.ndarray, np.ndarray]) -> None:
        self.thresholds.append(threshold)
        self.test_errors.append(test_error)
        self.powers_shown.append(shown)
        self.curves.append(curve)

    @property
    def overstated(self) -> np.ndarray:
        """Whether the curve showed more power than the chosen classifier has."""
        return self.powers_shown > power(self.thresholds)

    def cells(self) -> list[str]:
        on_test, true = np.mean(np.array(self.test_errors) > ALPHA), violations(self.thresholds).mean()
        overstated, above_oracle = self.overstated.mean(), np.mean(self.powers_shown > oracle_power(ALPHA))
        return [self.name, f"{on_test:.1%}", f"{true:.1%}", self.published, f"{overstated:.1%}", f"{above_oracle:.1%}"]


def share_above(scores: np.ndarray, thresholds: np.ndarray | float) -> np.ndarray:
    return (len(scores) - np.searchsorted(np.sort(scores), thresholds, side="right")) / len(scores)


def simulate(data_sets: int, seed: int) -> list[Choices]:
    rng = np.random.default_rng(seed)
    # Several thresholds share the chosen test error, and the paper does not say which of them it takes.
    top, bottom = Choices("ROC, top of the step", "about 30%"), Choices("ROC, foot of the step", "about 30%")
    lower_curve = Choices("NP-ROC lower curve", "under 5%")
    for _ in range(data_sets):
        (x, y), (test_x, test_y) = sample(rng), sample(rng)
        candidates = np.sort(x)
        errors, powers = (share_above(test_x[test_y == label], candidates) for label in (0, 1))
        step = np.flatnonzero(errors == errors[errors <= ALPHA].max())
        for choices, place in ((top, step[0]), (bottom, step[-1])):
            choices.add(candidates[place], errors[place], powers[place], (errors, powers))

        (split,) = holdout_splits(y, ALPHA, DELTA, holdout=0.5, band_holdout=0.5, seed=int(rng.integers(2**31)))
        held = np.concatenate([split.holdout, split.band])
        band = np_roc(x[held], y[held], delta=DELTA)
        lower, _, threshold = band.at(ALPHA)
        lower_curve.add(threshold, share_above(test_x[test_y == 0], threshold), lower, (band.alpha, band.lower))
    return [top, bottom, lower_curve]


def draw(roc: Choices, lower_curve: Choices) -> Figure:
    figure, panels = make_figure(2, 2)
    grid, bins = np.linspace(0, 0.3, 300), np.linspace(0, 0.1, 41) + 1e-9  # α itself falls left of the line
    for column, (choices, across) in enumerate([(roc, "Type I error on the test set"), (lower_curve, "α")]):
        curves, histogram = panels[column], panels[2 + column]
        for curve in choices.curves[:CURVES_DRAWN]:
            curves.plot(*curve, color=COLOURS[0], alpha=0.15, linewidth=0.7)
        curves.plot(grid, oracle_power(grid), color="black", label="Oracle ROC curve")
        curves.set(title=choices.name, xlabel=across, ylabel="1 − type II error", xlim=(0, 0.3), ylim=(0, 1))
        curves.legend(loc="lower right")
        histogram.hist(choices.test_errors, bins, color="0.75", label="On the test set")
        histogram.hist(type1_error(choices.thresholds), bins, histtype="step", color=COLOURS[1], lw=2, label="True")
        title = f"True error above α: {violations(choices.thresholds).mean():.1%}"
        histogram.set(title=title, xlabel="Type I error of the chosen classifier", ylabel="Data sets")
        histogram.legend(loc="upper right")
    for panel in panels:
        panel.axvline(ALPHA, color="0.3", linestyle="--", linewidth=1)
    return figure


def main(argv: list[str] | None = None) -> list[Choices]:
    args = make_parser(__doc__, "figure_s1.png").parse_args(argv)
    data_sets = 120 if args.quick else 1000
    results = simulate(data_sets, args.seed)
    rows = map(Choices.cells, results)
    header = ["Chosen from", "Test error > α", "True error > α", "Paper", "Power overstated", "Above the oracle curve"]
    print_table(f"Simulation S1: {data_sets} data sets, α = {ALPHA}, δ = {DELTA}", header, rows)
    save_figure(draw(results[0], results[-1]), args.figure)
    return results


if __name__ == "__main__":
    main()

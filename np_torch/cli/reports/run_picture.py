"""A fit's picture: each class's scores about the threshold and, where the rows support one, the NP-ROC band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from np_torch.cli.reports.outcomes import Outcomes
from np_torch.metrics.np_roc import np_roc
from np_torch.metrics.plots import COLOURS, plot_bands
from np_torch.statistics.band import NPROCBand
from np_torch.statistics.band_bounds import default_alphas
from np_torch.statistics.ranks import min_sample_size, percent

RIGHT, WRONG = COLOURS[:2]
BARS, LONGEST_NAME = 40, 20
ARROW = {"arrowstyle": "-", "color": WRONG}
# matplotlib would read a label's "$" as mathematics.
TEXT: dict[str, Any] = {"parse_math": False, "fontsize": "medium"}


def draw_run(outcomes: Outcomes, held_out_band: NPROCBand | None) -> Figure:
    """Draw rows of two classes. A band of the held-out rows is that of the saved model, and so comes first."""
    (bound,), band = outcomes.head.task, held_out_band or _band_of(outcomes)
    figure = Figure(figsize=(6.4 if band is None else 11, 4.6), layout="constrained")
    grid = figure.add_gridspec(2, 1 if band is None else 2, width_ratios=None if band is None else (4, 3))
    top, names = figure.add_subplot(grid[0, 0]), _names(outcomes)
    _draw_scores([top, figure.add_subplot(grid[1, 0], sharex=top)], outcomes, names)
    if band is not None:
        rows = outcomes.rows if held_out_band is None else "held-out rows"
        kind = "Approximate NP-ROC band" if held_out_band is None and len(outcomes.runs) > 1 else "NP-ROC band"
        ax = figure.add_subplot(grid[:, 1])
        plot_bands({"Bounds on the power": band}, ax=ax, alpha=bound.alpha, log_alpha=bound.alpha < 0.01)
        ax.set_title(f"{kind} of the {rows}", **TEXT)
        ax.set_xlim(right=min(1, max(6 * bound.alpha, 0.1)))
        protected, other = (names[label] for label in outcomes.head.certificate.order)
        ax.set_xlabel(f"α: the share of {protected}\nrows that may be wrong", **TEXT)
        ax.set_ylabel(f"Power: the share of {other}\nrows that are right", **TEXT)
        _mark_measured(ax, outcomes)
    return figure


def _mark_measured(ax: Axes, outcomes: Outcomes) -> None:
    """The band is of thresholds set on all these rows, which may have more power than the one that was tested."""
    (bound,), labels = outcomes.head.task, outcomes.labels
    if (others := ~bound.rows(labels)).any():
        power = float((outcomes.decisions == labels)[others].mean())
        point = bound.alpha, power
        ax.plot(*point, "D", color=WRONG, markeredgecolor="white", markersize=8, zorder=5, clip_on=False)
        offset = 50, -50 if power > 0.5 else 50
        ax.annotate("as tested", point, offset, textcoords="offset points", color=WRONG, arrowprops=ARROW)


def _band_of(outcomes: Outcomes) -> NPROCBand | None:
    head, labels = outcomes.head, outcomes.labels
    (bound,) = head.task
    if not min_sample_size(bound.alpha, head.delta) <= bound.rows(labels).sum() < len(labels):
        return None
    # A band knows nothing of subgroups, and would promise more power than their shared threshold has.
    if head.certificate.subgroups or np.isnan(gaps := outcomes.gaps).any():
        return None
    alphas = default_alphas(bound.alpha)
    return np_roc(gaps, labels, delta=head.delta, alphas=alphas, protected_class=bound.protected_class)


def _draw_scores(axes: list[Axes], outcomes: Outcomes, names: list[str]) -> None:
    head, labels, gaps = outcomes.head, outcomes.labels, outcomes.gaps
    is_wrong, has_one_cutoff = outcomes.decisions != labels, len(outcomes.runs) == head.members == 1
    cutoff = head.certificate.cutoffs[0] if has_one_cutoff and np.isfinite(head.certificate.cutoffs[0]) else 0.0
    edges = _edges(gaps)
    # A score on the cutoff, or NaN, stays in the protected class.
    nudge = (edges[1] - edges[0]) / 2 * (1 if head.protected[0] else -1)
    shown = cutoff + np.where(np.isnan(gaps) | (gaps == 0), nudge, gaps).clip(edges[0], edges[-1])
    for ax, label in zip(axes, head.certificate.order, strict=True):
        own, alpha = labels == label, head.bounds.get(label)
        ax.hist(shown[own & ~is_wrong], list(cutoff + edges), color=RIGHT, alpha=0.55)
        ax.hist(shown[own & is_wrong], list(cutoff + edges), color=WRONG)
        ax.axvline(cutoff, color="black", linewidth=1.2)
        errors, rows = int(is_wrong[own].sum()), int(own.sum())
        title = f"{names[label]}: {errors:,} of {rows:,} wrong" + (f" ({errors / rows:.1%})" if rows else "")
        ax.set_title(title + ("" if alpha is None else f"; the bound is {percent(alpha)}"), loc="left", **TEXT)
        ax.set_ylabel("Rows")
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].tick_params(labelbottom=False)
    keys = [Patch(color=RIGHT, alpha=0.55), Patch(color=WRONG), Line2D([], [], color="black", linewidth=1.2)]
    axes[0].legend(keys, ["right", "wrong", "threshold"], loc="best", fontsize="small")
    score = "Score" if has_one_cutoff else "Score minus threshold"
    sides = f"labelled {names[0]} left of the line, {names[1]} right of it"
    axes[1].set_xlabel(f"{score}, for the {outcomes.rows}:\n{sides}", **TEXT)


def _edges(gaps: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the bars' edges, one of them at 0. The outermost bars also take the far tails."""
    finite = gaps[np.isfinite(gaps)]
    low, high = np.quantile(finite, [0.005, 0.995]) if len(finite) else (0, 0)
    low, high = min(low, 0), max(high, 0)
    width = (high - low) / BARS or 1.0
    return width * np.arange(np.floor(low / width) - 1, np.ceil(high / width) + 2)


def _names(outcomes: Outcomes) -> list[str]:
    """Return the user's names for the classes, unless one is too long or has letters that the font lacks."""
    letters = get_font(findfont(FontProperties())).get_charmap()
    if all(len(name) <= LONGEST_NAME and {*map(ord, repr(name))} <= letters.keys() for name in outcomes.names):
        return [repr(name) for name in outcomes.names]
    return ["protected" if label in outcomes.head.protected else "unprotected" for label in (0, 1)]

"""Draw a fit's picture: each class's scores around the thresholds, and what other values of α would give."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from np_torch.heads.triage import NPTriageHead
from np_torch.metrics.np_roc import np_roc
from np_torch.metrics.plots import COLOURS, plot_bands, plot_triage
from np_torch.reports.outcomes import Outcomes
from np_torch.statistics.band import NPROCBand
from np_torch.statistics.band_bounds import default_alphas
from np_torch.statistics.ranks import min_sample_size, percent
from np_torch.statistics.triage import REVIEW

RIGHT, WRONG = COLOURS[:2]
FOR_REVIEW, ZONE = "0.55", "0.92"
BARS, LONGEST_NAME = 40, 20
OTHER_ALPHAS = (0.01, 0.02, 0.05, 0.1, 0.2)
ARROW = {"arrowstyle": "-", "color": WRONG}
# matplotlib would read a label's "$" as mathematics.
TEXT: dict[str, Any] = {"parse_math": False, "fontsize": "medium"}


class ScoreAxis(NamedTuple):
    """The horizontal axis that the two histograms share."""

    shown: NDArray[np.float64]
    """Where each row is drawn."""
    edges: NDArray[np.float64]
    cutoffs: tuple[float, ...]
    title: str


def draw_run(outcomes: Outcomes, held_out_band: NPROCBand | None) -> Figure:
    """Draw the picture for two classes. A `held_out_band` is preferred, since it describes the saved model."""
    is_triage = isinstance(outcomes.head, NPTriageHead)
    band = None if is_triage else held_out_band or _band_of(outcomes)
    is_wide = _may_show_other_alphas(outcomes) if is_triage else band is not None
    figure = Figure(figsize=(11 if is_wide else 6.4, 4.6), layout="constrained")
    grid = figure.add_gridspec(2, 2 if is_wide else 1, width_ratios=(4, 3) if is_wide else None)
    top, names = figure.add_subplot(grid[0, 0]), _names(outcomes)
    axis = _zone_axis(outcomes, names) if is_triage else _threshold_axis(outcomes, names)
    _draw_scores([top, figure.add_subplot(grid[1, 0], sharex=top)], outcomes, names, axis)
    if is_triage and is_wide:
        _draw_other_alphas(figure.add_subplot(grid[:, 1]), outcomes, names)
    if band is not None:
        _draw_band(figure.add_subplot(grid[:, 1]), band, outcomes, names, is_held_out=held_out_band is not None)
    return figure


def _draw_band(ax: Axes, band: NPROCBand, outcomes: Outcomes, names: list[str], *, is_held_out: bool) -> None:
    (bound,) = outcomes.head.task
    rows = "held-out rows" if is_held_out else outcomes.rows
    kind = "NP-ROC band" if is_held_out or len(outcomes.runs) == 1 else "Approximate NP-ROC band"
    plot_bands({"Bounds on the power": band}, ax=ax, alpha=bound.alpha, log_alpha=bound.alpha < 0.01)
    ax.set_title(f"{kind} of the {rows}", **TEXT)
    ax.set_xlim(right=min(1, max(6 * bound.alpha, 0.1)))
    protected, other = (names[label] for label in outcomes.head.certificate.order)
    ax.set_xlabel(f"α: the share of {protected}\nrows that may be wrong", **TEXT)
    ax.set_ylabel(f"Power: the share of {other}\nrows that are right", **TEXT)
    _mark_measured(ax, outcomes)


def _mark_measured(ax: Axes, outcomes: Outcomes) -> None:
    """Mark the tested rule's power. The band is for thresholds set on all these rows, which may have more."""
    (bound,), labels = outcomes.head.task, outcomes.labels
    if (others := ~bound.rows(labels)).any():
        power = float((outcomes.decisions == labels)[others].mean())
        point = bound.alpha, power
        ax.plot(*point, "D", color=WRONG, markeredgecolor="white", markersize=8, zorder=5, clip_on=False)
        offset = 50, -50 if power > 0.5 else 50
        ax.annotate("as tested", point, offset, textcoords="offset points", color=WRONG, arrowprops=ARROW)


def _band_of(outcomes: Outcomes) -> NPROCBand | None:
    """Return the NP-ROC band of the rows, or None if they cannot support one."""
    head, labels = outcomes.head, outcomes.labels
    (bound,) = head.task
    if not min_sample_size(bound.alpha, head.delta) <= bound.rows(labels).sum() < len(labels):
        return None
    # A band knows nothing of subgroups, and would promise more power than their shared threshold has.
    if head.certificate.subgroups or np.isnan(gaps := outcomes.gaps).any():
        return None
    alphas = default_alphas(bound.alpha)
    return np_roc(gaps, labels, delta=head.delta, alphas=alphas, protected_class=bound.protected_class)


def _may_show_other_alphas(outcomes: Outcomes) -> bool:
    """Return whether the rows may guide the choice of α.

    Cross-validated rows may not, since they include the rows that set the saved model's threshold.
    """
    has_both = len(np.unique(outcomes.labels)) == 2
    return len(outcomes.runs) == 1 and has_both and not np.isnan(outcomes.scores).any()


def _draw_other_alphas(ax: Axes, outcomes: Outcomes, names: list[str]) -> None:
    head, bounds = outcomes.head, outcomes.head.certificate.bounds
    alphas, held_out = sorted({*OTHER_ALPHAS, *head.bounds.values()}), [bound.n for bound in bounds]
    plot_triage(outcomes.scores, outcomes.labels, alphas=alphas, delta=head.delta, held_out=held_out, ax=ax)
    column, row = (alphas.index(bound.alpha) for bound in bounds)
    ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, edgecolor=WRONG, linewidth=2, clip_on=False))
    ax.set_title(f"The share for review to expect at other bounds,\nfrom the {outcomes.rows}", **TEXT)
    ax.set_xlabel(f"α of {names[0]}", **TEXT)
    ax.set_ylabel(f"α of {names[1]}", **TEXT)


def _threshold_axis(outcomes: Outcomes, names: list[str]) -> ScoreAxis:
    head, gaps = outcomes.head, outcomes.gaps
    has_one_cutoff = len(outcomes.runs) == head.members == 1
    cutoff = head.certificate.cutoffs[0] if has_one_cutoff and np.isfinite(head.certificate.cutoffs[0]) else 0.0
    edges = _edges(gaps)
    # A score on the cutoff, or NaN, stays in the protected class.
    nudge = (edges[1] - edges[0]) / 2 * (1 if head.protected[0] else -1)
    shown = np.where(np.isnan(gaps) | (gaps == 0), nudge, gaps).clip(edges[0], edges[-1])
    score = "Score" if has_one_cutoff else "Score minus threshold"
    sides = f"labelled {names[0]} left of the line, {names[1]} right of it"
    return ScoreAxis(cutoff + shown, cutoff + edges, (cutoff,), f"{score}, for the {outcomes.rows}:\n{sides}")


def _zone_axis(outcomes: Outcomes, names: list[str]) -> ScoreAxis:
    places, width = _align_zones(outcomes)
    lower = outcomes.head.certificate.cutoffs[0]
    is_as_scored = len(outcomes.runs) == 1 and np.isfinite(lower)
    start, edges = lower if is_as_scored else 0.0, _edges(places, width)
    inside = np.nan_to_num(places, nan=width / 2).clip(width / 1000, width - width / 1000)
    shown = np.where(outcomes.decisions == REVIEW, inside, places.clip(edges[0], edges[-1]))
    score = "Score" if is_as_scored else "Score, with the runs' zones aligned"
    sides = f"labelled {names[0]} left of the zone, {names[1]} right of it"
    return ScoreAxis(
        start + shown, start + edges, (start, start + width), f"{score}, for the {outcomes.rows}:\n{sides}"
    )


def _align_zones(outcomes: Outcomes) -> tuple[NDArray[np.float64], float]:
    """Return the scores, moved so that all runs share one review zone that starts at 0, and that zone's width."""
    finite = outcomes.scores[np.isfinite(outcomes.scores)]
    least, most = (finite.min(), finite.max()) if len(finite) else (0, 0)
    zones = [np.nan_to_num(run.head.certificate.cutoffs, neginf=least, posinf=most) for run in outcomes.runs]
    width = float(np.mean([max(upper - lower, 0) for lower, upper in zones]))
    places = []
    for run, (lower, upper) in zip(outcomes.runs, zones, strict=True):
        scores = run.score_columns[:, 0]
        inside = np.interp(scores, [lower, upper], [0, width])
        places.append(inside + (scores - lower).clip(max=0) + (scores - upper).clip(min=0))
    return np.concatenate(places), width


def _draw_scores(axes: list[Axes], outcomes: Outcomes, names: list[str], axis: ScoreAxis) -> None:
    head, labels, has_zone = outcomes.head, outcomes.labels, len(axis.cutoffs) == 2
    is_right, is_reviewed = outcomes.decisions == labels, outcomes.decisions == REVIEW
    is_wrong = ~is_right & ~is_reviewed
    for ax, label in zip(axes, head.certificate.order, strict=True):
        own, alpha = labels == label, head.bounds.get(label)
        ax.hist(axis.shown[own & is_right], list(axis.edges), color=RIGHT, alpha=0.55)
        ax.hist(axis.shown[own & is_wrong], list(axis.edges), color=WRONG)
        errors, reviewed, rows = int(is_wrong[own].sum()), int(is_reviewed[own].sum()), int(own.sum())
        title = f"{names[label]}: {errors:,} of {rows:,} wrong" + (f" ({errors / rows:.1%})" if rows else "")
        title += "" if alpha is None else f"; the bound is {percent(alpha)}"
        if has_zone:
            ax.hist(axis.shown[own & is_reviewed], list(axis.edges), color=FOR_REVIEW)
            ax.axvspan(axis.cutoffs[0], axis.cutoffs[1], color=ZONE, zorder=0)
            title += f"\n{reviewed:,} for review" + (f" ({reviewed / rows:.1%})" if rows else "")
        for cutoff in axis.cutoffs:
            ax.axvline(cutoff, color="black", linewidth=1.2)
        ax.set_title(title, loc="left", **TEXT)
        ax.set_ylabel("Rows")
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].tick_params(labelbottom=False)
    keys: dict[str, Any] = {"right": Patch(color=RIGHT, alpha=0.55), "wrong": Patch(color=WRONG)}
    if has_zone:
        keys["for review"] = Patch(color=FOR_REVIEW)
    keys["threshold"] = Line2D([], [], color="black", linewidth=1.2)
    axes[0].legend(keys.values(), keys.keys(), loc="best", fontsize="small")
    axes[1].set_xlabel(axis.title, **TEXT)


def _edges(gaps: NDArray[np.float64], zone: float = 0.0) -> NDArray[np.float64]:
    """Return the bars' edges, one of them at 0 and one at `zone`. The outermost bars also take the far tails."""
    finite = gaps[np.isfinite(gaps)]
    low, high = np.quantile(finite, [0.005, 0.995]) if len(finite) else (0, 0)
    low, high = min(low, 0), max(high, zone)
    width = (high - low) / BARS or 1.0
    left, right = np.arange(np.floor(low / width) - 1, 0), np.arange(np.ceil((high - zone) / width) + 2)
    inside = np.linspace(0, zone, max(round(zone / width), 1) if zone else 0, endpoint=False)
    return np.concatenate([width * left, inside, zone + width * right])


def _names(outcomes: Outcomes) -> list[str]:
    """Return the user's names for the classes, unless one is too long or has letters that the font lacks."""
    letters = get_font(findfont(FontProperties())).get_charmap()
    if all(len(name) <= LONGEST_NAME and {*map(ord, repr(name))} <= letters.keys() for name in outcomes.names):
        return [repr(name) for name in outcomes.names]
    if isinstance(outcomes.head, NPTriageHead):
        return ["class 0", "class 1"]
    return ["protected" if label in outcomes.head.protected else "unprotected" for label in (0, 1)]

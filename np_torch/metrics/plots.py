"""Draw bands, and the share of rows that triage leaves for review.

Importing this module imports neither matplotlib nor torch.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from np_torch.statistics.band import NPROCBand, dominance_ranges
from np_torch.statistics.band_bounds import SortedScores, average_roc, default_alphas, require_both_classes
from np_torch.statistics.checks import check_alphas, check_count, check_probability, to_numpy
from np_torch.statistics.ranks import min_sample_size, percent, too_few_rows_error
from np_torch.statistics.triage import review_shares

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Okabe and Ito's colours for colour-blind readers. Dashes tell the bands apart a second time.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ((), (5, 1.5), (5, 1.5, 1, 1.5), (2, 1), (9, 2), (5, 1.5, 1, 1.5, 1, 1.5))
HATCHES = ("", "////", "xxxx", "....", "\\\\\\\\", "||||")
BAR_HEIGHT = 0.035

Folds = Iterable[tuple[Any, Any]]
Legend = list[tuple["Artist | tuple[Artist, ...]", str]]

TRIAGE_ALPHAS = (0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.15, 0.2)


def plot_bands(
    bands: NPROCBand | Iterable[NPROCBand] | Mapping[str, NPROCBand],
    *,
    ax: "Axes | None" = None,
    alpha: float | None = None,
    log_alpha: bool = False,
    dominance: bool = True,
    roc_cv: Folds | Mapping[str, Folds] | None = None,
) -> "Axes":
    """Draw NP-ROC bands with matplotlib.

    Args:
        bands: One band, a list of them, or a dict of them by the names for the legend.
        ax: The axes to draw on; by default a new figure's.
        alpha: A chosen level to mark.
        log_alpha: Whether the axis of α is logarithmic.
        dominance: Whether a bar under several bands shows where each lies wholly above all the others.
        roc_cv: Cross-validation folds whose vertically averaged ROC curve is drawn too. That curve bounds nothing.
            Each fold is a pair `(scores, labels)`. Give a list of folds for one band, or a dict of such lists under
            the bands' names.

    Returns:
        The axes.

    Raises:
        ImportError: If it needs a new figure, and matplotlib is not installed.
        TooFewRowsError: If a fold of `roc_cv` lacks a class.
        TypeError, ValueError: If an argument has the wrong type or value, or if `dominance` is to compare bands that
            differ in `delta` or `protected_class`.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> from np_torch import np_roc, plot_bands
        >>> band = np_roc([*range(100), *range(80, 180)], [0] * 100 + [1] * 100)
        >>> plot_bands({"mine": band}, alpha=0.05, ax=Figure().subplots())
        <Axes: ...>
    """
    named = _name_bands(bands)
    alpha = None if alpha is None else check_probability("alpha", alpha)
    ranges_by_name = _dominance_by_name(named) if dominance and len(named) > 1 else {}
    curves = _roc_curves(named, roc_cv)
    ax = _new_axes() if ax is None else ax

    legend: Legend = []
    for place, (name, band) in enumerate(named.items()):
        colour, dashes = style(place)
        legend.append((_draw_band(ax, band, colour, dashes), name))
        if name in curves:
            (line,) = ax.plot(default_alphas(), curves[name], color=colour, linestyle=(0, (0.1, 1.8)), linewidth=2.2)
            line.set_dash_capstyle("round")
            legend.append((line, f"{name}: cross-validated ROC"))
        if alpha is not None:
            ax.plot([alpha] * 2, band.at(alpha)[:2], "o", color=colour, markersize=5, markeredgecolor="white", zorder=4)
    bottom = _draw_dominance(ax, ranges_by_name, legend)
    if alpha is not None:
        legend.append((ax.axvline(alpha, color="0.25", linewidth=0.9), f"α = {alpha:g}"))
    _draw_frame(ax, list(named.values()), bottom, alpha, log_alpha)
    handles, labels = zip(*legend, strict=True)
    _draw_legend(ax, handles, labels, log_alpha, -bottom / (1 - bottom))
    return ax


def plot_triage(
    scores: Any,
    labels: Any,
    *,
    alphas: Sequence[float] = TRIAGE_ALPHAS,
    delta: float = 0.05,
    held_out: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the share of all rows that triage would leave for review, for each pair of α.

    Choose on validation rows. Choosing by the held-out rows' scores would void the guarantee.

    Args:
        scores: `(N,)` or `(N, 1)` scores, or two-class logits `(N, 2)`.
        labels: `(N,)` true labels, 0 or 1, in the shares that will be met in use.
        alphas: The levels to try, for each class.
        delta: The chance that one bound fails.
        held_out: How many rows of class 0 and of class 1 will calibrate; by default as many as are given. Fewer
            widen the zone.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Raises:
        ImportError: If it needs a new figure, and matplotlib is not installed.
        TooFewRowsError: If the held-out rows are too few even for the largest of `alphas`.
        TypeError, ValueError: If an argument has the wrong type, shape or value, a score is NaN, or a class has no
            rows.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> from np_torch import plot_triage
        >>> scores, labels = [*range(100), *range(80, 180)], [0] * 100 + [1] * 100
        >>> ax = plot_triage(scores, labels, alphas=[0.05], ax=Figure().subplots())
        >>> ax.texts[0].get_text()
        '18%'
    """
    levels, delta = sorted(set(check_alphas(alphas, "level to try"))), check_probability("delta", delta)
    scores, true = _as_arrays(scores, labels)
    counts = np.bincount(true, minlength=2).tolist()
    if not all(counts):
        raise ValueError(f"plot_triage needs rows of both classes; got {counts[0]} of class 0 and {counts[1]} of 1.")
    if held_out is not None and np.shape(held_out) != (2,):
        raise ValueError(f"held_out must be two counts, of class 0 and of class 1; got {held_out!r}.")
    sizes = counts if held_out is None else [check_count("Each of held_out", size, 1) for size in held_out]
    if min(sizes) < min_sample_size(levels[-1], delta):
        raise too_few_rows_error(min(sizes), levels[-1], delta, "rows of each class")

    shares = review_shares(scores, true, [levels, levels], delta, sizes)
    ax = _new_axes() if ax is None else ax
    _draw_cells(ax, shares.T)
    names = [percent(level) for level in levels]
    ax.set_xticks(range(len(levels)), names)
    ax.set_yticks(range(len(levels)), names)
    ax.set_xlabel("α of class 0: the share that may be labelled 1")
    ax.set_ylabel("α of class 1: the share that may be labelled 0")
    title = f"Rows left for review, with {sizes[0]:,} and {sizes[1]:,} held out (δ = {delta:g})"
    ax.set_title(title, fontsize="medium")
    return ax


def style(place: int) -> tuple[str, tuple[float, ...]]:
    """Return the colour and dash pattern of the band at `place`."""
    return COLOURS[place % len(COLOURS)], DASHES[place % len(DASHES)]


def least_shown_alpha(bands: Iterable[NPROCBand], alpha: float | None) -> float:
    """Return where a logarithmic axis of α starts: a little left of where the first band rises above 0."""
    first = min(band.alpha[band.lower > 0].min(initial=band.alpha.max()) for band in bands)
    return float(min(first, alpha or 1, 0.1) / 2)


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib, which is optional: pip install matplotlib") from error
    return pyplot.subplots(figsize=(6.4, 4.8), layout="constrained")[1]


def _name_bands(bands: Any) -> dict[str, NPROCBand]:
    if isinstance(bands, Mapping):
        named = {str(name): band for name, band in bands.items()}
    else:
        listed = list(bands) if isinstance(bands, Iterable) else [bands]
        named = {f"Band {place}" if len(listed) > 1 else "NP-ROC band": band for place, band in enumerate(listed, 1)}
    if not named:
        raise ValueError("plot_bands needs at least one band; got none.")
    for band in named.values():
        if not isinstance(band, NPROCBand):
            raise TypeError(f"plot_bands draws NPROCBand objects, as np_roc returns; got {type(band).__name__}.")
    return named


def _dominance_by_name(named: Mapping[str, NPROCBand]) -> dict[str, list[tuple[float, float]]]:
    try:
        return dict(zip(named, dominance_ranges(list(named.values())), strict=True))
    except ValueError as error:
        raise ValueError(f"{error} To draw them without comparing, set dominance=False.") from error


def _roc_curves(named: Mapping[str, NPROCBand], roc_cv: Folds | Mapping[str, Folds] | None) -> dict[str, Any]:
    if roc_cv is None:
        return {}
    if not isinstance(roc_cv, Mapping):
        if len(named) > 1:
            raise ValueError(f"With several bands, roc_cv must be a dict of folds under their names, {list(named)}.")
        roc_cv = dict.fromkeys(named, roc_cv)
    curves = {}
    for key, folds in roc_cv.items():
        if (name := str(key)) not in named:
            raise ValueError(f"roc_cv names {name!r}, but the bands are {list(named)}.")
        samples = [_sort_fold(fold, named[name].protected_class) for fold in folds]
        if not samples:
            raise ValueError(f"roc_cv needs at least one (scores, labels) fold for {name!r}; got none.")
        curves[name] = average_roc(samples, default_alphas())
    return curves


def _sort_fold(fold: Any, protected_class: int) -> SortedScores:
    if not isinstance(fold, tuple | list) or len(fold) != 2:
        raise ValueError("Each fold of roc_cv must be a pair (scores, labels). For one fold, pass [(scores, labels)].")
    sample = SortedScores(*_as_arrays(*fold), protected_class)
    require_both_classes(sample, protected_class)
    return sample


def _as_arrays(scores: Any, labels: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Check one model's scores and their labels, and return both as `(N,)` arrays."""
    from np_torch.metrics.samples import as_labelled_scores, check_values  # the command line draws without torch

    scores, labels = as_labelled_scores(scores, labels, members=1)
    check_values(scores, labels)
    return to_numpy(scores)[:, 0], to_numpy(labels)


def _draw_band(ax: "Axes", band: NPROCBand, colour: str, dashes: tuple[float, ...]) -> tuple["Artist", ...]:
    edges, lower, upper = band.steps()
    lower, upper = np.append(lower, lower[-1]), np.append(upper, upper[-1])
    fill = ax.fill_between(edges, lower, upper, step="post", color=colour, alpha=0.2, linewidth=0)
    linestyle = (0, dashes) if dashes else "solid"
    lines = [
        ax.plot(edges, curve, drawstyle="steps-post", color=colour, linestyle=linestyle, linewidth=width)[0]
        for curve, width in ((lower, 1.5), (upper, 0.9))
    ]
    return fill, lines[0]


def _draw_dominance(ax: "Axes", ranges_by_name: Mapping[str, list[tuple[float, float]]], legend: Legend) -> float:
    """Draw a row of bars under the axis for each band that is best somewhere. Return the lowest height used."""
    bottom = -0.01
    for place, (name, ranges) in enumerate(ranges_by_name.items()):
        if ranges:
            colour, hatch = style(place)[0], HATCHES[place % len(HATCHES)]
            bottom -= BAR_HEIGHT
            spans, row = [(first, last - first) for first, last in ranges], (bottom, 0.75 * BAR_HEIGHT)
            # The outline keeps a range of one α visible.
            bars = ax.broken_barh(spans, row, color=colour, linewidth=0.8)
            marks = ax.broken_barh(spans, row, facecolor="none", edgecolor="white", linewidth=0, hatch=hatch)
            legend.append(((bars, marks), f"{name} is better"))
    return bottom - 0.01


def _draw_frame(ax: "Axes", bands: list[NPROCBand], bottom: float, alpha: float | None, log_alpha: bool) -> None:
    if log_alpha:
        ax.set_xscale("log")
        ax.set_xlim(least_shown_alpha(bands, alpha), 1)
    else:
        ax.set_xlim(0, 1)
    ax.set_ylim(bottom, 1.01)
    ax.set_yticks(np.linspace(0, 1, 6))
    deltas = ", ".join(f"{delta:g}" for delta in dict.fromkeys(band.delta for band in bands))
    ax.set_xlabel(f"α, the bound on the type I error (δ = {deltas})")
    ax.set_ylabel("Power, 1 − type II error")
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def _draw_legend(ax: "Axes", handles: Any, labels: Any, log_alpha: bool, floor: float) -> None:
    location: Literal["best", "lower right"] = "best" if log_alpha else "lower right"
    # The labels are set afterwards: matplotlib hides those that start with "_", and reads "$" as mathematics.
    box = ax.legend(handles, [""] * len(labels), loc=location, bbox_to_anchor=(0, floor, 1, 1 - floor), handlelength=3)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False, fontsize="small")


def _draw_cells(ax: "Axes", shares: Any) -> None:
    darkest = max(float(np.nanmax(shares)), 0.01)
    ax.set_facecolor("0.92")
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=darkest, origin="lower", aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        if np.isnan(share):
            ax.text(column, row, "too few\nrows", ha="center", va="center", color="0.4", fontsize="x-small")
        else:
            text = f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"
            ax.text(column, row, text, ha="center", va="center", color="white" if share > 0.6 * darkest else "black")

"""Arguments, tables and figures shared by the scripts."""

import argparse
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from np_torch import NPROCBand

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")  # as plot_bands uses them


def make_parser(description: str | None, figure: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of seconds, too small to compare with the paper")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    if figure:
        parser.add_argument("--figure", type=figure_path, default=figure, help="default: %(default)s")
    return parser


def figure_path(text: str) -> Path:
    """Refuse a path that cannot be written before the run, not after it."""
    path = Path(text)
    if path.suffix not in (".png", ".pdf", ".svg") or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"needs a .png, .pdf or .svg file in a folder that exists; got {text}")
    return path


def repeats(text: str) -> int:
    if int(text) < 2:
        raise argparse.ArgumentTypeError(f"a spread needs at least 2 runs; got {text}")
    return int(text)


def read_table(path: Path, label: str, protected: str, drop: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read a CSV file of numbers. As in the paper, the protected rows become class 0 and the others class 1."""
    table = pd.read_csv(path, dtype={label: str})
    if absent := [name for name in (label, *drop) if name not in table]:
        raise ValueError(f"{path} has no column {absent[0]!r}. Its header starts {list(table.columns[:8])}.")
    values = table[label].unique().tolist()
    if len(values) != 2 or protected not in values or table[label].isna().any():
        raise ValueError(f"Column {label!r} must hold {protected!r} and one other value; it holds {values[:8]}.")
    features = table.drop(columns=[label, *drop])
    x = features.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if unusable := features.columns[~np.isfinite(x).all(axis=0)].tolist():
        raise ValueError(f"Predictors need a number in every row; {unusable[:8]} lack some. Fill or drop them.")
    return x, (table[label] != protected).to_numpy(dtype=np.int64)


def naive_rank(n: int, alpha: float) -> int:
    """Return the lowest rank that leaves at most a share `alpha` of n scores above it."""
    return n - math.floor(round(alpha * n, 9))


def naive_threshold(protected_scores: np.ndarray, alpha: float) -> float:
    """Return the least threshold whose type I error on these very scores is at most `alpha`."""
    return float(np.sort(protected_scores)[naive_rank(len(protected_scores), alpha) - 1])


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table with aligned columns."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    print(title, "", *lines, "", sep="\n", flush=True)


def print_bands(bands: Mapping[str, NPROCBand], alphas: Sequence[float], type2: float) -> None:
    """Print each band's power at `alphas`, the least α that keeps the type II error at `type2`, and who beats whom."""
    header = [*(f"Power at α = {alpha:g}" for alpha in alphas), f"Least α for type II ≤ {type2:g}"]
    rows = [
        [name, *("{:.2f} to {:.2f}".format(*band.at(alpha)) for alpha in alphas), band.least_alpha(type2) or "none"]
        for name, band in bands.items()
    ]
    print_table("NP-ROC bands", ["Method", *header], rows)
    leads = [
        [name, rival, ", ".join(f"{first:g} to {last:g}" for first, last in ranges)]
        for name, band in bands.items()
        for rival in bands
        if (ranges := band.dominates(bands[rival]))
    ]
    print_table("Where one band lies wholly above another", ["Better", "Worse", "α"], leads)


def make_figure(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """Return a figure and a flat array of its panels."""
    figure = Figure(figsize=(4.6 * columns, 3.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save_figure(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=80)
    print(f"Wrote {path}")

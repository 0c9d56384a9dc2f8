"""What a fit leaves in its folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from np_torch.cli.output import whole_file
from np_torch.metrics.np_roc import np_roc
from np_torch.metrics.plots import plot_bands
from np_torch.modules.head import NPHead
from np_torch.statistics.band import NPROCBand

MODEL, CERTIFICATE, REPORT, BAND = "model.ckpt", "certificate.json", "report.txt", "band.png"


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def band_of(head: NPHead, scores: Any, labels: Any) -> NPROCBand:
    return np_roc(scores, labels, delta=head.delta, protected_class=head.protected_class, members=head.members)


def draw_band(path: Path, band: NPROCBand, rows: str, head: NPHead, names: Sequence[str]) -> None:
    """Draw a band, and say which `rows` it is from."""
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    ax = plot_bands({rows: band}, ax=figure.subplots(), alpha=head.alpha, log_alpha=head.alpha < 0.01)
    title = f"NP-ROC band of the {rows}, protecting {names[head.protected_class]!r}"
    if not band.at(head.alpha)[0]:
        title += f"\nOn their own, these rows give no lower bound at α = {head.alpha:g}"
    ax.set_title(title, parse_math=False, fontsize="medium")
    with whole_file(path) as scratch:
        figure.savefig(scratch, dpi=150)

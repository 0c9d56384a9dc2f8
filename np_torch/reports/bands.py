"""Compare the NP-ROC bands of several models: as text, as JSON, or as an HTML page that works offline."""

import base64
import hashlib
import json
import math
from dataclasses import dataclass
from importlib.resources import files
from string import Template
from typing import Any

from np_torch.metrics.plots import least_shown_alpha, style
from np_torch.statistics.band import NPROCBand, dominance_ranges
from np_torch.statistics.ranks import min_sample_size, percent, round_up

FORMAT_VERSION = 1
CAUTION = "The bounds hold at one alpha at a time. If you choose alpha or a model from them, calibrate on other rows."


@dataclass(frozen=True, eq=False)
class Comparison:
    """The bands of several models on one grid of α, with the user's names for the models and classes."""

    bands: dict[str, NPROCBand]
    protected: str
    other: str
    alpha: float
    type2: float | None

    @property
    def first(self) -> NPROCBand:
        return next(iter(self.bands.values()))

    @property
    def place(self) -> int:
        """The position of `alpha` in the grid."""
        return int(self.first.alpha.searchsorted(self.alpha))

    def dominance(self, name: str) -> dict[str, list[tuple[float, float]]]:
        """Return the α ranges where a model is better than each of its rivals."""
        return {rival: self.bands[name].dominates(band) for rival, band in self.bands.items() if rival != name}

    def headings(self) -> list[str]:
        rows = [f"{name!r} rows" for name in (self.protected, self.other)]
        return ["Model", "Type II at least", "Type II at most", f"Label {self.other!r} if", *rows]

    def cells(self, band: NPROCBand) -> list[list[str]]:
        """Return, for each α of the grid, the two type II bounds, rounded outwards, and the rule."""
        side = "<" if band.protected_class else ">"
        rows = []
        for alpha, lower, upper, threshold in zip(band.alpha, band.lower, band.upper, band.threshold, strict=True):
            rule = f"score {side} {float(threshold)!r}"
            if math.isinf(threshold) and band.n_protected < (needed := min_sample_size(alpha, band.delta)):
                rule = f"never: needs {needed:,} protected rows"
            rows.append([percent(abs(round_up(upper - 1))), percent(round_up(1 - lower)), rule])
        return rows

    def findings(self) -> list[str]:
        """Return the sentences that do not depend on the α chosen."""
        lines = [
            f"{name} is better than {rival} for alpha in {', '.join(map(_span, ranges))}."
            for name in self.bands
            for rival, ranges in self.dominance(name).items()
            if ranges
        ]
        if len(self.bands) > 1 and not lines:
            lines.append("No model is shown to be better: at no alpha does one band lie wholly above another.")
        if self.type2 is not None:
            for name, band in self.bands.items():
                least = band.least_alpha(self.type2)
                answer = "at no alpha" if least is None else f"from alpha = {least:.12g} on"
                lines.append(f"{name} has a type II error of at most {percent(self.type2)} {answer}.")
        return lines

    def describe(self) -> str:
        chance, table = percent(1 - self.first.delta), [self.headings()]
        for name, band in self.bands.items():
            table.append([name, *self.cells(band)[self.place], f"{band.n_protected:,}", f"{band.n_other:,}"])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join(
            [
                f"With probability at least {chance}, each rule labels at most {percent(self.alpha)} of "
                f"{self.protected!r} rows as {self.other!r}.",
                f"Its type II error is the share of {self.other!r} rows that it misses; "
                f"each bound holds with probability at least {chance}.",
                "",
                *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table),
                "",
                *self.findings(),
                CAUTION,
            ]
        )

    def to_dict(self) -> dict[str, Any]:
        models = []
        for name, band in self.bands.items():
            stored = band.to_dict()
            models.append(
                {
                    "name": name,
                    "threshold": stored["threshold"][self.place],
                    "type2_lower": 1 - stored["upper"][self.place],
                    "type2_upper": 1 - stored["lower"][self.place],
                    "dominates": self.dominance(name),
                    "least_alpha": None if self.type2 is None else band.least_alpha(self.type2),
                    "band": stored,
                }
            )
        settings = {"alpha": self.alpha, "delta": self.first.delta, "type2": self.type2}
        return {
            "format": FORMAT_VERSION,
            **settings,
            "protected": self.protected,
            "other": self.other,
            "models": models,
        }


def _span(ends: tuple[float, float]) -> str:
    return " to ".join(f"{alpha:.12g}" for alpha in dict.fromkeys(ends))


def render_page(comparison: Comparison, *, log_alpha: bool) -> str:
    """Return an HTML page on which a reader moves α. It holds its data, style and script, and loads nothing.

    The user's text enters only as JSON, which the script shows through `textContent`.
    """
    leads = dominance_ranges(list(comparison.bands.values())) if len(comparison.bands) > 1 else [[]]
    models = [
        {
            "name": name,
            "style": style(place),
            "rows": [f"{band.n_protected:,}", f"{band.n_other:,}"],
            "lower": band.lower.round(5).tolist(),  # for drawing only
            "upper": band.upper.round(5).tolist(),
            "cells": comparison.cells(band),
            "leads": leads[place],
        }
        for place, (name, band) in enumerate(comparison.bands.items())
    ]
    data = {
        "alphas": comparison.first.alpha.tolist(),
        "start": comparison.place,
        "logAlpha": log_alpha,
        "logStart": least_shown_alpha(comparison.bands.values(), comparison.alpha),
        "words": {
            "protected": repr(comparison.protected),
            "other": repr(comparison.other),
            "chance": percent(1 - comparison.first.delta),
            "caution": CAUTION,
        },
        "headings": comparison.headings(),
        "findings": comparison.findings(),
        "models": models,
    }
    css, script = _read("band_page.css"), _read("band_page.js")
    return Template(_read("band_page.html")).substitute(
        # Without a "<", no text can end the element that holds it.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        css=css,
        css_hash=_digest(css),
        script=script,
        script_hash=_digest(script),
    )


def _read(name: str) -> str:
    return files("np_torch.reports").joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()

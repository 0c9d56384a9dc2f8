"""One HTML file on which a reader moves α. It holds its own data, style and script, and loads nothing."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template

from np_torch.cli.reports.bands import CAUTION, Comparison
from np_torch.metrics.plots import least_shown_alpha, style
from np_torch.statistics.band import dominance_ranges
from np_torch.statistics.ranks import percent


def render_page(comparison: Comparison, *, log_alpha: bool) -> str:
    """Return the page. The user's text enters only as JSON, which the script shows through `textContent`."""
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
    return files("np_torch.cli.reports").joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()

"""The parts of a printed certificate."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from np_torch.statistics.ranks import percent, round_up

if TYPE_CHECKING:
    from np_torch.statistics.certificate import Certificate


def table_of_bounds(bounds: Sequence["Certificate"]) -> list[str]:
    """Return aligned lines, one for each label or subgroup."""
    rows = [
        ["label" if bounds[0].subgroup is None else "subgroup", "α", "held out", "rank", "cutoff", "violation rate"]
    ]
    for each in bounds:
        name, rate = repr(each.label if each.subgroup is None else each.subgroup), round_up(each.violation_rate)
        rows.append([name, percent(each.alpha), f"{each.n:,}", f"{each.rank:,}", f"{each.cutoffs[0]:.6g}", f"{rate:g}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]


def promise_of(certificate: "Certificate") -> str:
    return (
        f"with probability at least {percent(1 - certificate.delta)}, "
        f"at most {percent(certificate.alpha)} of class {certificate.protected_class} rows"
    )


def evidence_of(certificate: "Certificate") -> str:
    rows = "out-of-fold scores; nominal" if certificate.cross_fitted else "held-out rows;"
    return (
        f"{'randomised rank' if certificate.randomized else 'rank'} {certificate.rank} of {certificate.n} "
        f"{rows} violation rate {round_up(certificate.violation_rate):g}"
    )


def conditions_of(certificate: "Certificate") -> dict[str, str]:
    unnamed = "this scorer" if certificate.scoring else "these weights"
    weights = f"weights {certificate.weights}" if certificate.weights else unnamed
    rows = f"new rows drawn like the held-out ones, scored by {weights} in {certificate.precision}"
    lines = {"Meant for" if certificate.warnings or certificate.cross_fitted else "Holds for": rows}
    if certificate.scoring:
        lines["Scored by"] = f"{certificate.scoring}, on {certificate.device}"
    if certificate.grouped:
        lines["Groups"] = "whole groups were held out; the rate is that of one random row from each new group"
    lines |= {f"Warning {number}": text for number, text in enumerate(certificate.warnings, 1)}
    return lines | {f"Not checked {number}": text for number, text in enumerate(certificate.unchecked, 1)}


def render(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(["Neyman-Pearson certificate", *(f"  {key + ':':<{width}}{text}" for key, text in lines.items())])

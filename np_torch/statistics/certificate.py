"""What was promised, and on what evidence."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from np_torch.statistics.ranks import round_up


@dataclass(frozen=True)
class Certificate:
    """With probability at least 1 − `delta`, at most `alpha` of the protected class's rows are misclassified."""

    alpha: float
    delta: float
    protected_class: int
    n: int
    """Held-out rows of the protected class, for each member."""
    rank: int
    """The threshold's rank among them, counted from 1 at the protected side."""
    violation_rate: float
    """The chance that the type I error exceeds `alpha`; at most `delta`."""
    proved: bool
    """False for a vote among members, which the paper supports by simulation only."""
    threshold: float | tuple[float, ...]
    """In the scores' own units; a tuple where there are several members."""
    precision: str
    """The Trainer's precision, or else the scores' dtype. Score new rows the same way."""
    randomized: bool = False
    grouped: bool = False
    """Whether each held-out row stands for a group, such as a patient."""
    type2_bound: float | None = None
    """A 1 − `delta` upper bound on the type II error, where rows of the other class were held out too."""
    type2_n: int = 0
    margin: float = 0.0
    """How far beyond the threshold a score must lie, so that rounding cannot carry tied scores across it."""
    weights: str = ""
    """A digest of the weights that it belongs to. Like the next two, it is empty after calibrating by hand."""
    scoring: str = ""
    """What computed the scores: forward or a score_fn, and the hooks that changed the batch first."""
    device: str = ""
    """The kind of device that did."""
    warnings: tuple[str, ...] = ()
    """Each `GuaranteeWarning` about this calibration."""

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.threshold if isinstance(self.threshold, tuple) else (self.threshold,)

    @property
    def cutoffs(self) -> tuple[float, ...]:
        """What a binary head compares each member's scores with: its threshold, moved by the margin."""
        return tuple(value - self.margin if self.protected_class else value + self.margin for value in self.thresholds)

    @property
    def members(self) -> int:
        return len(self.thresholds)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON, in which an infinite threshold is the string "inf" or "-inf"."""
        values = [value if math.isfinite(value) else str(value) for value in self.thresholds]
        return {**asdict(self), "threshold": values if self.members > 1 else values[0], "warnings": list(self.warnings)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Certificate":
        value = data["threshold"]
        threshold = tuple(map(float, value)) if isinstance(value, list) else float(value)
        return cls(**{**data, "threshold": threshold, "warnings": tuple(data.get("warnings", ()))})

    def replace(self, **fields: Any) -> "Certificate":
        return replace(self, **fields)

    def __str__(self) -> str:
        protected, other = self.protected_class, 1 - self.protected_class
        promise = f"{_promise(self)} are labelled {other}."
        rule = f"label {other} when score {'<' if protected else '>'} "
        if self.members == 1:
            rule += f"{self.cutoffs[0]!r}"
        else:
            rule += f"its threshold for at least half of the {self.members} members"
        lines = {"Promise": promise, "Rule": rule, "Evidence": _evidence(self)}
        if self.type2_bound is not None:
            lines["Type II"] = (
                f"with probability at least {_percent(1 - self.delta)}, at most {_percent(round_up(self.type2_bound))} "
                f"of class {other} rows are labelled {protected} (from {self.type2_n} held-out rows)"
            )
        if not self.proved:
            lines["Not proved"] = "each member's bound is proved; the vote's is supported by simulation only"
        return _render(lines | _conditions(self))


@dataclass(frozen=True)
class MulticlassCertificate:
    """One `Certificate` for each class but the last in `priority`. Each holds with its own δ."""

    classes: tuple[Certificate, ...]
    priority: tuple[int, ...]
    error: str

    @property
    def proved(self) -> bool:
        return all(certificate.proved for certificate in self.classes)

    @property
    def thresholds(self) -> tuple[float, ...]:
        return tuple(certificate.thresholds[0] for certificate in self.classes)

    @property
    def precision(self) -> str:
        return self.classes[0].precision

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.classes[0].warnings

    def replace(self, **fields: Any) -> "MulticlassCertificate":
        """Change fields that all classes share."""
        return replace(self, classes=tuple(certificate.replace(**fields) for certificate in self.classes))

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        classes = [certificate.to_dict() for certificate in self.classes]
        return {"classes": classes, "priority": list(self.priority), "error": self.error, "proved": self.proved}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "MulticlassCertificate":
        return cls(tuple(map(Certificate.from_dict, data["classes"])), tuple(data["priority"]), data["error"])

    def __str__(self) -> str:
        wrong = "get any other label" if self.error == "any" else "go to a class of lower priority"
        lines = {"Priority": ", then ".join(map(str, self.priority))}
        for certificate in self.classes:
            lines[f"Class {certificate.protected_class}"] = f"{_promise(certificate)} {wrong}."
            lines[f"Evidence {certificate.protected_class}"] = _evidence(certificate)
        return _render(lines | _conditions(self.classes[0]))


def _percent(rate: float) -> str:
    return f"{100 * rate:.12g}%"


def _promise(certificate: Certificate) -> str:
    return (
        f"with probability at least {_percent(1 - certificate.delta)}, "
        f"at most {_percent(certificate.alpha)} of class {certificate.protected_class} rows"
    )


def _evidence(certificate: Certificate) -> str:
    return (
        f"{'randomised rank' if certificate.randomized else 'rank'} {certificate.rank} of {certificate.n} "
        f"held-out rows; violation rate {round_up(certificate.violation_rate):g}"
    )


def _conditions(certificate: Certificate) -> dict[str, str]:
    weights = f"weights {certificate.weights}" if certificate.weights else "these weights"
    rows = f"new rows drawn like the held-out ones, scored by {weights} in {certificate.precision}"
    lines = {"Meant for" if certificate.warnings else "Holds for": rows}
    if certificate.scoring:
        lines["Scored by"] = f"{certificate.scoring}, on {certificate.device}"
    if certificate.grouped:
        lines["Groups"] = "whole groups were held out; the rate is that of one random row from each new group"
    return lines | {f"Warning {number}": text for number, text in enumerate(certificate.warnings, 1)}


def _render(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(["Neyman-Pearson certificate", *(f"  {key + ':':<{width}}{text}" for key, text in lines.items())])

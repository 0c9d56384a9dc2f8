"""Observed errors on fresh labelled rows, set against a certificate."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.statistics.certificate import Certificate, MulticlassCertificate
from np_torch.statistics.checks import check_labels, check_probability
from np_torch.statistics.intervals import binomial_cdf, exact_interval


@dataclass(frozen=True)
class ErrorRate:
    """How often the rows of one class met the error that matters for it."""

    label: int
    errors: int
    rows: int
    rate: float | None
    """None where the class has no rows."""
    interval: tuple[float, float]
    """The exact (Clopper-Pearson) two-sided interval."""
    alpha: float | None
    """The certified bound, where the class has one."""
    p_value: float | None
    """The chance of at least this many errors if the true rate were `alpha`."""

    def __str__(self) -> str:
        if self.rate is None:
            return "no rows"
        return f"{self.errors} of {self.rows} wrong, {self.rate:.2%} ({self.interval[0]:.2%} to {self.interval[1]:.2%})"


@dataclass(frozen=True)
class Audit:
    """The result of `head.audit(scores, labels)`: one `ErrorRate` for each class, in order of priority."""

    rates: tuple[ErrorRate, ...]
    confidence: float

    @property
    def type1(self) -> ErrorRate:
        return self.rates[0]

    @property
    def type2(self) -> ErrorRate:
        return self.rates[-1]

    @property
    def contradicts(self) -> bool:
        """Whether a bounded error is too frequent for chance. True by chance at most 1 − `confidence` of the time."""
        p_values = [rate.p_value for rate in self.rates if rate.p_value is not None]
        return min(p_values) <= (1 - self.confidence) / len(p_values)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        rates = [{**asdict(rate), "interval": list(rate.interval)} for rate in self.rates]
        return {"rates": rates, "confidence": self.confidence, "contradicts": self.contradicts}

    def __str__(self) -> str:
        lines = [f"Observed errors, with exact {100 * self.confidence:g}% intervals"]
        for rate in self.rates:
            bound = "" if rate.alpha is None else f"; certified at most {100 * rate.alpha:g}%"
            lines.append(f"  Class {rate.label}: {rate}{bound}")
        lines.append(f"These rows {'CONTRADICT' if self.contradicts else 'do not contradict'} the certificate.")
        return "\n".join(lines)


def audit_decisions(
    certificate: Certificate | MulticlassCertificate, decisions: Any, labels: Any, confidence: float = 0.95
) -> Audit:
    """Compare a classifier's `decisions` with the true `labels` of independent rows that played no part in it."""
    confidence = check_probability("confidence", confidence)
    if isinstance(certificate, Certificate):
        priority = (certificate.protected_class, 1 - certificate.protected_class)
        certificate = MulticlassCertificate((certificate,), priority, "any")
    classes = len(certificate.priority)
    decided, true = check_labels(decisions, classes), check_labels(labels, classes)
    if len(decided) != len(true):
        raise ValueError(f"An audit needs one label for each row; got {len(decided)} rows and {len(true)} labels.")
    alphas = {bounded.protected_class: bounded.alpha for bounded in certificate.classes}
    if not np.isin(true, list(alphas)).any():
        raise ValueError(f"An audit needs rows of a protected class, {list(alphas)}; these labels have none.")

    place = np.argsort(certificate.priority)
    rates = []
    for label in certificate.priority:
        given = decided[true == label]
        only_lower = label in alphas and certificate.error == "lower_priority"
        wrong = place[given] > place[label] if only_lower else given != label
        rates.append(_error_rate(label, wrong, alphas.get(label), confidence))
    return Audit(tuple(rates), confidence)


def _error_rate(label: int, wrong: NDArray[np.bool_], alpha: float | None, confidence: float) -> ErrorRate:
    errors, rows = int(wrong.sum()), len(wrong)
    p_value = None if alpha is None else float(binomial_cdf(rows - errors, rows, 1 - alpha))
    rate = errors / rows if rows else None
    return ErrorRate(label, errors, rows, rate, exact_interval(errors, rows, confidence), alpha, p_value)

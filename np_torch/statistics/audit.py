"""Count the errors on fresh labelled rows, and test them against a certificate."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.statistics.bounds import Subgroups, Value
from np_torch.statistics.certificate import AnyCertificate, MultilabelCertificate, TriageCertificate
from np_torch.statistics.checks import LabelSpace, check_probability, to_numpy
from np_torch.statistics.ranks import binomial_cdf, exact_interval, percent
from np_torch.statistics.triage import REVIEW

# How many rows and errors `all_on_one_side` needs. Chance often gives one protected error, or a few of the others.
FEWEST_ROWS, FEWEST_BOUNDED_ERRORS, FEWEST_OTHER_ERRORS = 20, 2, 5
ON_ONE_SIDE = (
    "The head flags all of these rows or none, although their true labels differ. If they were chosen by its "
    "decision, as when only flagged rows are reviewed, their errors say nothing of the bound. Audit a random "
    "sample of all rows."
)
ONE_ROW_A_GROUP = (
    "Calibration held out whole groups. If some of these rows share a group, they are not independent, and chance "
    "alone can contradict the bound: give one random row of each group and class."
)


@dataclass(frozen=True)
class ErrorRate:
    """The observed error rate of one class. An `Audit` holds several.

    Attributes:
        label: The class.
        errors: How many of its rows got a wrong label.
        rows: How many rows it has.
        rate: `errors` divided by `rows`. None where the class has no rows.
        interval: The exact (Clopper-Pearson) two-sided interval for that rate.
        alpha: The certified bound, where the class has one.
        p_value: The chance of at least this many errors if the true rate were `alpha`.
        column: Which of several labels it is for, if any.
        subgroup: Which subgroup it is for, if any.
        reviewed: For triage, how many of the rows went to review. They are neither errors nor right.
    """

    label: int
    errors: int
    rows: int
    rate: float | None
    interval: tuple[float, float]
    alpha: float | None
    p_value: float | None
    column: int | None = None
    subgroup: Value | None = None
    reviewed: int | None = None

    @property
    def review_rate(self) -> float | None:
        return None if self.reviewed is None or not self.rows else self.reviewed / self.rows

    def __str__(self) -> str:
        if self.rate is None:
            return "no rows"
        text = f"{self.errors} of {self.rows} wrong, {self.rate:.2%} ({self.interval[0]:.2%} to {self.interval[1]:.2%})"
        return text if self.reviewed is None else f"{text}, and {self.reviewed} for review, {self.review_rate:.2%}"


@dataclass(frozen=True)
class Audit:
    """The errors on fresh labelled rows, as `head.audit` returns them. Printed, it gives them with a verdict.

    Attributes:
        rates: An `ErrorRate` for each class in order of priority, or for both classes of each label.
        confidence: The level of the intervals and of the verdict.
        subgroups: The same for each subgroup. Its rates have an `alpha` only where it was calibrated.
        unseen: Subgroups that a calibration by subgroup never met. They get its most cautious threshold, and no
            promise.
        grouped: Whether calibration held out whole groups. The intervals and the verdict then need one row of each
            group and class.

    Examples:
        >>> from np_torch import NPHead
        >>> head = NPHead(alpha=0.05).calibrate(range(100))
        >>> audit = head.audit(range(20, 120), [0] * 100)  # the scores have drifted up
        >>> audit.type1.errors, audit.type1.rows, audit.contradicts
        (21, 100, True)
    """

    rates: tuple[ErrorRate, ...]
    confidence: float
    subgroups: tuple[ErrorRate, ...] = ()
    unseen: tuple[Value, ...] = ()
    grouped: bool = False

    @property
    def type1(self) -> ErrorRate:
        """The error rate of the first protected class.

        Raises:
            ValueError: If there are several labels. Read `rates` instead.
        """
        self._require_one_label()
        return self.rates[0]

    @property
    def type2(self) -> ErrorRate:
        """The error rate of the classes without a bound, taken together. For triage, that of class 1.

        Raises:
            ValueError: If there are several labels. Read `rates` instead.
        """
        self._require_one_label()
        rest = [rate for rate in self.rates if rate.alpha is None]
        if not rest:
            return self.rates[-1]
        errors, rows = sum(rate.errors for rate in rest), sum(rate.rows for rate in rest)
        return _error_rate(rest[-1].label, errors, rows, None, self.confidence)

    @property
    def review_rate(self) -> float | None:
        """For triage, the share of all rows that went to review. Otherwise None."""
        if self.rates[0].reviewed is None:
            return None
        return sum(rate.reviewed or 0 for rate in self.rates) / sum(rate.rows for rate in self.rates)

    @property
    def contradicts(self) -> bool:
        """Whether a bounded error is too frequent for chance. True by chance at most 1 − `confidence` of the time."""
        p_values = [rate.p_value for rate in self.rates + self.subgroups if rate.p_value is not None]
        return min(p_values) <= (1 - self.confidence) / len(p_values)

    def to_dict(self) -> dict[str, Any]:
        """Convert the audit to plain JSON.

        Returns:
            A dict of the fields, with `review_rate` and `contradicts`.
        """

        def as_dicts(rates: tuple[ErrorRate, ...]) -> list[dict[str, Any]]:
            return [{**asdict(rate), "interval": list(rate.interval)} for rate in rates]

        return {
            "rates": as_dicts(self.rates),
            "subgroups": as_dicts(self.subgroups),
            "unseen": list(self.unseen),
            "review_rate": self.review_rate,
            "confidence": self.confidence,
            "contradicts": self.contradicts,
            "grouped": self.grouped,
        }

    def describe_rates(self, name: Callable[[int], str], bound: str) -> list[str]:
        """Return a line of text for each rate. `name` gives a class's name, and `bound` is a template for its α."""
        rates = self.rates + self.subgroups
        titles = [
            name(rate.label)
            + ("" if rate.column is None else f" of label {rate.column}")
            + ("" if rate.subgroup is None else f" in {rate.subgroup!r}")
            + ":"
            for rate in rates
        ]
        width = max(map(len, titles))
        lines = [
            f"{title:<{width}} {rate}" + ("" if rate.alpha is None else f"; {bound.format(percent(rate.alpha))}")
            for title, rate in zip(titles, rates, strict=True)
        ]
        if self.review_rate is not None:
            lines.append(f"Left for review, and so neither right nor wrong: {self.review_rate:.2%} of all rows")
        if self.unseen:
            lines.append(f"Not seen in calibration, and so without a promise: {', '.join(map(repr, self.unseen))}")
        return lines

    def __str__(self) -> str:
        lines = self.describe_rates("Class {}".format, "certified at most {}")
        verdict = f"These rows {'CONTRADICT' if self.contradicts else 'do not contradict'} the certificate."
        table = "\n  ".join([f"Observed errors, with exact {100 * self.confidence:g}% intervals", *lines])
        caveats = [ONE_ROW_A_GROUP] if self.grouped else []
        return "\n".join([table, verdict, *caveats])

    def _require_one_label(self) -> None:
        if self.rates[0].column is not None:
            raise ValueError("Each of several labels has its own two errors: read them from rates.")


def audit_decisions(
    certificate: AnyCertificate, decisions: Any, labels: Any, confidence: float = 0.95, subgroups: Any = None
) -> Audit:
    """Compare a classifier's `decisions` with the true `labels` of independent rows that played no part in it."""
    confidence, order = check_probability("confidence", confidence), certificate.order
    several = isinstance(certificate, MultilabelCertificate)
    space = LabelSpace(len(order), several, len(certificate.bounds))
    has_review = isinstance(certificate, TriageCertificate)
    decided = to_numpy(decisions) if has_review else space.check(decisions)
    true = space.check(labels)
    if len(decided) != len(true):
        raise ValueError(f"An audit needs one label for each row; got {len(decided)} rows and {len(true)} labels.")
    protected = list(dict.fromkeys(bound.protected_class for bound in certificate.bounds))
    if not np.isin(true, protected).any():
        raise ValueError(f"An audit needs rows of a protected class, {protected}; these labels have none.")
    # What holds in every subgroup holds in their mixture.
    alphas = {
        (each.protected_class, each.label, key): each.alpha
        for each in certificate.bounds
        for key in (each.subgroup, None)
    }

    def rates_among(rows: Any, subgroup: Value | None) -> Iterator[ErrorRate]:
        for column, label in product(range(true.shape[1]) if several else [None], order):
            cells = rows if column is None else (rows, column)
            given = decided[cells][true[cells] == label]
            wrong = is_wrong(certificate, label, given)
            rate = _error_rate(label, int(wrong.sum()), len(wrong), alphas.get((label, column, subgroup)), confidence)
            reviewed = int((given == REVIEW).sum()) if has_review else None
            yield replace(rate, column=column, subgroup=subgroup, reviewed=reviewed)

    overall = Audit(tuple(rates_among(slice(None), None)), confidence, grouped=certificate.bounds[0].grouped)
    if subgroups is None:
        return overall
    found = Subgroups.of(subgroups, len(true), complete=False)
    by_subgroup = [rate for code, value in enumerate(found.values) for rate in rates_among(found.codes == code, value)]
    calibrated = {bound.subgroup for bound in certificate.bounds} - {None}
    unseen = tuple(value for value in found.values if calibrated and value not in calibrated)
    return replace(overall, subgroups=tuple(by_subgroup), unseen=unseen)


def is_wrong(certificate: AnyCertificate, label: int, decisions: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which `decisions` count as errors for a row of class `label`. Review never does."""
    is_bounded = any(bound.protected_class == label for bound in certificate.bounds)
    if is_bounded and getattr(certificate, "error", None) == "lower_priority":
        return np.isin(decisions, certificate.order[certificate.order.index(label) + 1 :])
    return ~np.isin(decisions, [label, REVIEW])


def all_on_one_side(certificate: AnyCertificate, decisions: Any, labels: Any) -> bool:
    """Return whether many rows of both classes all got one decision, which suggests that they were chosen by it."""
    decided, true = to_numpy(decisions), to_numpy(labels)
    if len(decided) < FEWEST_ROWS:
        return False
    if isinstance(certificate, TriageCertificate):
        is_one_sided = (decided == decided[0]).all() and (true != true[0]).any()
        return bool(is_one_sided and (decided != true).sum() >= FEWEST_BOUNDED_ERRORS)

    # Each of these has a column for each label.
    protected = [bound.protected_class for bound in certificate.bounds]
    known = (true >= 0).reshape(len(true), -1)  # of several labels, some may be unknown
    passed = np.isin(decided, protected).reshape(known.shape)
    is_protected = np.isin(true, protected).reshape(known.shape)
    n_protected, n_other = is_protected.sum(axis=0), (known & ~is_protected).sum(axis=0)
    all_passed = passed.all(axis=0) & (n_protected > 0) & (n_other >= FEWEST_OTHER_ERRORS)
    all_flagged = ~passed.any(axis=0) & (n_other > 0) & (n_protected >= FEWEST_BOUNDED_ERRORS)
    if (all_passed | all_flagged).any():
        return True
    return decided.ndim == 2 and _lacks_blank_rows(decided == 1, true == 1)


def _lacks_blank_rows(given: NDArray[np.bool_], true: NDArray[np.bool_]) -> bool:
    """Return whether every row was given some label, although independent labels would leave many with none."""
    expected = min(len(given) * np.prod(1 - given.mean(axis=0)), (~true.any(axis=1)).sum())
    return bool(given.any(axis=1).all() and expected >= FEWEST_ROWS)


def _error_rate(label: int, errors: int, rows: int, alpha: float | None, confidence: float) -> ErrorRate:
    p_value = None if alpha is None else float(binomial_cdf(rows - errors, rows, 1 - alpha))
    rate = errors / rows if rows else None
    return ErrorRate(label, errors, rows, rate, exact_interval(errors, rows, confidence), alpha, p_value)

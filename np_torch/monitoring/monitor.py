"""Test a certificate against labelled rows as they come, for as long as its model is in use."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.errors import CheckpointError, warn, warn_of_guarantee
from np_torch.heads.base import Head
from np_torch.monitoring.labels import UNEVEN, arrived_labels, check_label_rates, labelled_unevenly
from np_torch.statistics.audit import ON_ONE_SIDE, ONE_ROW_A_GROUP, all_on_one_side, is_wrong
from np_torch.statistics.betting import MOST_EVIDENCE, Alarm, Game, Moment, Watch, refuted, shared_evidence
from np_torch.statistics.bounds import Bound, Subgroups
from np_torch.statistics.certificate import AnyCertificate, TriageCertificate
from np_torch.statistics.checks import UNKNOWN, check_count, check_probability, to_numpy
from np_torch.statistics.ranks import percent
from np_torch.statistics.triage import REVIEW

FORMAT = 1
# A fixed list, so that a release which adds a field to certificates still accepts a stored monitor.
FINGERPRINT_FIELDS = ("alpha", "delta", "protected_class", "subgroup", "n", "rank", "thresholds", "margin", "weights")

SILENCE = "No alarm. That is no proof that the guarantee holds: a small excess, or few labels, can go unseen for long."


@dataclass(frozen=True)
class Reading:
    """The result of one update. Keep them for `plot_monitor`."""

    update: int
    evidence: float
    rates: tuple[float | None, ...]
    """The error rate in this update alone, for each of the monitor's `watches`. None where it had no rows."""


class NPMonitor:
    """A sequential test that gives an alarm when labelled rows contradict a head's certificate.

    It may be read after every update, for ever. While all bounds hold, the chance that it ever raises an alarm is at
    most 1 − `confidence`. Silence is no proof that they hold. The rows must be independent, new to the model, and each
    given once.

    Args:
        head: A calibrated head of any kind, such as `predictor.head`.
        confidence: One minus the chance of any false alarm.
        label_rates: Maps each decision to the chance that such a row gets its true label, as `{0: 0.05, 1: 1.0}`
            where all flagged rows are checked and one in twenty of the others. Review is −1. By default all are equal.
        own_thresholds: Whether the rule in use is `head(scores, subgroups)`, and not `head(scores)`.

    Raises:
        NotCalibratedError: If the head has no threshold.
        TypeError, ValueError: If an argument has the wrong type or value, or does not suit the head.

    Examples:
        >>> from np_torch import NPHead, NPMonitor
        >>> monitor = NPMonitor(NPHead(alpha=0.05).calibrate(range(100)))
        >>> _ = monitor.update(range(100), [0] * 100)
        >>> monitor.contradicts
        False
        >>> _ = monitor.update(range(20, 120), [0] * 100, period="May")
        >>> monitor.contradicts, monitor.alarms[0].since.period
        (True, 'May')
    """

    def __init__(
        self,
        head: Head[Any],
        *,
        confidence: float = 0.95,
        label_rates: Mapping[int, float] | None = None,
        own_thresholds: bool = False,
    ) -> None:
        if not isinstance(head, Head):
            raise TypeError(f"head must be an np_torch head, such as predictor.head; got {type(head).__name__}.")
        certificate = head.certificate
        self.head, self._certificate_name = head, _fingerprint(certificate)
        self._subgroups = [bound.subgroup for bound in certificate.bounds if bound.subgroup is not None]
        if own_thresholds and not self._subgroups:
            raise ValueError("own_thresholds needs a head that was calibrated with subgroups. Leave it out.")
        decisions = list(range(head.classes))
        if isinstance(certificate, TriageCertificate):
            decisions.append(REVIEW)  # last, so that −1 indexes it
        self._confidence, self._own_thresholds = check_probability("confidence", confidence), bool(own_thresholds)
        self._label_rates = check_label_rates(label_rates, decisions)
        rates = np.array(list(self._label_rates.values())) if self._label_rates else np.ones(len(decisions))

        # What holds in every subgroup holds in their mixture, which has the most rows.
        bounds = [*head.task, *(replace(head.task[0], subgroup=value) for value in self._subgroups)]
        self.watches = tuple(
            Watch.start(each, Game(each.alpha, is_wrong(certificate, each.protected_class, np.array(decisions)), rates))
            for each in bounds
        )
        """The state of each bound's test, with its `bound`, `rows`, `errors`, `rate` and `alarm`."""
        self.grouped = certificate.bounds[0].grouped
        """Whether calibration held out whole groups. Then give one random row of each group and class, once."""
        self.updates = 0
        self.skipped = 0
        """How many labels had not arrived."""
        self.unseen = 0
        """How many rows were left out since calibration never met their subgroup, and so promised them nothing."""

    @property
    def confidence(self) -> float:
        return self._confidence

    @property
    def label_rates(self) -> dict[int, float] | None:
        return self._label_rates and dict(self._label_rates)

    @property
    def own_thresholds(self) -> bool:
        return self._own_thresholds

    @property
    def evidence(self) -> float:
        """The evidence against the certificate now. It starts at 1, and raises an alarm at 1 / (1 − `confidence`)."""
        return shared_evidence([watch.log_capital for watch in self.watches])

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """An alarm for each contradicted `bound`: the update that `raised` it, and `since` about when it has failed."""
        return tuple(watch.alarm for watch in self.watches if watch.alarm)

    @property
    def contradicts(self) -> bool:
        """Whether an alarm was ever raised. It lasts, even if the evidence falls again."""
        return bool(self.alarms)

    def update(self, scores: Any, labels: Any, *, subgroups: Any = None, period: Any = None) -> Reading:
        """Add one period's rows to the test, once its labels are in. If it raises, the monitor stays as it was.

        Args:
            scores: The scores of N rows, as the head takes them.
            labels: Their `(N,)` true labels, or `(N, L)` for several. NaN or None has not arrived, and is skipped.
            subgroups: Each row's subgroup, `(N,)`, for a head that was calibrated with them.
            period: A name for these rows, such as their date, by which an alarm says when it began.

        Returns:
            A reading for `plot_monitor`. It has the number of the `update`, the `evidence` after it, and in `rates`
            each bound's error rate in these rows alone.

        Raises:
            TypeError, ValueError: If the scores, labels or subgroups have the wrong type, shape or values,
                `own_thresholds` lacks `subgroups`, or the head was calibrated again.
            NotCalibratedError: If the head has lost its threshold.
        """
        if _fingerprint(self.head.certificate) != self._certificate_name:
            raise ValueError("The head was calibrated again since this monitor began. Start a new NPMonitor for it.")
        if self._own_thresholds and subgroups is None:
            raise ValueError("own_thresholds needs each row's subgroup: pass subgroups.")
        decided = to_numpy(self.head.decide(scores, subgroups if self._own_thresholds else None))
        true = arrived_labels(labels, self.head.label_space)
        if len(decided) != len(true):
            raise ValueError(f"An update needs one label for each row; got {len(decided)} rows and {len(true)} labels.")
        found, promised = self._read_subgroups(subgroups, len(true))
        self._warn_if_biased(decided, true)

        now = Moment(self.updates + 1, None if period is None else str(period))
        counts = [_count_decisions(watch, decided, true, found, promised) for watch in self.watches]
        watches = [watch.after(own, now) for watch, own in zip(self.watches, counts, strict=True)]
        named = refuted([watch.log_capital for watch in watches], self._confidence)
        self.watches = tuple(watch.alarmed(now) if place in named else watch for place, watch in enumerate(watches))
        self.updates += 1
        self.skipped += int((true == UNKNOWN).sum())
        self.unseen += int((~promised).sum())
        rates = (watch.game.share(own, watch.game.is_wrong) for watch, own in zip(watches, counts, strict=True))
        return Reading(self.updates, self.evidence, tuple(rates))

    def to_dict(self) -> dict[str, Any]:
        """Convert the monitor's whole state to plain JSON.

        Returns:
            A dict for `from_dict`, whose size does not grow with the updates.
        """
        rates = {str(decision): rate for decision, rate in (self._label_rates or {}).items()}
        return {
            "format": FORMAT,
            "certificate": self._certificate_name,
            "confidence": self._confidence,
            "label_rates": rates or None,
            "own_thresholds": self._own_thresholds,
            "updates": self.updates,
            "skipped": self.skipped,
            "unseen": self.unseen,
            "contradicts": self.contradicts,
            "evidence": self.evidence,
            "watches": [watch.to_dict() for watch in self.watches],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], head: Head[Any]) -> "NPMonitor":
        """Rebuild a monitor from its stored state.

        Args:
            data: What `to_dict` returned.
            head: A head with the certificate that the state was kept for. Any other is refused.

        Returns:
            A monitor that goes on where the stored one stopped.

        Raises:
            CheckpointError: If the state is damaged, of a newer format, or kept for another certificate.
            TypeError: If `head` is no np_torch head.
            NotCalibratedError: If it has no threshold.
        """
        _check_stored(data, cls(head)._certificate_name)
        try:
            rates = data["label_rates"] and {int(decision): rate for decision, rate in data["label_rates"].items()}
            monitor = cls(head, confidence=data["confidence"], label_rates=rates, own_thresholds=data["own_thresholds"])
            pairs = zip(monitor.watches, data["watches"], strict=True)
            monitor.watches = tuple(watch.restored(stored) for watch, stored in pairs)
            for name in ("updates", "skipped", "unseen"):
                setattr(monitor, name, check_count(name, data[name]))
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise CheckpointError(f"The monitor's state is damaged: {error!r}.") from error
        return monitor

    def __str__(self) -> str:
        return describe_monitor(self)

    def _read_subgroups(self, subgroups: Any, rows: int) -> tuple[Subgroups | None, NDArray[np.bool_]]:
        """Return the rows' subgroups, and a mask of the rows that the certificate covers."""
        if subgroups is None or not self._subgroups:
            if subgroups is not None:
                warn("This head was calibrated without subgroups, so only the bound on all rows is watched.")
            elif self._subgroups:
                warn("Without subgroups, only the bound on all rows is watched, and not each subgroup's own.")
            return None, np.ones(rows, dtype=bool)
        found = Subgroups.of(subgroups, rows, complete=False)
        unseen = [value for value in found.values if value != "" and value not in self._subgroups]
        if unseen:
            warn(f"Calibration met only the subgroups {self._subgroups}. Rows of {unseen[:8]} are not watched.")
        return found, ~np.isin(found.codes, [found.values.index(value) for value in unseen])

    def _warn_if_biased(self, decided: NDArray[Any], true: NDArray[Any]) -> None:
        """Warn if the head's decisions seem to have chosen which rows got a label."""
        if labelled_unevenly(decided, true, self._label_rates):
            warn_of_guarantee(UNEVEN)
        elif not self._label_rates and UNKNOWN not in true and all_on_one_side(self.head.certificate, decided, true):
            warn_of_guarantee(ON_ONE_SIDE)


def _count_decisions(
    watch: Watch, decided: NDArray[Any], true: NDArray[Any], subgroups: Subgroups | None, promised: NDArray[np.bool_]
) -> NDArray[np.int64]:
    """Count the labelled rows of one bound, by decision."""
    bound, kinds = watch.bound, len(watch.counts)
    if bound.subgroup is not None and (subgroups is None or bound.subgroup not in subgroups.values):
        return np.zeros(kinds, dtype=np.int64)
    own = decided if bound.label is None else decided[:, bound.label]
    return np.bincount(own[bound.rows(true, subgroups) & promised] % kinds, minlength=kinds)


def _fingerprint(certificate: AnyCertificate) -> str:
    """Return a digest that identifies the certificate. It is part of a monitor's stored format."""
    bounds = [[getattr(bound, field) for field in FINGERPRINT_FIELDS] for bound in certificate.bounds]
    rule = [type(certificate).__name__, certificate.order, getattr(certificate, "error", None)]
    return hashlib.sha256(json.dumps([rule, bounds]).encode()).hexdigest()[:16]


def _check_stored(data: Any, fingerprint: str) -> None:
    version = data.get("format") if isinstance(data, Mapping) else None
    if not isinstance(version, int) or "certificate" not in data:
        raise CheckpointError("This is not the state of a monitor, as NPMonitor.to_dict returns it.")
    if version > FORMAT:
        raise CheckpointError(
            f"The monitor's state has format {version}, and this release reads up to {FORMAT}. Upgrade np_torch."
        )
    if data["certificate"] != fingerprint:
        raise CheckpointError(
            "The monitor's state belongs to another certificate: other weights, thresholds, alpha or delta. "
            "Give the head that it was kept for, or start a new state for this one."
        )


def name_bound(bound: Bound, names: Sequence[str] | None = None) -> str:
    """Return a bound's name for a report, using the user's `names` for the classes if there are any."""
    if names is None:
        return str(bound)
    return repr(names[bound.protected_class]) + ("" if bound.subgroup is None else f" in {bound.subgroup!r}")


def describe_monitor(monitor: NPMonitor, names: Sequence[str] | None = None) -> str:
    """Return the monitor's counts, evidence and verdict as text, with any `names` for the classes."""
    lines = [f"Monitor after {monitor.updates:,} {'update' if monitor.updates == 1 else 'updates'}"]
    lines += [f"{name_bound(watch.bound, names)}: {_describe_rows(watch, monitor)}" for watch in monitor.watches]
    if monitor.skipped:
        lines.append(f"Labels skipped, since they had not arrived: {monitor.skipped:,}")
    if monitor.unseen:
        lines.append(f"Rows skipped, since calibration never met their subgroup: {monitor.unseen:,}")
    risk = 1 - monitor.confidence
    evidence = f"over {MOST_EVIDENCE:.3g}" if monitor.evidence == MOST_EVIDENCE else f"{monitor.evidence:.3g}"
    lines.append(
        f"Evidence against the guarantee: {evidence}. An alarm needs {1 / risk:.6g}, which chance "
        f"ever reaches with probability at most {100 * risk:.6g}%."
    )
    verdicts = [
        f"ALARM: the rows CONTRADICT the bound for {name_bound(alarm.bound, names)}, from about {alarm.since}. "
        f"The alarm came at {alarm.raised}."
        for alarm in monitor.alarms
    ]
    advice = "It lasts. Find the cause, calibrate on fresh rows, and start a new monitor."
    verdicts.append(advice if monitor.alarms else SILENCE)
    if monitor.grouped:
        verdicts.append(ONE_ROW_A_GROUP)
    return "\n".join(["\n  ".join(lines), *verdicts])


def _describe_rows(watch: Watch, monitor: NPMonitor) -> str:
    bound = f"the bound is {percent(watch.bound.alpha)}"
    if watch.rate is None:
        return f"no labelled rows yet; {bound}"
    counts, shares = f"{watch.errors:,} of {watch.rows:,} wrong", f"{watch.rate:.2%}"
    is_review = np.arange(len(watch.counts)) == monitor.head.classes
    if is_review.any():
        counts += f" and {watch.counts[REVIEW]:,} for review"
        shares += f" and {watch.game.share(watch.counts, is_review):.2%}"
    if monitor.label_rates:
        return f"{counts}, which by the label rates is {shares} of all rows; {bound}"
    return f"{counts}, {shares}; {bound}"

"""The errors that one run, or the runs of a cross-validated test, made on rows that they never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.heads.base import Head
from np_torch.reports.text import describe_audit, describe_rates
from np_torch.statistics.audit import Audit, audit_decisions
from np_torch.statistics.ranks import percent
from np_torch.statistics.selection import deciding_gap
from np_torch.training.callback.report import TestedRows

# Where α allows fewer errors than this, their interval reaches beyond twice α.
TELLING_ERRORS = 5


@dataclass(frozen=True)
class Outcomes:
    runs: Sequence[tuple[Head[Any], TestedRows]]
    """Each run's head and rows. All heads have the same settings."""
    rows: str
    """What to call the rows."""
    names: Sequence[str]
    grouped: bool = False

    @property
    def head(self) -> Head[Any]:
        return self.runs[0][0]

    @cached_property
    def labels(self) -> NDArray[Any]:
        return np.concatenate([tested.labels for _, tested in self.runs])

    @property
    def scores(self) -> NDArray[np.float64]:
        return np.concatenate([head.shape_scores(tested.scores).double().numpy() for head, tested in self.runs])

    @cached_property
    def decisions(self) -> NDArray[Any]:
        return np.concatenate([head(tested.scores).numpy() for head, tested in self.runs])

    @cached_property
    def gaps(self) -> NDArray[np.float64]:
        """For two classes, each row's score less the cutoff of its own run."""
        return np.concatenate(
            [
                deciding_gap(head.shape_scores(tested.scores).numpy(), head.certificate.cutoffs, head.protected[0])
                for head, tested in self.runs
            ]
        )

    @cached_property
    def zone_places(self) -> tuple[NDArray[np.float64], float]:
        """For triage, the scores with each run's zone stretched to run from 0 to their mean width, and that width."""
        finite = self.scores[np.isfinite(self.scores)]
        ends = (finite.min(), finite.max()) if len(finite) else (0, 0)
        zones = [np.nan_to_num(head.certificate.cutoffs, neginf=ends[0], posinf=ends[1]) for head, _ in self.runs]
        width, places = float(np.mean([max(upper - lower, 0) for lower, upper in zones])), []
        for (head, tested), (lower, upper) in zip(self.runs, zones, strict=True):
            scores = head.shape_scores(tested.scores).double().numpy()[:, 0]
            inside = np.interp(scores, [lower, upper], [0, width])
            places.append(inside + (scores - lower).clip(max=0) + (scores - upper).clip(min=0))
        return np.concatenate(places), width

    def describe(self) -> str:
        if not np.isin(self.labels, self.head.protected).any():
            return f"The {self.rows} include none of a protected class, so they cannot check the guarantee."
        audit, title = self._audit(self.decisions), f"Errors on {len(self.labels):,} {self.rows}"
        return describe_audit(audit, self.names, title, one_a_group=self.grouped, exact=len(self.runs) == 1)

    def describe_usual_rule(self, *, are_logits: bool) -> str:
        """Give the same models' errors without a calibrated threshold. Unless they `are_logits`, the scores tell."""
        scores = self.scores
        if self.head.classes == 2:
            cutoff = 0.0 if are_logits or scores.min() < 0 or scores.max() > 1 else 0.5
            decisions = deciding_gap(scores, [cutoff] * self.head.members, self.head.protected[0]) > 0
            rule = "at the usual cut-off, probability 0.5" + f" (taken to be a score of {cutoff:g})" * (not are_logits)
        else:
            decisions, rule = scores.argmax(axis=1), "by the usual rule, the most probable label"
        audit = self._audit(decisions)
        unbounded = tuple(replace(rate, alpha=None, reviewed=None) for rate in audit.rates + audit.subgroups)
        lines = [
            f"The same models {rule}, with no guarantee",
            *describe_rates(Audit(unbounded, audit.confidence), self.names),
            "Each trained without the rows that set its threshold. A model trained on all may miss fewer.",
        ]
        return "\n  ".join(lines)

    def describe_shortage(self) -> str | None:
        """Say so where a protected class has too few rows to tell much."""
        for label, alpha in self.head.bounds.items():
            if (count := int((self.labels == label).sum())) * alpha < TELLING_ERRORS:
                return f"{count:,} {self.names[label]!r} {self.rows} say little about a bound of {percent(alpha)}."
        return None

    def _audit(self, decisions: NDArray[Any]) -> Audit:
        subgroups = [value for _, tested in self.runs for value in tested.subgroups or ()]
        return audit_decisions(self.head.certificate, decisions, self.labels, subgroups=subgroups or None)

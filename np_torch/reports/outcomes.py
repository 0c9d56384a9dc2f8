"""Count the errors of one run, or of the runs of a cross-validated test, on rows that they never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from np_torch.heads.base import Head
from np_torch.reports.text import describe_audit, describe_rates
from np_torch.statistics.audit import Audit, audit_decisions
from np_torch.statistics.ranks import percent
from np_torch.statistics.threshold import vote_margin

# Where α allows fewer errors than this, their interval reaches beyond twice α.
FEWEST_ALLOWED_ERRORS = 5


@dataclass(frozen=True)
class Run:
    """A calibrated head, with its model's scores on labelled rows."""

    head: Head[Any]
    scores: Tensor
    labels: NDArray[Any]
    subgroups: list[Any] | None = None

    @property
    def score_columns(self) -> NDArray[np.float64]:
        """The scores with one column for each member or class."""
        return self.head.shape_scores(self.scores).double().numpy()


@dataclass(frozen=True)
class Outcomes:
    """The decisions of one or more runs, with their rows pooled."""

    runs: Sequence[Run]
    """Their heads all have the same settings."""
    rows: str
    """What the report calls the rows, such as "test rows"."""
    names: Sequence[str]
    grouped: bool = False

    @property
    def head(self) -> Head[Any]:
        return self.runs[0].head

    @cached_property
    def labels(self) -> NDArray[Any]:
        return np.concatenate([run.labels for run in self.runs])

    @property
    def scores(self) -> NDArray[np.float64]:
        return np.concatenate([run.score_columns for run in self.runs])

    @cached_property
    def decisions(self) -> NDArray[Any]:
        return np.concatenate([run.head(run.scores).numpy() for run in self.runs])

    @cached_property
    def gaps(self) -> NDArray[np.float64]:
        """Each row's score minus the cutoff of its own run, for two classes."""
        gaps = []
        for run in self.runs:
            scores = run.head.shape_scores(run.scores).numpy()
            gaps.append(vote_margin(scores, run.head.certificate.cutoffs, run.head.protected[0]))
        return np.concatenate(gaps)

    def describe(self) -> str:
        """Describe the errors, and say whether they contradict the guarantee."""
        if not np.isin(self.labels, self.head.protected).any():
            return f"The {self.rows} include none of a protected class, so they cannot check the guarantee."
        audit, title = self._audit(self.decisions), f"Errors on {len(self.labels):,} {self.rows}"
        return describe_audit(audit, self.names, title, one_per_group=self.grouped, exact=len(self.runs) == 1)

    def describe_usual_rule(self, *, are_logits: bool) -> str:
        """Describe the errors that the same models would make without a calibrated threshold.

        Unless the scores are known to be logits, they count as probabilities if all lie between 0 and 1.
        """
        scores = self.scores
        if self.head.classes == 2:
            cutoff = 0.0 if are_logits or scores.min() < 0 or scores.max() > 1 else 0.5
            decisions = vote_margin(scores, [cutoff] * self.head.members, self.head.protected[0]) > 0
            rule = "at the usual cut-off, probability 0.5"
            if not are_logits:
                rule += f" (taken to be a score of {cutoff:g})"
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
        """Return a remark if a protected class has too few rows to check its bound."""
        for label, alpha in self.head.bounds.items():
            if (count := int((self.labels == label).sum())) * alpha < FEWEST_ALLOWED_ERRORS:
                return f"{count:,} {self.names[label]!r} {self.rows} say little about a bound of {percent(alpha)}."
        return None

    def _audit(self, decisions: NDArray[Any]) -> Audit:
        subgroups = [value for run in self.runs for value in run.subgroups or ()]
        return audit_decisions(self.head.certificate, decisions, self.labels, subgroups=subgroups or None)

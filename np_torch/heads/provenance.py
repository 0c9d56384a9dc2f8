"""What a calibration belongs to: one set of weights, and one way of scoring."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from np_torch.errors import UnsafeSetupError, doubt

# A glance at this many scores costs little, and a batch of fewer than the least says nothing of its kind.
GLANCE, LEAST = 64, 16
ROUNDING = 1e-3


@dataclass(frozen=True)
class Provenance:
    """All of it is plain JSON. Only `weights` is known of a head that came without an origin."""

    weights: str
    """A digest of each tensor; see `scoring.identity.weights`."""
    device: str = ""
    """The kind of device that scored the held-out rows."""
    score_fn: str | None = None
    """Its name. That of the model's own method starts with a dot."""
    scorer: str = ""
    """What `recalibrate` was given in place of the model that was trained."""
    hooks: tuple[str, ...] = ()
    """The batch transfer hooks that changed a batch, as "DataModule.on_after_batch_transfer"."""
    unlabelled: bool = False
    """Whether the batches had no labels, as for anomalies."""
    layout: Any = None
    """The form of a batch; see `scoring.batches.layouts`."""
    witness: tuple[float, ...] = ()
    """The scores of a made-up batch of that form, which any faithful scoring gives again."""
    witness_is_full: bool = False
    """Whether that batch runs every layer that real rows do, and its scores vary."""
    inputs: Any = None
    """The shapes and rough ranges of a batch's inputs; see `scoring.checks.batch`."""
    columns: int = 1
    """How many scores a row has, where two logits count as two."""
    spread: float = 0.0
    """The standard deviation of the held-out scores."""
    unit_share: float = 0.0
    """The share of the held-out rows whose scores all lie in [0, 1]."""
    probabilities: bool = False
    """Whether `score_fn` was seen to turn the model's logits into probabilities."""
    foreign_columns: int = 0
    """The width of the model's own output, where `score_fn` makes other scores of another width from it."""
    rows: tuple[str, ...] = ()
    """Digests of the training data, and of the positions held out of it."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Provenance":
        fields: dict[str, Any] = {key: tuple(part) if isinstance(part, list) else part for key, part in data.items()}
        return cls(**fields)

    @property
    def knows_pipeline(self) -> bool:
        return bool(self.device)

    def summary(self) -> dict[str, Any]:
        """Return the fields by which a certificate names this origin."""
        if not self.knows_pipeline:
            return {}
        scoring = "forward" if self.score_fn is None else f"score_fn {self.score_fn.lstrip('.')}"
        if self.scorer:
            scoring = f"{self.scorer}{f' with {scoring}' * bool(self.score_fn)}, through recalibrate"
        return {
            "weights": self.weights and hashlib.sha1(self.weights.encode(), usedforsecurity=False).hexdigest()[:12],
            "scoring": f"{scoring}, after {' and '.join(self.hooks)}" if self.hooks else scoring,
            "device": self.device,
            "warnings": self.warnings,
        }

    def check_kind(self, scores: Tensor) -> None:
        """Compare scores that a user hands to the head with the width and the range of the held-out ones."""
        if scores.ndim == 2 and scores.shape[1] == self.foreign_columns:
            raise UnsafeSetupError(self._other_kind(f"have {self.foreign_columns} columns, like the model's output"))
        if not self.knows_pipeline or torch.compiler.is_compiling() or torch._C._is_tracing():
            return
        if not scores.is_cpu:
            return  # reading them would wait for their device
        values = [value for value in scores[:GLANCE].flatten().tolist() if value == value]
        low, high, rows = min(values, default=0), max(values, default=0), min(len(scores), GLANCE)
        if low < -ROUNDING or high > 1 + ROUNDING:
            if self.probabilities:
                raise UnsafeSetupError(self._other_kind("leave [0, 1], and the held-out ones were probabilities"))
            if self.unit_share == 1 and low < 0 and high > 1:  # on one side alone, as an error does, is no sign
                doubt(self._other_kind("leave [0, 1], where all held-out ones lay"))
        elif rows >= LEAST and low < high and self.unit_share**rows < 1e-6:
            doubt(self._other_kind("look like probabilities, and the held-out ones did not"))

    def _other_kind(self, how: str) -> str:
        return (
            f"These scores {how}. The threshold holds only for scores by {self.summary()['scoring']}. "
            "Get labels from callback.predict(batch) or NPPredictor, or calibrate with a score_fn that gives these."
        )

"""Wrap a predictor or an ensemble as a LightningModule, and read the parts of a batch that are not inputs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from np_torch.errors import UnsafeSetupError, describe
from np_torch.heads.base import NO_SUBGROUPS, Head
from np_torch.heads.scores import OwnScores
from np_torch.internals import lightning_api
from np_torch.internals.torch_api import plain
from np_torch.scoring.batches import SEQUENCES
from np_torch.scoring.digests import digest
from np_torch.scoring.labels import part_of
from np_torch.scoring.pipeline import WEIGHTS, ScoringPipeline, own_hooks, pipeline_for

Key = int | str | Callable[[Any], Any]
"""A part's place or key in a batch, or a function that gives it."""


class Decisions(NamedTuple):
    """A batch's scores, and the labels that the head gives them."""

    scores: Tensor
    """`(N, K)`, in float32 or float64, as the head takes them."""
    labels: Tensor

    @classmethod
    def of(cls, head: Head[Any], scores: Tensor, subgroups: Any) -> "Decisions":
        """Let `head` label the `scores`."""
        return cls(head.shape_scores(scores), head.decide(OwnScores(scores), subgroups))


class PredictingModule(LightningModule):
    """A LightningModule whose `predict_step` calls a predictor. `to_lightning` builds it."""

    def __init__(self, predictor: Any, subgroups: Key | None = None) -> None:
        """Wrap an `NPPredictor` or an `NPEnsemble`."""
        super().__init__()
        self.predictor, self.subgroups = predictor, subgroups
        self.column_keys: Sequence[Key] = ()
        """The parts of a batch that a writer copies."""
        self.latest: Decisions | None = None
        """The last step's scores and labels, for a writer."""
        self._unchecked_hooks: dict[str, Any] = {}
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self._check_subgroups()

    @property
    def certificate(self) -> Any:
        return self.predictor.certificate

    def forward(self, batch: Any) -> Tensor:
        return self._decide(batch).labels

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        if self._unchecked_hooks:
            self._check_hooks(batch)
        scores, labels = self._decide(batch)
        # Copies, since a model may use its output's memory again, and a callback may change what the step returns.
        self.latest = Decisions(plain(scores), plain(labels))
        return labels

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # the predictor moves it, between its model's hooks, and not at all for a model on the host

    def configure_callbacks(self) -> Sequence[Callback]:
        # No other hook comes before `NPCallback.setup`, in which the callback would drop its model for this one.
        if lightning_api.np_callbacks(self.trainer):
            raise UnsafeSetupError(
                "This predictor has its threshold, and the Trainer's NPCallback another model's. "
                "Give to_lightning() to a Trainer without an NPCallback, or give this one your own module."
            )
        return []

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning's loading would fail too, but only after taking the threshold from the head.
        raise UnsafeSetupError("This predictor has its weights. Leave ckpt_path out, and give it to from_checkpoint.")

    def setup(self, stage: str) -> None:
        self._check_subgroups()
        self._check_precision()
        # The predictor takes batches as the loader gives them, so a DataModule's hooks would prepare them twice.
        model, head = self._first_member()
        pipeline = pipeline_for(model, head, self.predictor.score_fn)
        recorded = head.provenance.hooks if head.provenance else ()
        self._unchecked_hooks = {
            name: hook
            for name, hook in own_hooks(getattr(self.trainer, "datamodule", None)).items()
            if name not in pipeline.hooks and not (pipeline.score_fn and f"DataModule.{name}" in recorded)
        }
        lightning_api.skip_datamodule_hooks(self.trainer)

    def _decide(self, batch: Any) -> Decisions:
        subgroups = None if self.subgroups is None else read_column(batch, "subgroups", self.subgroups)
        batch = without_columns(batch, [*self.column_keys, self.subgroups], self._first_member()[1])
        if self._is_ensemble:
            return Decisions(*self.predictor.scores_and_labels(batch))
        return Decisions.of(self.predictor.head, self.predictor.scores(batch), subgroups)

    @property
    def _is_ensemble(self) -> bool:
        return hasattr(self.predictor, "heads")

    def _first_member(self) -> tuple[Any, Any]:
        predictor = self.predictor
        if self._is_ensemble:
            return predictor.models[0], predictor.heads[0]
        return predictor.model, predictor.head

    def _check_subgroups(self) -> None:
        has_subgroups = self.certificate.bounds[0].subgroup is not None  # this raises without a threshold
        if self.subgroups is None:
            return
        check_key("subgroups", self.subgroups)
        if self._is_ensemble:
            raise ValueError("A vote has no thresholds by subgroup. Leave the subgroups out.")
        if not has_subgroups:
            raise ValueError(NO_SUBGROUPS)

    def _check_precision(self) -> None:
        """Refuse a Trainer's precision other than the default or the certificate's, or one that rounds subgroups."""
        given, certified = str(self.trainer.precision), self.certificate.precision
        rounds_subgroups = given in WEIGHTS and self.subgroups is not None
        if given != "32-true" and (given != certified or rounds_subgroups):
            raise UnsafeSetupError(
                f"A Trainer with precision={given!r} would cast the predictor or its batches. Leave precision out: "
                f"the predictor scores in its certificate's, {certified}, by itself. recalibrate certifies another."
            )

    def _check_hooks(self, batch: Any) -> None:
        """Raise if the DataModule's hooks, which are skipped, would have changed the first batch."""
        hooks, self._unchecked_hooks = self._unchecked_hooks, {}
        if digest(ScoringPipeline(hooks=hooks).prepare(batch, self.device)) != digest(batch):
            raise UnsafeSetupError(
                f"The DataModule changes the batches in {' or '.join(hooks)}, which is no part of this predictor's "
                "scoring. Give the predictor a score_fn(model, batch) that prepares rows as the held-out ones were, "
                "and pass the loader in place of the DataModule."
            )


def check_key(name: str, key: Any) -> None:
    """Raise `TypeError` unless `key` can name a part of a batch."""
    if isinstance(key, bool) or not (isinstance(key, int | str) or callable(key)):
        raise TypeError(f"{name} must be a place or key in a batch, or a function of the batch; got {key!r:.60}.")


def read_column(batch: Any, name: str, key: Key) -> Any:
    """Return a copy of a batch's part: a step may change its batch, and a worker's tensors hold shared memory."""
    try:
        if isinstance(batch, Tensor) and not callable(key):  # indexing would give a row
            raise TypeError("it is one tensor")
        part = key(batch) if callable(key) else part_of(batch, key)
        if isinstance(part, str | bytes) or getattr(part, "ndim", None) == 0:
            raise TypeError("that is one value, and each row needs its own")
        if isinstance(part, Tensor):
            return plain(part)
        return part.copy() if isinstance(part, np.ndarray) else list(part)
    except (LookupError, AttributeError, TypeError) as error:
        raise ValueError(f"{name!r} cannot be read from a batch by {key!r}. {describe(error)}") from error


def without_columns(batch: Any, keys: Iterable[Key | None], head: Head[Any]) -> Any:
    """Drop the parts at `keys` that the held-out batches lacked, since a model might take them for inputs."""
    layout, keys = head.provenance and head.provenance.layout, list(keys)
    if not layout or "parts" not in layout:
        return batch
    if "keys" in layout and isinstance(batch, Mapping):
        spare = [key for key in batch if key in keys and key not in layout["keys"]]
        return {key: part for key, part in batch.items() if key not in spare} if spare else batch
    if "keys" not in layout and type(batch) in SEQUENCES:
        places = {key % len(batch) for key in keys if isinstance(key, int)}
        while (last := len(batch) - 1) in places and (last >= len(layout["parts"]) or last == layout["label"]):
            batch = batch[:last]
    return batch

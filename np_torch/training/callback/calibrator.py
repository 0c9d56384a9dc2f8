"""Calibrate whichever weights are saved or kept."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from np_torch.errors import PowerWarning, UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.modules.storage import RECORD_KEY, Evidence, make_record
from np_torch.scoring.batches import LabelReader
from np_torch.scoring.collect import check_one_score_each, check_scores_rows_alone
from np_torch.training.callback.scoring_pass import borrowed_weights, head_keys, score_rows, weights_digest
from np_torch.training.internals import is_attached
from np_torch.training.options import Options
from np_torch.training.rows.calibration_rows import CalibrationRows, StoredSplit


class Calibrator:
    """Belongs to one Trainer and one module, and outlives their fit, so that later checkpoints are right too."""

    def __init__(self, options: Options, trainer: Trainer, module: LightningModule, head: Head[Any]) -> None:
        self.options, self.trainer, self.module = options, trainer, module
        self.template = head.blank()
        self.rows: CalibrationRows | None = None
        self.split: StoredSplit | None = None
        self._coin = float(np.random.default_rng().random())
        self._latest: tuple[str, Head[Any]] | None = None
        self._scores: Tensor | None = None

    def accept(self, rows: CalibrationRows) -> None:
        """Try the scoring on one batch, so that a mistake shows before training, then adopt `rows`."""
        check_scores_rows_alone(self.module)
        self.options.resolve_score_fn(self.trainer)  # a wrong name is not a fault of the batch
        try:
            scores, _ = self._score(_first_batch(rows.trial_loader()))
            self.template.shape_scores(scores)
        except UnsafeSetupError:
            raise
        except Exception as error:
            raise UnsafeSetupError(
                f"NPCallback could not get scores from a batch: {_describe(error)}\n"
                "Let forward return the scores, or pass score_fn(model, batch)."
            ) from error
        self.rows, self.split = rows, rows.split

    def continue_from(self, earlier: "Calibrator", *, with_rows: bool) -> None:
        self.rows, self._coin, self._latest = earlier.rows if with_rows else None, earlier._coin, earlier._latest

    def recall(self, weights: str | None = None) -> Head[Any] | None:
        """Return the head of the weights with this digest, or of the live ones, if that is known without scoring."""
        if self._latest is None or self._latest[0] != (weights or weights_digest(self.module)):
            return None
        return self._latest[1]

    def remember(self, head: Head[Any], weights: str) -> None:
        """Note that `head` belongs to the weights with this digest."""
        self.template, kept = head.blank(), head.blank()
        kept.copy_from(head)
        self._latest = (weights, kept)

    def calibrate(self, state: Mapping[str, Any] | None = None) -> Head[Any]:
        """Return a head for the weights in `state`, or else the live ones. On failure, the head says why."""
        try:
            with borrowed_weights(self.module, state or {}):
                weights = weights_digest(self.module)
                known = self.recall(weights)
                evidence = None
                if known is not None:
                    if self.rows is None:
                        return known
                    evidence = known.evidence if self._scores_as_before(self.rows) else None
                self._latest = (weights, self.template.blank().calibrate_on(evidence or self._gather_evidence()))
                return self._latest[1]
        except Exception as error:  # whatever went wrong, the weights must still be saved
            head = self.template.blank()
            head.reset(_describe(error))
            return head

    def record(self, head: Head[Any]) -> dict[str, Any]:
        split = None if self.split is None else dict(vars(self.split))
        return make_record(head.encode(), head.evidence, failure=head.failure, split=split)

    def save(
        self, write: Callable[..., None], checkpoint: dict[str, Any], path: Any, *args: Any, **kwargs: Any
    ) -> None:
        """Write a checkpoint with the head of its own weights. Only the process that writes does the scoring."""
        if not self.trainer.is_global_zero:
            write(checkpoint, path, *args, **kwargs)
            return
        if "state_dict" not in checkpoint:
            write(checkpoint, path, *args, **kwargs)
            warnings.warn(f"{path} was written without a threshold, since a hook took its state_dict.", stacklevel=2)
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PowerWarning)  # said once, for the final weights
            head = self.calibrate(checkpoint["state_dict"])
        # A new dict and new entries: the checkpoint's tensors are the live ones.
        state = copy.copy(checkpoint["state_dict"])  # unlike .copy(), it keeps the modules' version numbers
        state.update({key: head.encode() for key in head_keys(self.module) if key in state})
        write({**checkpoint, "state_dict": state, RECORD_KEY: self.record(head)}, path, *args, **kwargs)
        if not head.is_calibrated and self.trainer.global_step > 0:
            warnings.warn(f"{path} was written, but is marked uncalibrated. {head.failure}", stacklevel=2)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "rows": None}  # loaders need not be picklable

    def _scores_as_before(self, rows: CalibrationRows) -> bool:
        """Score one batch again: equal weights can hide a changed attribute, such as a temperature."""
        if not is_attached(self.module, self.trainer):
            return True
        first, _ = self._score(_first_batch(rows.batches()))
        return self._scores is not None and torch.equal(first, self._scores[: len(first)])

    def _score(self, batches: Iterable[Any]) -> tuple[Tensor, LabelReader]:
        score_fn = self.options.resolve_score_fn(self.trainer)
        return score_rows(self.trainer, self.module, batches, score_fn, self.options.label_key)

    def _gather_evidence(self) -> Evidence:
        rows = self.rows
        if rows is None or not is_attached(self.module, self.trainer):
            raise UnsafeSetupError("These weights do not come from a fit of this Trainer, so no rows are held out.")
        scores, reader = self._score(rows.batches())
        self._scores = scores
        labels, picks = rows.pick(reader)
        check_one_score_each(scores, len(labels))
        scores, places = self.template.shape_scores(scores), torch.from_numpy(picks)
        picked = scores[places[0]] if len(places) == 1 else scores.gather(0, places.T).contiguous()
        precision = str(self.trainer.precision)
        return Evidence(picked, torch.from_numpy(labels[picks[0]]), precision, rows.grouped, self._coin)


def _first_batch(loader: Iterable[Any]) -> Iterator[Any]:
    # A generator, so that the loader starts only where the random state is guarded.
    yield from islice(loader, 1)


def _describe(error: Exception) -> str:
    return str(error) if type(error).__module__.startswith("np_torch") else f"{type(error).__name__}: {error}"

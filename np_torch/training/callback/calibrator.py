"""Answer one question for a module: is there a calibration for these weights? Make one where rows are held out."""

import copy
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from np_torch.errors import GuaranteeWarning, PowerWarning, UnsafeSetupError, warn
from np_torch.modules.base import Head
from np_torch.modules.origin import Origin
from np_torch.modules.storage import RECORD_KEY, make_record
from np_torch.scoring.weights import compare_weights, head_keys, name_weights
from np_torch.training.callback.scorer import Scorer
from np_torch.training.callback.scoring_pass import TrainerRoute, borrowed_weights
from np_torch.training.callback.trial import describe
from np_torch.training.internals import is_attached
from np_torch.training.options import Options
from np_torch.training.rows.split import StoredSplit

REMEMBERED = 4  # calibrations: enough for the best, the last, the averaged and the loaded weights
UNSEEN_CHANGE = (
    "These weights were changed after the fit, outside its Trainer. If that trained them on the held-out rows, the "
    "guarantee is void. Continue training with trainer.fit, or calibrate on new rows with collect_scores."
)


class Calibrator:
    """Belongs to one Trainer and one module. Each calibration that it knows names its own weights."""

    def __init__(self, options: Options, trainer: Trainer, module: LightningModule, head: Head[Any]) -> None:
        self.options, self.trainer, self.module, self.head = options, trainer, module, head
        self.split: StoredSplit | None = None
        self.scorer: Scorer | None = None
        self._known: list[Head[Any]] = []

    def blank(self) -> Head[Any]:
        """Return an uncalibrated head with the settings that the next calibration is to have."""
        return self.head.blank(**self.head.changes(**self.options.head_changes))

    def route(self) -> TrainerRoute:
        """Return the route of the fit or, for weights from elsewhere, of this Trainer."""
        return TrainerRoute.of(self.trainer, self.options) if self.scorer is None else self.scorer.route

    def continue_from(self, earlier: "Calibrator") -> None:
        self._known, self.scorer = earlier._known, earlier.scorer

    def remember(self, head: Head[Any]) -> None:
        """Keep a calibrated head. One that names no weights is taken to belong to the live ones."""
        if head.origin is None:
            head.bind(Origin(name_weights(self.module)))
        kept = head.blank()
        kept.copy_from(head)
        others = [known for known in self._known if _weights_of(known) != _weights_of(head)]
        self._known = [kept, *others][:REMEMBERED]

    def find(self, *, afresh: bool = True) -> Head[Any] | None:
        """Return the calibration of the live weights, if that is known without scoring."""
        for place, known in enumerate(self._known):
            if not compare_weights(_weights_of(known), self.module, afresh=afresh and not place):
                return known
        return None

    def calibrate(self, state: Mapping[str, Any] | None = None, *, vouched: bool = False) -> Head[Any]:
        """Return a head for the weights in `state`, or else the live ones. On failure, the head says why.

        `vouched` says that they come from a checkpoint of this fit, even if it is over.
        """
        try:
            with borrowed_weights(self.module, state or {}):
                head = self._calibrate_live(vouched)
        except Exception as error:  # whatever went wrong, the weights must still be saved
            return self.failed(describe(error))
        self.remember(head)
        return head

    def failed(self, reason: str) -> Head[Any]:
        head = self.blank()
        head.reset(reason)
        return head

    def record(self, head: Head[Any]) -> dict[str, Any]:
        split = None if self.split is None else dict(vars(self.split))
        return make_record(head.encode(), head.evidence, failure=head.failure, split=split)

    def complete(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Return a checkpoint with the head of its own weights. Only the process that writes does the scoring."""
        if not self.trainer.is_global_zero:
            return checkpoint
        if "state_dict" not in checkpoint:
            _tell("A checkpoint is written without a threshold, since a hook took its state_dict.")
            return checkpoint
        # A new dict and new entries: the checkpoint's tensors are the live ones.
        state = copy.copy(checkpoint["state_dict"])  # unlike .copy(), it keeps the modules' version numbers
        own_keys, own = head_keys(self.module), self.head.encode()  # a hook may have renamed the key
        keys = [key for key, value in state.items() if key in own_keys or _equal(value, own)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PowerWarning)  # said once, for the final weights
            head = self.calibrate({key: value for key, value in state.items() if key not in keys})
        state.update({key: head.encode() for key in keys})
        if not head.is_calibrated and self.trainer.global_step > 0:
            _tell(f"The checkpoint of step {self.trainer.global_step} is marked uncalibrated. {head.failure}")
        elif head.is_calibrated and UNSEEN_CHANGE in head.certificate.warnings:
            _tell(UNSEEN_CHANGE, GuaranteeWarning)
        return {**checkpoint, "state_dict": state, RECORD_KEY: self.record(head)}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "scorer": None}  # loaders need not be picklable

    def _calibrate_live(self, vouched: bool) -> Head[Any]:
        known, head = self.find(), self.blank()
        scorer = self.scorer if is_attached(self.module, self.trainer) else None
        if scorer is not None and scorer.refusal is not None:
            raise UnsafeSetupError(scorer.refusal)
        if known is not None and (scorer is None or scorer.scores_as_before(_weights_of(known))):
            head.copy_from(known.reranked(**head.settings))
        elif scorer is None:
            raise UnsafeSetupError("These weights do not come from a fit of this Trainer, so no rows are held out.")
        else:
            scorer.calibrate(head, weights := name_weights(self.module))
            if not (vouched or known is not None or hash(weights) in scorer.trained):
                _add_warnings(head, [UNSEEN_CHANGE])
        return head if scorer is None else _add_warnings(head, scorer.doubts)


def _weights_of(head: Head[Any]) -> str:
    assert head.origin is not None
    return head.origin.weights


def _add_warnings(head: Head[Any], messages: list[str]) -> Head[Any]:
    assert head.origin is not None
    return head.bind(replace(head.origin, warnings=tuple(dict.fromkeys([*head.origin.warnings, *messages]))))


def _equal(value: Any, state: Tensor) -> bool:
    return isinstance(value, Tensor) and value.dtype == state.dtype and value.is_cpu and torch.equal(value, state)


def _tell(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, but never raise: where warnings are errors, that would lose the weights."""
    with suppress(Warning):
        return warn(message, category)
    print(message, file=sys.stderr)

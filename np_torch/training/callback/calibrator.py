"""Give each set of weights, live or in a checkpoint, the threshold that belongs to it.

Every save passes through `Calibrator.complete`. It swaps the checkpoint's own weights into the model, scores the
held-out rows, and stores the threshold with the fingerprint of those weights. So the threshold stays right even where a
callback, such as weight averaging, saves other weights than the live ones.
"""

import copy
import sys
import warnings
from collections.abc import Mapping, MutableMapping
from contextlib import ExitStack, suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from np_torch.data.options import Options
from np_torch.data.split import StoredSplit
from np_torch.errors import Finding, GuaranteeWarning, PowerWarning, UnsafeSetupError, describe, warn
from np_torch.heads.base import Head
from np_torch.heads.provenance import Provenance
from np_torch.heads.storage import RECORD_KEY, Evidence, make_record
from np_torch.internals.lightning_api import is_attached, is_orderly_save, validating_unlogged
from np_torch.internals.torch_api import outside_transforms
from np_torch.scoring.checks.model import (
    OTHER_WEIGHTS,
    TOLERANCE_EXACT,
    gives_probe_scores,
    may_score_alike,
    scores_differently,
)
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.fingerprint import (
    Difference,
    WeightTracker,
    compare_fingerprints,
    fingerprint_model,
    fingerprint_state,
    head_keys,
    is_sharded,
)
from np_torch.scoring.scorer import CheckedScorer
from np_torch.training.callback.scoring import HeldOutScorer, TrainerPipeline
from np_torch.training.callback.step_checks import can_score_unnoticed
from np_torch.training.callback.weights import share_saved_buffers, swap_state_dict

REMEMBERED = 4  # calibrations: enough for the best, the last, the averaged and the loaded weights
UNSEEN_CHANGE = (
    "These weights were changed after the fit, outside its Trainer. If that trained them on the held-out rows, the "
    "guarantee is void. Continue training with trainer.fit, or give new rows to certify."
)
CUT_OFF = "It was saved after an exception or a signal, when a sharded model cannot score. Resume from it to calibrate."


class Calibrator:
    """Calibrates one module in one Trainer, and keeps the latest calibrations by their weights' fingerprints."""

    def __init__(self, options: Options, trainer: Trainer, module: LightningModule, head: Head[Any]) -> None:
        self.options, self.trainer, self.module, self.head = options, trainer, module, head
        self.split: StoredSplit | None = None
        self.scorer: HeldOutScorer | None = None
        self.tracker = WeightTracker(module)
        self._calibrations: list[Head[Any]] = []
        self._checked_scorer: CheckedScorer | None = None
        self._checked: tuple[Any, list[Finding]] = None, []

    def blank(self) -> Head[Any]:
        """Return an uncalibrated head with the settings that the next calibration is to have."""
        return self.head.blank(**self.head.changes(**self.options.head_changes))

    def pipeline(self) -> TrainerPipeline:
        """Return the fit's scoring pipeline or, for weights from elsewhere, this Trainer's."""
        if self.scorer is not None:
            return self.scorer.pipeline
        return TrainerPipeline.of(self.trainer, self.options, self.head)

    def checked_scorer(self) -> CheckedScorer:
        """Return a scorer for the present head, with that pipeline."""
        if (
            self._checked_scorer is None
            or self._checked_scorer.head is not self.head
            or self._checked_scorer.certificate is not self.head.certificate
        ):
            self._checked_scorer = CheckedScorer(self.module, self.head, self.pipeline(), tracker=self.tracker)
        return self._checked_scorer

    def continue_from(self, earlier: "Calibrator") -> None:
        """Take over the calibrations and the held-out rows of an earlier stage."""
        self._calibrations, self.scorer, self.tracker = earlier._calibrations, earlier.scorer, earlier.tracker

    def difference(self, head: Head[Any]) -> Difference:
        """Return how the weights, at the tracker's last refresh, differ from those that `head` was calibrated for."""
        provenance = head.provenance
        return Difference() if provenance is None or provenance.by_hand else self.tracker.compare_with(provenance)

    def may_apply(self, head: Head[Any]) -> bool:
        """Return whether `head` is for the live weights, or for others that score the probe alike."""
        difference = self.difference(head)
        if head.provenance is None or not difference.new:
            return not difference
        # A score_fn may name a method of a DataModule that is not here.
        with suppress(ValueError), validating_unlogged(self.module):
            return may_score_alike(self.module, head.provenance, self.pipeline(), difference)
        return False

    def check(self, head: Head[Any]) -> list[Finding]:
        """Return a warning if the module differs from the one that `head` was calibrated for. The result is cached."""
        provenance, key = head.provenance, (self.tracker.changes, id(head.provenance))
        if provenance is None or not head.is_calibrated:
            return []
        if key != self._checked[0]:
            findings = [Finding(OTHER_WEIGHTS)] if self.tracker.compare_with(provenance).new else []
            if not findings and can_score_unnoticed(self.module):
                with suppress(ValueError), validating_unlogged(self.module):
                    pipeline = self.pipeline()
                    agrees_on_score_fn = bool(pipeline.score_fn) == bool(provenance.score_fn)
                    is_whole = agrees_on_score_fn and not pipeline.lacks(provenance.hooks)
                    if is_whole and gives_probe_scores(self.module, provenance, pipeline) is False:
                        findings = [Finding(scores_differently(provenance))]
            self._checked = key, findings
        return self._checked[1]

    def remember(self, head: Head[Any]) -> None:
        """Keep a calibrated head. One without a fingerprint is taken to belong to the live weights."""
        if head.provenance is None:
            head.bind(Provenance(fingerprint_model(self.module)))
        kept = head.blank()
        kept.copy_from(head)
        others = [each for each in self._calibrations if _weights_of(each) != _weights_of(head)]
        self._calibrations = [kept, *others][:REMEMBERED]

    def find(self) -> Head[Any] | None:
        """Return the kept calibration of the live weights or, failing that, one that `may_apply` to them."""
        self.tracker.refresh(wait=True)
        exact = (each for each in self._calibrations if not self.tracker.compare(_weights_of(each)))
        return next(exact, None) or next((each for each in self._calibrations if self.may_apply(each)), None)

    def calibrate(
        self, state: MutableMapping[str, Any], processes: Collectives, *, from_this_fit: bool = False
    ) -> Head[Any]:
        """Load `state` into the module for a while, and return a head for those weights. On failure, it says why.

        Keys that `state` lacks keep their values, so an empty one means the live weights.
        All `processes` get the first one's head, and its buffers in `state`. `from_this_fit` says that the weights come
        from a checkpoint of this fit, even if the fit is over.
        """
        try:
            with ExitStack() as stack:
                stack.enter_context(outside_transforms())
                to_score = share_saved_buffers(self.module, state, processes)
                processes.gather(lambda: stack.enter_context(swap_state_dict(self.module, to_score)))
                weights = fingerprint_model(self.module)
                if is_sharded(self.module) and any(processes.gather(lambda: _is_other(state, weights))):
                    raise UnsafeSetupError(
                        "A hook replaced the checkpoint's weights, which a sharded model cannot score."
                    )
                head = self._calibrate_loaded(weights, processes, from_this_fit)
        except Exception as error:  # whatever went wrong, the weights must still be saved
            head = self.failed(describe(error))
        if processes.size > 1:
            head = type(head).from_record(processes.from_first(lambda: self.record(head)), "the result of rank 0")
        if head.provenance is not None:
            self.remember(head)
        return head

    def failed(self, reason: str) -> Head[Any]:
        """Return an uncalibrated head that gives `reason` when it is used."""
        head = self.blank()
        head.reset(reason)
        return head

    def record(self, head: Head[Any]) -> dict[str, Any]:
        """Return what a checkpoint stores: the head, its held-out scores and the split."""
        split = None if self.split is None else dict(vars(self.split))
        return make_record(head.encode(), head.evidence, failure=head.failure, split=split)

    def complete(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Return the checkpoint with a head that is calibrated for the checkpoint's own weights.

        The processes share the scoring. Where the others may never come, the one that writes does it alone.
        """
        are_all_here = self.trainer.world_size > 1 and is_orderly_save()
        processes = Collectives.of_all(self.trainer) if are_all_here else Collectives()
        is_cut_off = processes.size < self.trainer.world_size
        if is_cut_off and not (self.trainer.is_global_zero or is_sharded(self.module)):
            return checkpoint
        if "state_dict" not in checkpoint:
            _tell("A checkpoint is written without a threshold, since a hook took its state_dict.")
            return checkpoint
        # A new dict and new entries: the checkpoint's tensors are the live ones.
        state = copy.copy(checkpoint["state_dict"])  # unlike .copy(), it keeps the modules' version numbers
        live_keys, live_head = head_keys(self.module), self.head.encode()  # a hook may have renamed the key
        keys = [key for key, value in state.items() if key in live_keys or _equal(value, live_head)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PowerWarning)  # said once, for the final weights
            weights = {key: value for key, value in state.items() if key not in keys}
            cannot_score = is_cut_off and is_sharded(self.module)
            head = self.failed(CUT_OFF) if cannot_score else self.calibrate(weights, processes)
        state.update(weights | {key: head.encode() for key in keys})
        self._warn_after_saving(head)
        return {**checkpoint, "state_dict": state, RECORD_KEY: self.record(head)}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "scorer": None}  # loaders need not be picklable

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_known" in state:  # its name in pickles of format 3
            state["_calibrations"] = state.pop("_known")
        vars(self).update(state, tracker=WeightTracker(state["module"]), _checked_scorer=None, _checked=(None, []))

    def _warn_after_saving(self, head: Head[Any]) -> None:
        if self.trainer.is_global_zero and head.provenance is None and self.trainer.global_step > 0:
            _tell(f"The checkpoint of step {self.trainer.global_step} is marked uncalibrated. {head.failure}")
        elif self.trainer.is_global_zero and head.is_calibrated and UNSEEN_CHANGE in head.certificate.warnings:
            _tell(UNSEEN_CHANGE, GuaranteeWarning)
        if self.scorer is not None and self.scorer.fit_has_ended:
            self.scorer.issue_warnings(_tell)

    def _calibrate_loaded(self, weights: str, processes: Collectives, from_this_fit: bool) -> Head[Any]:
        """Return a head for the weights now in the module, whose fingerprint is `weights`."""
        head = self.blank()
        matching = (each for each in self._calibrations if not compare_fingerprints(_weights_of(each), weights))
        cached = next(matching, None)
        scorer = self.scorer if is_attached(self.module, self.trainer) else None
        found = cached if scorer is None else scorer.calibrate(head, weights, cached, processes)
        if found is None:
            raise UnsafeSetupError("These weights do not come from a fit of this Trainer, so no rows are held out.")
        head.copy_from(found.reranked(**head.settings))
        if scorer is None or head.provenance is None:
            return head
        messages = list(scorer.warnings)
        if not (from_this_fit or cached is not None or scorer.has_trained(weights) or self._scores_as_before(head)):
            messages.append(UNSEEN_CHANGE)
        return head.bind(head.provenance.with_findings([Finding(message) for message in messages]))

    def _scores_as_before(self, head: Head[Any]) -> bool:
        """Return whether new weights score all held-out rows as some weights of the fit did, as merged ones do."""
        earlier = [
            each for each in self._calibrations if each.provenance and UNSEEN_CHANGE not in each.provenance.warnings
        ]
        return any(_have_same_scores(each.evidence, head.evidence) for each in earlier)


def _have_same_scores(first: Evidence | None, second: Evidence | None) -> bool:
    if first is None or second is None or first.scores.shape != second.scores.shape:
        return False
    return torch.allclose(first.scores, second.scores, TOLERANCE_EXACT, TOLERANCE_EXACT * float(first.scores.std()))


def _is_other(state: Mapping[str, Any], weights: str) -> bool:
    return compare_fingerprints(weights, fingerprint_state(state)).overwritten


def _weights_of(head: Head[Any]) -> str:
    assert head.provenance is not None
    return head.provenance.weights


def _equal(value: Any, state: Tensor) -> bool:
    return isinstance(value, Tensor) and value.dtype == state.dtype and value.is_cpu and torch.equal(value, state)


def _tell(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, but never raise: where warnings are errors, that would lose the weights."""
    with suppress(Warning):
        return warn(message, category)
    print(message, file=sys.stderr)

"""Answer one question for a module: is there a calibration for these weights? Make one where rows are held out."""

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
from np_torch.scoring.checksums import local_part
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.fingerprint import (
    Difference,
    WeightTracker,
    compare_fingerprints,
    fingerprint_model,
    fingerprint_state,
    head_keys,
    is_sharded,
    plain_key,
)
from np_torch.scoring.scorer import CheckedScorer
from np_torch.training.callback.scoring import HeldOutScorer, TrainerPipeline
from np_torch.training.callback.step_checks import can_be_watched
from np_torch.training.callback.weights import places_in, swap_state_dict

REMEMBERED = 4  # calibrations: enough for the best, the last, the averaged and the loaded weights
UNSEEN_CHANGE = (
    "These weights were changed after the fit, outside its Trainer. If that trained them on the held-out rows, the "
    "guarantee is void. Continue training with trainer.fit, or give new rows to certify."
)
CUT_OFF = "It was saved after an exception or a signal, when a sharded model cannot score. Resume from it to calibrate."


class Calibrator:
    """Belongs to one Trainer and one module. Each calibration that it knows names its own weights."""

    def __init__(self, options: Options, trainer: Trainer, module: LightningModule, head: Head[Any]) -> None:
        self.options, self.trainer, self.module, self.head = options, trainer, module, head
        self.split: StoredSplit | None = None
        self.scorer: HeldOutScorer | None = None
        self.tracker = WeightTracker(module)
        self._known: list[Head[Any]] = []
        self._checked_scorer: CheckedScorer | None = None
        self._checked: tuple[Any, list[Finding]] = None, []

    def blank(self) -> Head[Any]:
        """Return an uncalibrated head with the settings that the next calibration is to have."""
        return self.head.blank(**self.head.changes(**self.options.head_changes))

    def pipeline(self) -> TrainerPipeline:
        """Return the route of the fit or, for weights from elsewhere, of this Trainer."""
        return (
            TrainerPipeline.of(self.trainer, self.options, self.head) if self.scorer is None else self.scorer.pipeline
        )

    def checked_scorer(self) -> CheckedScorer:
        """Return how the head's scores are computed by that route."""
        if (
            self._checked_scorer is None
            or self._checked_scorer.head is not self.head
            or self._checked_scorer.certificate is not self.head.certificate
        ):
            self._checked_scorer = CheckedScorer(self.module, self.head, self.pipeline(), tracker=self.tracker)
        return self._checked_scorer

    def continue_from(self, earlier: "Calibrator") -> None:
        self._known, self.scorer, self.tracker = earlier._known, earlier.scorer, earlier.tracker

    def difference(self, head: Head[Any]) -> Difference:
        """Say how the weights, at the tracker's last look, differ from those that np_torch calibrated `head` for."""
        provenance = head.provenance
        return Difference() if provenance is None or provenance.by_hand else self.tracker.compare_with(provenance)

    def may_fit(self, head: Head[Any]) -> bool:
        """Return whether `head` is for the live weights, or for others that score the probe alike."""
        difference = self.difference(head)
        if head.provenance is None or not difference.new:
            return not difference
        # A score_fn may name a method of a DataModule that is not here.
        with suppress(ValueError), validating_unlogged(self.module):
            return may_score_alike(self.module, head.provenance, self.pipeline(), difference)
        return False

    def check(self, head: Head[Any]) -> list[Finding]:
        """Warn if the module is not quite the one that `head` was calibrated for. It runs again only after a change."""
        provenance, key = head.provenance, (self.tracker.changes, id(head.provenance))
        if provenance is None or not head.is_calibrated:
            return []
        if key != self._checked[0]:
            findings = [Finding(OTHER_WEIGHTS)] if self.tracker.compare_with(provenance).new else []
            if not findings and can_be_watched(self.module):
                with suppress(ValueError), validating_unlogged(self.module):
                    pipeline = self.pipeline()
                    is_whole = bool(pipeline.score_fn) == bool(provenance.score_fn) and not pipeline.lacks(
                        provenance.hooks
                    )
                    if is_whole and gives_probe_scores(self.module, provenance, pipeline) is False:
                        findings = [Finding(scores_differently(provenance))]
            self._checked = key, findings
        return self._checked[1]

    def remember(self, head: Head[Any]) -> None:
        """Keep a calibrated head. One that names no weights is taken to belong to the live ones."""
        if head.provenance is None:
            head.bind(Provenance(fingerprint_model(self.module)))
        kept = head.blank()
        kept.copy_from(head)
        others = [known for known in self._known if _weights_of(known) != _weights_of(head)]
        self._known = [kept, *others][:REMEMBERED]

    def find(self) -> Head[Any] | None:
        """Return the known calibration of the live weights or, failing that, one that `may_fit` them."""
        self.tracker.refresh(wait=True)
        exact = (known for known in self._known if not self.tracker.compare(_weights_of(known)))
        return next(exact, None) or next((known for known in self._known if self.may_fit(known)), None)

    def calibrate(self, state: MutableMapping[str, Any], processes: Collectives, *, vouched: bool = False) -> Head[Any]:
        """Return a head for the weights in `state`, and the live ones that it lacks. On failure, the head says why.

        All of `processes` get the head of its first process, and that one's buffers in `state`. `vouched` says that the
        weights come from a checkpoint of this fit, even if it is over.
        """
        try:
            with ExitStack() as stack:
                stack.enter_context(outside_transforms())
                borrowed = self._share_buffers(state, processes)
                processes.gather(lambda: stack.enter_context(swap_state_dict(self.module, borrowed)))
                weights = fingerprint_model(self.module)
                if is_sharded(self.module) and any(processes.gather(lambda: _is_other(state, weights))):
                    raise UnsafeSetupError(
                        "A hook replaced the checkpoint's weights, which a sharded model cannot score."
                    )
                head = self._calibrate_live(weights, processes, vouched)
        except Exception as error:  # whatever went wrong, the weights must still be saved
            head = self.failed(describe(error))
        if processes.size > 1:
            head = type(head).from_record(processes.from_first(lambda: self.record(head)), "the result of rank 0")
        if head.provenance is not None:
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
        """Return a checkpoint with the head of its own weights.

        The processes share the scoring. Where the others may never come, the one that writes does it alone.
        """
        processes = (
            Collectives.of_all(self.trainer) if self.trainer.world_size > 1 and is_orderly_save() else Collectives()
        )
        is_cut_off = processes.size < self.trainer.world_size
        if is_cut_off and not (self.trainer.is_global_zero or is_sharded(self.module)):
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
            weights = {key: value for key, value in state.items() if key not in keys}
            head = (
                self.failed(CUT_OFF) if is_cut_off and is_sharded(self.module) else self.calibrate(weights, processes)
            )
        state.update(weights | {key: head.encode() for key in keys})
        if self.trainer.is_global_zero and head.provenance is None and self.trainer.global_step > 0:
            _tell(f"The checkpoint of step {self.trainer.global_step} is marked uncalibrated. {head.failure}")
        elif self.trainer.is_global_zero and head.is_calibrated and UNSEEN_CHANGE in head.certificate.warnings:
            _tell(UNSEEN_CHANGE, GuaranteeWarning)
        if self.scorer is not None and self.scorer.fit_has_ended:
            self.scorer.issue_warnings(_tell)
        return {**checkpoint, "state_dict": state, RECORD_KEY: self.record(head)}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "scorer": None}  # loaders need not be picklable

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, tracker=WeightTracker(state["module"]), _checked_scorer=None, _checked=(None, []))

    def _share_buffers(self, state: MutableMapping[str, Any], processes: Collectives) -> dict[str, Any]:
        """Return what of `state` to score with. BatchNorm statistics drift apart, and the first process's are kept."""
        sharded = is_sharded(self.module)
        if processes.size == 1:
            return {} if sharded else dict(state)
        live = self.module.state_dict()
        buffers = {
            key: live[key]
            for key, buffer in self.module.named_buffers()
            if key in live and local_part(buffer) is buffer
        }

        def saved_buffers() -> dict[str, Tensor]:
            given = {} if sharded else {place: state[key] for key, place in places_in(live, state).items()}
            return {key: given.get(key, buffer).cpu() for key, buffer in buffers.items()}

        kept = processes.from_first(saved_buffers)
        by_plain_key = {plain_key(key): value for key, value in kept.items()}
        state.update(
            {key: by_plain_key[plain_key(key)] for key in state if processes.rank and plain_key(key) in by_plain_key}
        )
        return kept if sharded else {**state, **kept}

    def _calibrate_live(self, weights: str, processes: Collectives, vouched: bool) -> Head[Any]:
        head = self.blank()
        known = next((each for each in self._known if not compare_fingerprints(_weights_of(each), weights)), None)
        scorer = self.scorer if is_attached(self.module, self.trainer) else None
        found = known if scorer is None else scorer.calibrate(head, weights, known, processes)
        if found is None:
            raise UnsafeSetupError("These weights do not come from a fit of this Trainer, so no rows are held out.")
        head.copy_from(found.reranked(**head.settings))
        if scorer is None or head.provenance is None:
            return head
        is_from_the_fit = vouched or known is not None or scorer.has_trained(weights) or self._scores_as_before(head)
        messages = scorer.warnings if is_from_the_fit else [*scorer.warnings, UNSEEN_CHANGE]
        return head.bind(head.provenance.with_findings([Finding(message) for message in messages]))

    def _scores_as_before(self, head: Head[Any]) -> bool:
        """Return whether new weights score all held-out rows as some weights of the fit did, as merged ones do."""
        earlier = [
            known for known in self._known if known.provenance and UNSEEN_CHANGE not in known.provenance.warnings
        ]
        return any(_have_same_scores(known.evidence, head.evidence) for known in earlier)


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

"""How one model scores for one calibration: worked out and checked once, and again only after a change."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from np_torch.errors import Finding, emit
from np_torch.heads.base import Head
from np_torch.heads.scores import as_scores
from np_torch.scoring.batches import SEQUENCES, output_scores, tensors_in
from np_torch.scoring.checks.inputs import check_first_batch, check_inputs_are_there
from np_torch.scoring.checks.model import check_model, probe_scores
from np_torch.scoring.fingerprint import WeightTracker
from np_torch.scoring.layouts import PAIR, as_batch, as_input, first_input, has_one_input
from np_torch.scoring.model_state import SHARED_STATE, device_of, evaluating, weight_dtype
from np_torch.scoring.pipeline import WEIGHTS, ScoreFn, ScoringPipeline, pipeline_for

Form = Callable[[ScoringPipeline, Any], Tensor]

ONNX_IN_16_BITS = (
    "This predictor computes in {}. ONNX Runtime cannot load bfloat16 on a CPU, and any other runtime rounds 16 bits "
    "differently. Export the float32 predictor that recalibrate(path, model.float(), loader) gives."
)


class CheckedScorer:
    """Gives the scores that `head` takes, in eval mode and without gradients. Threads may share it.

    Unless it is `strict`, the caller may give the model's own argument, prepared by hand, in place of a batch.
    """

    def __init__(
        self,
        model: nn.Module,
        head: Head[Any],
        pipeline: ScoringPipeline,
        *,
        strict: bool = True,
        tracker: WeightTracker | None = None,
    ) -> None:
        self.model, self.head, self.strict, self.tracker = model, head, strict, tracker or WeightTracker(model)
        self.certificate, self.provenance, self._given_pipeline = head.certificate, head.provenance, pipeline
        self.known = head.provenance if head.provenance is not None and head.provenance.knows_pipeline else None
        self.layout = self.known.layout if self.known else PAIR if pipeline.score_fn or pipeline.hooks else None
        self.asked: Any = None
        """What its owner built it for."""
        self.findings: list[Finding] = []
        self._changes = 0
        self._has_scored = False
        self._after_hooks: CheckedScorer | None = None
        self._forms: dict[Any, list[Form]] = {}
        self._follow_model()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of its owner builds its own

    def check(self, *, has_looked: bool = False) -> list[Finding]:
        """Return what speaks against the model and the route. The owner of the watch may have looked just now."""
        with SHARED_STATE:
            tracker = self.tracker if has_looked and self.tracker.parts else self.tracker.look()
            if tracker.changes != self._changes:
                self._follow_model()
                self.findings = check_model(tracker, self.head, self.pipeline, strict=self.strict)
                self._spare_default_dtype()
                self._changes = tracker.changes
            return self.findings

    def scores(
        self,
        batch: Any,
        arguments: Mapping[str, Any] | None = None,
        *,
        has_looked: bool = False,
        is_prepared: bool = False,
    ) -> Tensor:
        """With `arguments`, `batch` is the model's first argument and those are its others."""
        run = self.after_hooks().run if is_prepared else self.run
        if is_traced():
            is_onnx = not torch.compiler.is_dynamo_compiling() and torch.onnx.is_in_onnx_export()
            if is_onnx and "16" in self.pipeline.precision:
                emit([Finding(ONNX_IN_16_BITS.format(self.pipeline.precision))])
            with evaluating(self.model):
                return run(batch, arguments)
        with SHARED_STATE:
            if findings := self.check(has_looked=has_looked):
                emit(findings)
            if not self._has_scored:
                self._has_scored = True
                emit([] if arguments or is_prepared else self.check_batch(batch))
            if any(map(attrgetter("training"), self.tracker.parts)):
                with evaluating(self.model, self.tracker.parts):
                    return run(batch, arguments)
        with torch.no_grad() if torch.is_grad_enabled() else nullcontext():
            return run(batch, arguments)

    def after_hooks(self) -> "CheckedScorer":
        """Return its like for batches that a Trainer has prepared. Use it to `run` only."""
        if self._after_hooks is None:
            self._after_hooks = CheckedScorer(
                self.model, self.head, replace(self._given_pipeline, hooks={}), tracker=self.tracker
            )
        return self._after_hooks

    def check_batch(self, batch: Any) -> list[Finding]:
        if self.known is None or (self.pipeline.lacks(self.known.hooks) and not self.strict):
            return []
        return check_first_batch(self.known, as_batch(batch, self.layout, self._dtype))

    def run(self, given: Any, arguments: Mapping[str, Any] | None = None) -> Tensor:
        """Score without a check, and in the model's present mode."""
        if arguments:
            scores = self._as_argument(self.pipeline, given, arguments)
        elif type(given) is Tensor and self._takes_as_it_is(given):
            scores = self.model(given)
            if type(scores) is not Tensor or not scores.is_floating_point():
                scores = as_scores(output_scores(scores))
        else:
            scores = self._in_its_form(given)
        return with_row_axis(scores, self.head, given)

    def _takes_as_it_is(self, x: Tensor) -> bool:
        return self._direct == (x.dtype, x.device) and not torch.is_autocast_enabled(self._device.type)

    def _follow_model(self) -> None:
        self._after_hooks = None
        self._device, self._dtype = device_of(self.model), weight_dtype(self.model)
        self.pipeline = pipeline = self._given_pipeline.after_a_cast(self._dtype)
        is_plain = (
            type(pipeline) is ScoringPipeline
            and pipeline.precision in ("32-true", "float32")
            and self._device.type != "meta"
        )
        self._direct = None
        """The dtype and device of a bare input for which the route is just a call of the model."""
        if is_plain and not (pipeline.score_fn or pipeline.hooks) and has_one_input(self.layout):
            layout: Any = first_input(self.layout) or self.layout or {}
            self._direct = getattr(torch, layout.get("dtype", ""), self._dtype), self._device

    def _spare_default_dtype(self) -> None:
        """All threads share the default dtype, so leave it alone where the scores do not depend on it."""
        if self.pipeline.precision in WEIGHTS and self.known and self.known.witness:
            without = replace(self.pipeline, sets_default_dtype=False)
            if (
                probe_scores(self.model, without, self.layout)
                == probe_scores(self.model, self.pipeline, self.layout)
                != ()
            ):
                self.pipeline = without

    def _in_its_form(self, given: Any) -> Tensor:
        """Where `given` could be read in several ways, the first that works is kept for all of its kind."""
        kind = type(given), len(given) if isinstance(given, SEQUENCES) and self.layout is not PAIR else 0
        *others, last = self._forms.get(kind) or self._possible_forms(given)
        mistakes: tuple[type[Exception], ...] = (TypeError, AttributeError)
        mistakes += (LookupError, ValueError) if isinstance(given, Mapping) else ()
        for form in others:
            try:
                scores = form(self.pipeline, given)
            except mistakes:
                continue
            self._forms[kind] = [form]
            return scores
        scores = last(self.pipeline, given)
        if others:
            self._forms[kind] = [last]
        return scores

    def _possible_forms(self, given: Any) -> list[Form]:
        pipeline = self.pipeline
        forms: list[Form] = [self._as_batch]
        if self.layout is PAIR and isinstance(given, Mapping):  # more often a whole batch than one input
            return [self._as_it_is, *forms]
        if pipeline.score_fn is not None and not pipeline.hooks:  # it may have been written for bare inputs
            return [*forms, self._as_it_is]
        is_by_hand = self.known is None or pipeline.lacks(self.known.hooks)
        if is_by_hand and not (self.strict or pipeline.score_fn or pipeline.hooks):
            return [self._as_argument, *forms]
        return forms

    def _as_batch(self, pipeline: ScoringPipeline, given: Any) -> Tensor:
        batch = as_batch(given, self.layout, self._dtype)
        if pipeline.score_fn is None and not is_traced():
            emit(check_inputs_are_there(self.model, batch, self.layout))
        return pipeline.scores(self.model, batch)

    def _as_it_is(self, pipeline: ScoringPipeline, given: Any) -> Tensor:
        return pipeline.scores(self.model, given)

    def _as_argument(self, pipeline: ScoringPipeline, given: Any, arguments: Mapping[str, Any] | None = None) -> Tensor:
        inputs = as_input(given, first_input(self.layout), self._dtype), dict(arguments or {})
        return ScoringPipeline(_call_with_arguments, {}, pipeline.precision).scores(self.model, inputs)


def cached_scorer(
    owner: nn.Module,
    model: nn.Module,
    head: Head[Any],
    score_fn: ScoreFn | str | None = None,
    *,
    strict: bool = True,
    hooks: bool = True,
    slot: str = "_np_torch_plan",
) -> CheckedScorer:
    """Return the plan that `owner` keeps in a slot. It is built anew once the model, head or score_fn is another."""
    scorer: CheckedScorer | None = None if is_traced() else vars(owner).get(slot)
    is_same = scorer is not None and scorer.model is model and scorer.head is head and scorer.asked is score_fn
    if scorer is None or not is_same or scorer.certificate is not head.certificate:
        scorer = CheckedScorer(model, head, pipeline_for(model, head, score_fn, hooks=hooks), strict=strict)
        scorer.asked = score_fn
        if not is_traced():
            vars(owner)[slot] = scorer
    return scorer


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch._C._is_tracing()


def with_row_axis(scores: Tensor, head: Head[Any], batch: Any = None) -> Tensor:
    """Undo what `squeeze()` in a forward does to a batch of one row."""
    if scores.ndim != 1:
        return scores.unsqueeze(0) if scores.ndim == 0 else scores
    if head.columns > 1:
        return scores.unsqueeze(0)
    if is_traced() or len(scores) != 2:
        return scores
    # Two rows' scores, or one row's two logits?
    rows = next((len(tensor) for tensor in tensors_in(batch) if tensor.ndim), None)
    columns = head.provenance.columns if head.provenance is not None and head.provenance.knows_pipeline else None
    is_one_row = rows == 1 if columns is None else columns == 2 and rows != 2
    return scores.unsqueeze(0) if is_one_row else scores


def _call_with_arguments(model: nn.Module, inputs: Any) -> Any:
    return model(inputs[0], **inputs[1])

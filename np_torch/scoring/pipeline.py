"""The one way from a batch to its scores. Calibration and every predictor use it."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from np_torch.heads.base import Head
from np_torch.heads.scores import as_scores
from np_torch.scoring.batches import Arguments, copy_batch, map_tensors, model_arguments, output_scores
from np_torch.scoring.model_state import SHARED_STATE, device_of, weight_dtype

ScoreFn = Callable[[Any, Any], Any]

TRANSFER = "transfer_batch_to_device"
HOOKS = ("on_before_batch_transfer", TRANSFER, "on_after_batch_transfer")
# By a Trainer's precision, or by the dtype of scores that were calibrated by hand.
AUTOCAST = {
    "bf16-mixed": torch.bfloat16,
    "16-mixed": torch.float16,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
}
WEIGHTS = {"bf16-true": torch.bfloat16, "16-true": torch.float16, "64-true": torch.float64}
HALVES = (torch.float16, torch.bfloat16)
PREDICTING = SimpleNamespace(
    predicting=True, **dict.fromkeys(("training", "validating", "testing", "evaluating", "sanity_checking"), False)
)


@dataclass
class ScoringPipeline:
    score_fn: ScoreFn | str | None = None
    """A function, or the name of a method of the model."""
    hooks: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """Lightning's batch transfer hooks, by name."""
    precision: str = ""
    """As a certificate has it."""
    unlabelled: bool = False
    """Whether a batch may consist of inputs alone."""
    label_place: Any = None
    sets_default_dtype: bool = True
    """Whether to do so under a "-true" precision, as a Trainer does. Other threads see it."""

    def lacks(self, hooks: Iterable[str]) -> list[str]:
        """Return those of an `Provenance`'s hooks that this route does not apply."""
        return [hook for hook in hooks if hook.partition(".")[2] not in self.hooks]

    def scores(self, model: nn.Module, batch: Any) -> Tensor:
        return self.forward(model, self.prepare(batch, device_of(model)))

    def after_a_cast(self, dtype: torch.dtype) -> "ScoringPipeline":
        """Follow a cast of the weights between 32 and 64 bits, which changes no decision."""
        if (dtype == torch.float64) == (self.precision == "64-true") or "16" in self.precision:
            return self
        precision = "64-true" if dtype == torch.float64 else "32-true"
        return ScoringPipeline(self.score_fn, self.hooks, precision, self.unlabelled, self.label_place)

    def prepare(self, batch: Any, device: torch.device) -> Any:
        """Cast a batch, move it and apply the hooks, as a Trainer does before a step. The caller's stays as it is."""
        batch = self.cast(batch)
        if self.hooks:
            batch = copy_batch(batch)  # hooks often work in place
        for name in HOOKS:
            batch = self.apply_hook(name, batch, device)
        return batch

    def cast(self, batch: Any) -> Any:
        dtype = WEIGHTS.get(self.precision)
        return batch if dtype is None else map_tensors(batch, lambda x: x.to(dtype) if x.is_floating_point() else x)

    def apply_hook(self, name: str, batch: Any, device: torch.device) -> Any:
        if name in self.hooks:
            return self.hooks[name](batch, device, 0) if name == TRANSFER else self.hooks[name](batch, 0)
        return _move(batch, device) if name == TRANSFER else batch

    def forward(self, model: nn.Module, batch: Any) -> Tensor:
        """Score a prepared batch."""
        function, (args, kwargs) = self.call_for(model, batch)
        with self.context(model):
            output = function(*args, **kwargs)
        return as_scores(output_scores(output))

    def call_for(self, model: nn.Module, batch: Any) -> tuple[Callable[..., Any], Arguments]:
        """Return what scores a prepared batch, and its arguments."""
        if isinstance(self.score_fn, str):
            return getattr(model, self.score_fn), ((batch,), {})
        if self.score_fn is None:
            return model, model_arguments(model, batch, self.unlabelled, self.label_place)
        return self.score_fn, ((model, batch), {})

    def context(self, model: nn.Module) -> AbstractContextManager[Any]:
        """Compute in this precision, whatever autocast the caller has on. A dtype leaves the caller's as it is."""
        device = device_of(model).type
        is_mixed = self.precision in AUTOCAST and ("-" in self.precision or weight_dtype(model) == torch.float32)
        if is_mixed and device != "meta":
            return torch.autocast(device, AUTOCAST[self.precision])
        if "-" not in self.precision or device == "meta":
            return nullcontext()
        if torch.compiler.is_compiling():
            return torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext()
        stack = ExitStack()
        if torch.is_autocast_enabled(device):
            stack.enter_context(torch.autocast(device, enabled=False))
        if self.precision in WEIGHTS and self.sets_default_dtype:  # for the tensors that forward creates
            stack.enter_context(SHARED_STATE)
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(WEIGHTS[self.precision])
        return stack


def pipeline_for(
    model: nn.Module, head: Head[Any], score_fn: ScoreFn | str | None, *, hooks: bool = True
) -> ScoringPipeline:
    """Return as much of the calibration's route as `model` and `score_fn` supply."""
    provenance = head.provenance
    own = own_hooks(model) if hooks else {}
    if provenance and provenance.knows_pipeline:
        own = {name: hook for name, hook in own.items() if f"LightningModule.{name}" in provenance.hooks}
    own = {name: partial(_call_hook, model, hook) for name, hook in own.items()}
    # Where the batches' form is not known, only labels of several columns could be taken for an input.
    unlabelled = provenance.unlabelled if provenance and provenance.knows_pipeline else not head.label_space.several
    place = provenance.layout.get("label") if provenance and provenance.layout else None
    return ScoringPipeline(score_fn or named_method(model, head), own, head.certificate.precision, unlabelled, place)


def named_method(model: nn.Module, head: Head[Any]) -> str | None:
    """Return the name of the method that scored the held-out rows, if `model` has it."""
    named = (head.provenance and head.provenance.score_fn) or ""
    return named[1:] if named.startswith(".") and hasattr(model, named[1:]) else None


def has_16_bits(model: nn.Module, pipeline: ScoringPipeline, scores: Tensor) -> bool:
    """Whether any step on the way to these scores is known to round to 16 bits. The module may choose that itself."""
    is_rounded = any(torch.equal(scores, scores.to(dtype).to(scores.dtype)) for dtype in HALVES)
    return is_rounded or "16" in pipeline.precision or any(weight.dtype in HALVES for weight in model.parameters())


def rounding_of(model: nn.Module, pipeline: ScoringPipeline, scores: Tensor) -> float:
    """Return by what share of their spread another batch size may move these scores. Accelerators use TF32."""
    return 0.2 if has_16_bits(model, pipeline, scores) else 1e-3 if device_of(model).type == "cpu" else 1e-2


def own_hooks(owner: Any) -> dict[str, Callable[..., Any]]:
    """Return the batch transfer hooks that a LightningModule or DataModule overrides."""
    hooks = {name: getattr(owner, name) for name in HOOKS if hasattr(owner, name)}
    return {name: hook for name, hook in hooks.items() if not hook.__module__.endswith(".core.hooks")}


def _call_hook(model: Any, hook: Any, *arguments: Any) -> Any:
    """Hooks ask their Trainer whether to augment, so a model without one borrows a stand-in."""
    with nullcontext() if torch.compiler.is_compiling() else SHARED_STATE:
        if vars(model).get("_trainer", ...) is not None:
            return hook(*arguments)
        model._trainer = PREDICTING
        try:
            return hook(*arguments)
        finally:
            model._trainer = None


def _move(batch: Any, device: torch.device) -> Any:
    def move_object(part: Any) -> Any:
        moved = part.to(device) if hasattr(part, "to") else part
        return part if moved is None else moved  # some move in place

    # As Lightning does. Only a copy to CUDA is safe to leave running.
    return map_tensors(batch, lambda tensor: tensor.to(device, non_blocking=device.type == "cuda"), move_object)


class Function(nn.Module):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.forward = function  # not called from a method, so that its own signature says which inputs it takes

    def extra_repr(self) -> str:
        return str(getattr(self.forward, "__name__", type(self.forward).__name__))


def as_module(scorer: Any, argument: str) -> nn.Module:
    if isinstance(scorer, nn.Module):
        # Frozen TorchScript has no mode and shows no weights, so it is just a function.
        return scorer if hasattr(scorer, "training") else Function(scorer.forward)
    if not callable(scorer) or isinstance(scorer, type):
        raise TypeError(f"{argument} must be a torch.nn.Module, or a function that gives scores; got {scorer!r}.")
    return Function(scorer)

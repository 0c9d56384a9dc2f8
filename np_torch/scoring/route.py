"""The one way from a batch to its scores. Calibration and every predictor take it."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from np_torch.modules.scores import as_scores
from np_torch.scoring.batches import default_scores, output_scores
from np_torch.scoring.evaluation import device_of, weight_dtype
from np_torch.scoring.layout import copy_batch, map_tensors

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


@dataclass
class Route:
    score_fn: ScoreFn | str | None = None
    """A function, or the name of a method of the model."""
    hooks: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """Lightning's batch transfer hooks, by name."""
    precision: str = ""
    """As a certificate has it."""
    unlabelled: bool = False
    """Whether a batch may consist of inputs alone."""
    label_place: Any = None

    def scores(self, model: nn.Module, batch: Any) -> Tensor:
        return self.forward(model, self.prepare(batch, device_of(model)))

    def after_a_cast(self, dtype: torch.dtype) -> "Route":
        """Follow a cast of the weights between 32 and 64 bits, which changes no decision."""
        if (dtype == torch.float64) == (self.precision == "64-true") or "16" in self.precision:
            return self
        precision = "64-true" if dtype == torch.float64 else "32-true"
        return Route(self.score_fn, self.hooks, precision, self.unlabelled, self.label_place)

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
        with self.context(model):
            if isinstance(self.score_fn, str):
                output = getattr(model, self.score_fn)(batch)
            elif self.score_fn is None:
                output = default_scores(model, batch, self.unlabelled, self.label_place)
            else:
                output = self.score_fn(model, batch)
        return as_scores(output_scores(output))

    def context(self, model: nn.Module) -> AbstractContextManager[Any]:
        """Compute in this precision, whatever autocast the caller has on. A dtype leaves the caller's as it is."""
        device = device_of(model).type
        if self.precision in AUTOCAST and device != "meta" and weight_dtype(model) == torch.float32:
            return torch.autocast(device, AUTOCAST[self.precision])
        if "-" not in self.precision or device == "meta":
            return nullcontext()
        if torch.compiler.is_compiling():
            return torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext()
        stack = ExitStack()
        if torch.is_autocast_enabled(device):
            stack.enter_context(torch.autocast(device, enabled=False))
        if self.precision in WEIGHTS:  # as in a Trainer, for the tensors that forward creates
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(WEIGHTS[self.precision])
        return stack


def own_hooks(owner: Any) -> dict[str, Callable[..., Any]]:
    """Return the batch transfer hooks that a LightningModule or DataModule overrides."""
    hooks = {name: getattr(owner, name) for name in HOOKS if hasattr(owner, name)}
    return {name: hook for name, hook in hooks.items() if not hook.__module__.endswith(".core.hooks")}


def _move(batch: Any, device: torch.device) -> Any:
    def move_object(part: Any) -> Any:
        moved = part.to(device) if hasattr(part, "to") else part
        return part if moved is None else moved  # some move in place

    return map_tensors(batch, lambda tensor: tensor.to(device), move_object)

"""Whether a row's score depends on the rows around it, or on those before it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.data.probing import RowSample
from np_torch.errors import Finding, UnsafeSetupError
from np_torch.scoring.batches import copy_batch
from np_torch.scoring.digests import digest
from np_torch.scoring.pipeline import ScoringPipeline, rounding_of

REPEATS = 16  # to tell a random scorer from one that depends on the batch
DEPENDS = (
    "A row scores differently alone and in a batch, as with padding that is not masked, or dynamic quantisation. The "
    "threshold then holds only for batches like the held-out ones. Mask the padding, quantise statically, or let the "
    "scoring take one row at a time."
)
UNCHECKED = "np_torch could not score rows alone, so it has not checked that a row's score is independent of its batch."


def check_batch_independence(model: nn.Module, pipeline: ScoringPipeline, sample: RowSample | None) -> list[Finding]:
    """Score a few rows alone and together, and compare. The caller sets eval mode, and puts the model's state back."""

    def score(batches: list[Any]) -> Tensor:
        assert sample is not None
        scores = torch.cat([pipeline.scores(model, copy_batch(batch)).flatten().cpu() for batch in batches])
        return scores.double().reshape(len(sample.alone), -1).sort(dim=0).values  # a collate_fn may reorder

    depends = None
    for apart in (sample.alone, sample.halves) if sample else ():
        with suppress(Exception):  # a model may be unable to take one row, or so few
            if depends is None and sample is not None:
                depends = _differ(score, [sample.together], apart, lambda scores: rounding_of(model, pipeline, scores))
    if depends is False:
        return []
    for name, part in model.named_modules():
        if isinstance(part, nn.modules.batchnorm._BatchNorm) and part.running_mean is None:
            message = f"{name or 'The model'} normalises by the batch even in eval mode, so a row's score depends on "
            return [Finding(f"{message}its neighbours. Use track_running_stats=True, or LayerNorm.", UnsafeSetupError)]
    return [Finding(DEPENDS) if depends else Finding(UNCHECKED, UserWarning)]


def saved_buffers(model: nn.Module) -> dict[str, str]:
    """Return a digest of each buffer that a checkpoint holds."""
    buffers = {name: buffer for name, buffer in model.named_buffers() if not is_lazy(buffer)}
    saved = model.state_dict() if buffers else {}
    return {name: digest(buffer) for name, buffer in buffers.items() if name in saved}


def check_learns_nothing(model: nn.Module, before: dict[str, str], kind: type[Exception]) -> list[Finding]:
    """Compare the `saved_buffers` with those from `before` some rows were scored."""
    after = saved_buffers(model)
    return [
        Finding(
            f"The model updates its buffer {name!r} even in eval mode, so it would learn from held-out rows. Update it "
            "only while self.training. A quantiser's observers rest after model.apply(disable_observer).",
            kind,
        )
        for name in before
        if after.get(name) != before[name]
    ][:1]


def _differ(
    score: Callable[[list[Any]], Tensor], together: list[Any], apart: list[Any], rounding: Callable[[Tensor], float]
) -> bool:
    def size(values: Tensor) -> float:
        return float(values.nan_to_num(0, 0, 0).square().mean().sqrt())

    first = score(together)
    slack = rounding(first) * (size(first - first.mean(dim=0)) + 0.1 * size(first))
    if size(first - score(apart)) <= slack:
        return False
    runs = [torch.stack([score(batches) for _ in range(REPEATS)]) for batches in (together, apart)]
    noise = max(size(each.std(dim=0)) for each in runs)
    return size(runs[0].mean(dim=0) - runs[1].mean(dim=0)) > slack + 2 * noise

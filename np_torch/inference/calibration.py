"""Write down how a calibration's scores came about, so that later use can be compared with it."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from np_torch.data.probing import RowSample
from np_torch.heads.base import Head
from np_torch.heads.scores import as_scores
from np_torch.internals.torch_api import wrapped_calls
from np_torch.scoring.batches import copy_batch, count_rows, tensors_in
from np_torch.scoring.checks.inputs import describe_inputs
from np_torch.scoring.checks.model import is_random, probe_scores
from np_torch.scoring.layouts import layout_of
from np_torch.scoring.model_state import preserve_state
from np_torch.scoring.pipeline import ScoringPipeline
from np_torch.training.callback.step_checks import tracing


def describe_batches(batch: Any, sample: RowSample | None, label_place: Any) -> dict[str, Any]:
    """Return the fields of an `Provenance` that tell the form of its batches."""
    if sample is None:
        return {"layout": layout_of(batch, label_place), "inputs": describe_inputs([batch], are_collated=False)}
    larger = sample.together if tensors_in(batch) and count_rows(batch) < len(sample.alone) else batch
    inputs = describe_inputs([batch, *sample.alone], are_collated=sample.is_collated)
    return {"layout": layout_of(larger, label_place), "inputs": inputs}


def describe_scoring(
    module: nn.Module, pipeline: ScoringPipeline, head: Head[Any], batch: Any, layout: Any
) -> dict[str, Any]:
    """Return the fields of an `Provenance` that tell what the module computes. The caller sets eval mode."""
    outputs: list[Any] = []

    def note(layer: nn.Module, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        outputs.append(call(*args, **kwargs))
        return outputs[-1]

    with preserve_state(module), tracing(module) as real, wrapped_calls([module], note):
        scores = pipeline.scores(module, copy_batch(batch)).cpu()
    is_witnessed = not is_random(module, pipeline, batch)
    with tracing(module) as made_up:
        witness = probe_scores(module, pipeline, layout) if is_witnessed else ()
    fields = {
        "witness": witness,
        "witness_is_full": len(set(witness)) > 2 and real.layers.keys() <= made_up.layers.keys(),
    }
    with suppress(Exception):  # the model's own output need not be scores at all
        fields |= _relation(head, scores, as_scores(outputs[-1]).cpu(), 2e-2 if "16" in pipeline.precision else 1e-5)
    return fields


def describe_scores(raw: Tensor, ranked: Tensor) -> dict[str, Any]:
    """Return the fields of an `Provenance` that tell the kind of the held-out scores, as they came and as `ranked`."""
    raw = raw.reshape(len(raw), -1)
    return {
        "columns": raw.shape[1],
        "unit_share": float(((raw >= 0) & (raw <= 1)).all(dim=1).float().mean()),
        "spread": float(np.std(ranked[ranked.isfinite()].tolist() or [0])),
    }


def _relation(head: Head[Any], scores: Tensor, output: Tensor, slack: float) -> dict[str, Any]:
    """Tell a score_fn's scores from the model's own output."""
    ours, theirs = head.shape_scores(scores).double(), head.shape_scores(output).double()
    if torch.allclose(ours, theirs, slack, slack):
        return {}
    probabilities = theirs.softmax(1) if head.classes > 2 else theirs.sigmoid()
    last_columns = scores.double().reshape(len(ours), -1)[:, -head.columns :]
    is_wider = output.ndim == 2 and output[0].numel() > scores[0].numel()
    return {
        "probabilities": torch.allclose(last_columns, probabilities, 0, slack),
        "foreign_columns": output.shape[1] if is_wider else 0,
    }

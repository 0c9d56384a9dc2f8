"""Check that a model and its scoring pipeline are the ones that a head was calibrated for."""

from typing import Any

import torch
from torch import nn

from np_torch.errors import Finding, GuaranteeWarning, NotCalibratedError, UnsafeSetupError
from np_torch.heads.base import Head
from np_torch.heads.provenance import Provenance
from np_torch.scoring.batches import copy_batch
from np_torch.scoring.digests import digest
from np_torch.scoring.fingerprint import Difference, WeightTracker, is_sharded
from np_torch.scoring.layouts import probe_batch, rows_lead
from np_torch.scoring.model_state import device_of, evaluating, preserve_state, random_state, weight_dtype
from np_torch.scoring.pipeline import HALVES, WEIGHTS, ScoringPipeline, has_16_bits

# As a share of a score and of the scores' spread. Wide enough for TF32, and for 16 bits on another device.
TOLERANCE, TOLERANCE_16 = 0.02, 0.1
EXACT = 2e-5  # the rounding of float32
REPEATS = 16


def check_model(tracker: WeightTracker, head: Head[Any], pipeline: ScoringPipeline, *, strict: bool) -> list[Finding]:
    """Unless `strict`, the caller may apply a missing part of the route by hand, so that is a doubt only."""
    provenance = head.provenance
    if findings := _check_precision(tracker, head):
        return findings
    if provenance is None:
        return []
    difference = weights_that_matter(tracker, provenance, pipeline)
    if difference.overwritten:
        return [changed_weights(difference)]
    if difference.new and difference.lost:
        return [Finding("The model has other weights than were calibrated, as after quantising. Use recalibrate.")]
    kind = UnsafeSetupError if strict else GuaranteeWarning
    return _check_pipeline(tracker.model, provenance, pipeline, difference, kind) if provenance.knows_pipeline else []


def weights_that_matter(tracker: WeightTracker, provenance: Provenance, pipeline: ScoringPipeline) -> Difference:
    """Compare a model's weights with a calibration's. Other tensors are no difference if they give the same scores.

    That is so for merged adapters, unused layers and flags. The made-up batch must show it, to the last digits.
    """
    difference, model = tracker.compare(provenance.weights), tracker.model
    if difference.new and provenance.witness_is_full and not is_sharded(model):
        # A few rows reach little of a table, such as an embedding, a memory bank or a forest.
        layers = [name for name, part in model.named_modules() if isinstance(part, nn.Embedding | nn.EmbeddingBag)]
        tables = [name for name, buffer in model.named_buffers() if buffer.ndim > 1]
        is_seen = not any(key in tables or key.rpartition(".")[0] in layers for key in difference.new)
        if is_seen and gives_probe_scores(model, provenance, pipeline, exactly=True):
            return tracker.accept(provenance.weights)
    return difference


def changed_weights(difference: Difference) -> Finding:
    first = f", {difference.new[0]!r} among them" if difference.new else ""
    return Finding(
        f"The model's weights have changed since calibration{first}, so the threshold no longer belongs to them. "
        "If they came from a checkpoint, use NPPredictor.from_checkpoint on that file; else calibrate again. "
        "Scoring without model.eval() changes them too, through BatchNorm.",
        NotCalibratedError,
    )


def _check_pipeline(
    model: nn.Module,
    provenance: Provenance,
    pipeline: ScoringPipeline,
    difference: Difference,
    refusal: type[Exception],
) -> list[Finding]:
    how = f"The threshold was calibrated on scores by {provenance.summary()['scoring']}"
    remedy = "Pass a score_fn(model, batch) to NPPredictor that computes the same, or certify it with recalibrate."
    absent_hooks = pipeline.lacks(provenance.hooks)
    if pipeline.score_fn is None and (provenance.score_fn is not None or absent_hooks):
        return [Finding(f"{how}, which the model alone does not do. {remedy}", refusal)]
    agrees = gives_probe_scores(model, provenance, pipeline)
    # A score_fn may take batches of another form, and another device rounds differently.
    is_sure = pipeline.score_fn is None and device_of(model).type == provenance.device
    if agrees is False:
        message = (
            f"{how}, and this model scores a trial batch differently. Build it with the same arguments and "
            f"attributes as in training. Or: {remedy}"
        )
        return [Finding(message, refusal if is_sure else GuaranteeWarning)]
    if agrees is None and (difference or absent_hooks or (provenance.witness and is_sure)):
        return [
            Finding(f"{how} of another module, and nothing shows that this one computes the same. Use that module.")
        ]
    return []


def _check_precision(tracker: WeightTracker, head: Head[Any]) -> list[Finding]:
    """Across the 16-bit border, rounding moves whole blocks of rows past the threshold."""
    precision = head.trainer_precision
    dtypes = {weight.dtype for weight in tracker.model.parameters() if weight.is_floating_point()}
    needed, halves = WEIGHTS.get(precision or "", torch.float32), dtypes.intersection(HALVES)
    if precision is None or not dtypes:
        return []
    if needed in HALVES:
        is_cast = needed not in dtypes
    else:  # a backbone may have had 16 bits all along, which the name of the weights shows
        is_cast = bool(halves) and (
            tracker.compare(head.provenance.weights).rounded if head.provenance else halves == dtypes
        )
    message = (
        f"The threshold was calibrated in precision {precision}, and the weights are now {(halves or dtypes).pop()}. "
        f"Load the checkpoint and call .to({needed}), or certify this copy with recalibrate."
    )
    return [Finding(message, UnsafeSetupError)] if is_cast else []


def probe_scores(model: nn.Module, pipeline: ScoringPipeline, layout: Any) -> tuple[float, ...]:
    """Return the scores of the made-up batch, or none where the model cannot score it."""
    if not rows_lead(layout):
        return ()
    try:
        with preserve_state(model), evaluating(model):
            scores = pipeline.scores(model, probe_batch(layout)).flatten().cpu()
    except Exception:  # made-up rows can break any assumption of the model
        return ()
    return tuple(scores.tolist()) if scores.isfinite().all() else ()


def gives_probe_scores(
    model: nn.Module, provenance: Provenance, pipeline: ScoringPipeline, *, exactly: bool = False
) -> bool | None:
    """Return None where that cannot be told."""
    scores = (
        probe_scores(model, pipeline.after_a_cast(weight_dtype(model)), provenance.layout) if provenance.witness else ()
    )
    if not scores:
        return None
    found, expected = (torch.tensor(each, dtype=torch.float64, device="cpu") for each in (scores, provenance.witness))
    tolerance = EXACT if exactly else TOLERANCE_16 if has_16_bits(model, pipeline, expected) else TOLERANCE
    if len(found) == 2 * len(expected):  # two-class logits count by their difference
        found = found[1::2] - found[::2]
    elif len(expected) == 2 * len(found):
        expected = expected[1::2] - expected[::2]
    spread = max(provenance.spread, expected.std(correction=0).item())
    return len(found) == len(expected) and torch.allclose(found, expected, tolerance, tolerance * spread)


def is_random(model: nn.Module, pipeline: ScoringPipeline, batch: Any) -> bool:
    """Whether a batch scores otherwise when it comes again. The caller sets eval mode."""
    with preserve_state(model):
        before = digest(random_state(device_of(model)))
        first = pipeline.scores(model, copy_batch(batch))
        repeats = 1 if digest(random_state(device_of(model))) == before else REPEATS  # a draw may seldom show
        again = (pipeline.scores(model, copy_batch(batch)) for _ in range(repeats))
        return not all(torch.allclose(first, scores, 1e-4, 1e-6, equal_nan=True) for scores in again)

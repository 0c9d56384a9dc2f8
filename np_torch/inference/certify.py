"""Rank the scores that the shipped pipeline gives to a checkpoint's held-out rows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from np_torch.data.stored import Rescored, check_other_fits, rescore
from np_torch.errors import Finding, emit
from np_torch.files import Source
from np_torch.heads.base import Head
from np_torch.heads.checkpoints import load_checkpoint
from np_torch.heads.choice import read_head
from np_torch.heads.provenance import Provenance
from np_torch.heads.scores import dtype_name, widen
from np_torch.inference.calibration import describe_batches, describe_scores, describe_scoring
from np_torch.inference.predictor import NPPredictor
from np_torch.scoring.fingerprint import fingerprint_model
from np_torch.scoring.labels import LabelKey
from np_torch.scoring.model_state import SHARED_STATE, device_of, evaluating
from np_torch.scoring.pipeline import WEIGHTS, Function, ScoreFn, ScoringPipeline, as_module, pipeline_for


def recalibrate(
    path: Source | Head[Any],
    scorer: Callable[..., Any],
    loader: Iterable[Any],
    *,
    score_fn: ScoreFn | str | None = None,
    alpha: Any = None,
    delta: float | None = None,
    label_key: LabelKey = None,
) -> NPPredictor:
    """Return a predictor whose threshold is ranked from the scores that `scorer` gives a checkpoint's held-out rows.

    The proof holds for any scorer that is independent of those rows. So they must not tune a quantiser, and you must
    not choose among scorers by their certificates. Other rows than the held-out ones raise `UnsafeSetupError`.

    Args:
        path: The checkpoint, or a head that has its held-out scores. No weights are read from it.
        scorer: What ships: a module with its weights, which computes in their type. Or a function from a batch's
            inputs to its scores, as a tensor or an array, such as one around ONNX Runtime. Put any module that a
            function calls in eval mode first.
        loader: Prepares rows as in use; see `NPPredictor.verify`.
        score_fn: `score_fn(scorer, batch)`, or the name of a method of the scorer, in place of the plain call.
        alpha: Another bound than the checkpoint's.
        delta: Another chance of exceeding it.
        label_key: The labels' place or key in a batch, or a function that gives a batch's labels.

    Examples:
        >>> import torch
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> from np_torch import NPHead, recalibrate
        >>> from np_torch.heads.storage import Evidence
        >>> x, y = torch.arange(100.0)[:, None], torch.zeros(100, dtype=torch.int64)
        >>> head = NPHead().calibrate_on(Evidence(x, y, "32-true", grouped=False, coin=0.5))  # as a fit leaves it
        >>> shipped = recalibrate(head, lambda rows: rows / 2, DataLoader(TensorDataset(x, y), 32))
        >>> head.threshold.item(), shipped.head.threshold.item()
        (98.0, 49.0)
    """
    original = path if isinstance(path, Head) else read_head(load_checkpoint(path, skip_objects=True), str(path))
    head = original.blank(**original.changes(alpha=alpha, delta=delta))
    model = as_module(scorer, "scorer")
    NPPredictor(model, head, score_fn=score_fn)  # it checks the arguments
    pipeline = replace(pipeline_for(model, original, score_fn), precision=_precision_of(model, original))
    found = rescore(model, pipeline, original, loader, label_key)
    pipeline = replace(pipeline, precision=pipeline.precision or dtype_name(widen(found.raw)))

    doubts: list[str] = []
    emit([*map(Finding, original.certificate.warnings), *found.findings, *check_other_fits(model, original)], doubts)
    evidence = replace(found.match.stored, scores=found.match.scores, precision=pipeline.precision)
    provenance = replace(_origin(model, pipeline, original, found, evidence.scores), warnings=tuple(doubts))
    return NPPredictor(model, head.calibrate_on(evidence, provenance), score_fn=score_fn)


def _precision_of(model: nn.Module, original: Head[Any]) -> str:
    """Return a Trainer's word for how the model computes. A function has none."""
    if isinstance(model, Function):
        return ""
    dtypes = {weight.dtype for weight in model.parameters() if weight.is_floating_point()}
    if len(dtypes) > 1 and original.trainer_precision:  # a 16-bit backbone needs the fit's autocast
        return original.trainer_precision
    return next((name for name, dtype in WEIGHTS.items() if dtypes == {dtype}), "32-true")


def _origin(
    model: nn.Module, pipeline: ScoringPipeline, original: Head[Any], found: Rescored, ranked: Tensor
) -> Provenance:
    fields = describe_batches(found.batch, found.sample, found.label_place) | describe_scores(found.raw, ranked)
    with SHARED_STATE, evaluating(model):
        fields |= describe_scoring(model, pipeline, original, found.batch, fields["layout"])
    named = pipeline.score_fn
    return Provenance(
        weights=fingerprint_model(model),
        device=device_of(model).type,
        score_fn=f".{named}" if isinstance(named, str) else named and getattr(named, "__name__", type(named).__name__),
        scorer=f"the function {model.extra_repr()}" if isinstance(model, Function) else f"a {type(model).__name__}",
        hooks=tuple(f"LightningModule.{name}" for name in pipeline.hooks),
        unlabelled=original.provenance is not None and original.provenance.unlabelled,
        rows=original.provenance.rows if original.provenance else (),
        **fields,
    )

"""Compare what the user's real steps hand to the network, and to its head, with what np_torch's scoring does.

np_torch never calls a step. It watches the first call that the Trainer makes in each loop.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.errors import Finding, NotChecked, UnsafeSetupError
from np_torch.heads.base import Head
from np_torch.heads.scores import OwnScores
from np_torch.internals import lightning_api, torch_api
from np_torch.internals.patches import wrap_method
from np_torch.internals.torch_api import local_part, plain
from np_torch.scoring.batches import copy_batch, tensors_in
from np_torch.scoring.fingerprint import is_sharded
from np_torch.scoring.model_state import is_observed, layers_with_weights, preserve_state, random_state_of
from np_torch.scoring.pipeline import ScoringPipeline
from np_torch.statistics.checks import to_numpy
from np_torch.statistics.split import Rows

ROWS, COLUMNS = 4096, 1024  # of a layer's input, so many are looked at
ROWS_TO_SHOW_RECODING = 32  # so many labels do not follow a rule by chance, as under mixup

Signature = NDArray[np.float64]
"""One number for each row of a tensor."""


@dataclass
class Trace:
    """What one call handed to the layers of a module, and to its head."""

    layers: dict[nn.Module, None] = field(default_factory=dict)
    """All layers with weights that ran, in the order of their first calls."""
    inputs: dict[nn.Module, list[Signature]] = field(default_factory=lambda: defaultdict(list))
    """The inputs of the `watched` layers, unless they came after a random draw."""
    scores: Signature | None = None
    """The first scores that the head got, unless they were `OwnScores` or came after a random draw."""
    reaches_head: bool = False

    def feeds_like(self, ours: "Trace", tolerance: float) -> bool | None:
        """Return whether this call gave the watched layers what `ours` did, or None if they have none in common."""
        shared = [layer for layer in ours.inputs if layer in self.inputs]
        return all(_overlap(ours.inputs[layer], self.inputs[layer], tolerance) for layer in shared) if shared else None


@contextmanager
def tracing(
    module: nn.Module,
    watched: Sequence[nn.Module] | None = None,
    head: Head[Any] | None = None,
    on_scores: Callable[[Trace], None] = lambda trace: None,
) -> Iterator[Trace]:
    """Record the layers that run within, and the inputs of those that are `watched`: by default the first.

    `on_scores` is called before `head` decides on its first scores.
    """
    trace, random_state = Trace(), random_state_of(module)
    start = random_state()

    def signature_unless_random(tensor: Tensor) -> Signature | None:
        with suppress(RuntimeError, TypeError):  # it may be sparse, empty, or without values, as under vmap
            if not torch_api.is_traced() and random_state() == start:
                return _signature(local_part(tensor))
        return None

    def note_input(layer: nn.Module, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        trace.layers[layer] = None
        is_watched = layer is next(iter(trace.layers)) if watched is None else layer in watched
        for tensor in tensors_in([args, kwargs])[:1] if is_watched else []:
            if (signature := signature_unless_random(tensor)) is not None:
                trace.inputs[layer].append(signature)
        return call(*args, **kwargs)

    def note_scores(scores_in_use: Callable[[Any], Tensor], scores: Any) -> Tensor:
        if head is not None and not trace.reaches_head:
            trace.reaches_head = True
            if not isinstance(scores, OwnScores):
                trace.scores = signature_unless_random(head.shape_scores(scores))
            on_scores(trace)
        return scores_in_use(scores)

    with (
        torch_api.wrapped_calls(layers_with_weights(module) or [module], note_input),
        nullcontext() if head is None else wrap_method(head, "_scores_in_use", note_scores),
    ):
        yield trace


@contextmanager
def watching_step(
    name: str, module: LightningModule, pipeline: ScoringPipeline, head: Head[Any], score: Callable[[], Tensor]
) -> Iterator[list[Finding]]:
    """Compare the validation, test or predict step that runs within with our own `score` of its batch.

    The list that it yields has the findings once the step has run. Other scores for the head are refused at once.
    """
    reference, tolerance = _reference(module, pipeline, head, score), _tolerance(pipeline)
    if reference is None:
        yield _judge(name, None)
        return
    ours, watched = reference

    def check_scores(theirs: Trace) -> None:
        if ours.scores is None or theirs.scores is None or not theirs.feeds_like(ours, tolerance):
            return
        if not _overlap([ours.scores], [theirs.scores], tolerance):
            raise UnsafeSetupError(
                f"{name} gives the head other scores than NPCallback calibrates on, as after a sigmoid, so its labels "
                "would have no guarantee. Give the head the scores as they are, or fit with a score_fn(model, batch) "
                "that computes what the step does."
            )

    findings: list[Finding] = []
    with tracing(module, watched, head, check_scores) as theirs:
        yield findings
    runs_a_copy = bool(theirs.layers) and theirs.layers.keys().isdisjoint(ours.layers)  # such as an averaged one
    # With a score_fn the user has said how to score, and a loss or a metric may rightly be computed otherwise.
    matters = pipeline.score_fn is None or theirs.reaches_head or name == "predict_step"
    if matters:
        findings += _judge(name, False if runs_a_copy else theirs.feeds_like(ours, tolerance))


def trace_scoring(module: LightningModule, pipeline: ScoringPipeline, batch: Any) -> Trace | None:
    """Trace our scoring of a prepared training batch, or return None if the model cannot score it, or not yet."""
    with pipeline.evaluating(module), tracing(module) as ours, suppress(Exception):
        _, (args, kwargs) = pipeline.call_for(module, batch)
        if len(args) + len(kwargs) == 1:  # of several inputs, training may rightly leave one out
            pipeline.forward(module, copy_batch(batch))
        return ours
    return None


def check_training_step(pipeline: ScoringPipeline, ours: Trace | None, theirs: Trace) -> list[Finding]:
    """Warn if the training step gave the first layer other inputs than we did. Later ones differ in train mode."""
    return _judge("training_step", None if ours is None else theirs.feeds_like(ours, _tolerance(pipeline)))


def check_labels_stay(before: Rows, after: Rows) -> list[Finding]:
    """Warn if the loader's labels are recoded before they reach `training_step`."""
    pairs = np.unique(np.stack([before.ravel(), after.ravel()]), axis=1)
    follows_a_rule = len(np.unique(pairs[0])) == pairs.shape[1]
    if not follows_a_rule or (pairs[0] == pairs[1]).all():
        return []
    old, new = pairs[:, np.argmax(pairs[0] != pairs[1])]
    message = (
        f"A hook or callback turns the label {old} into {new} before training_step, and NPCallback holds rows out by "
        "the loader's labels. Recode them in the data set, or pass a label_key function that gives the final ones."
    )
    return [Finding(message)]


def check_modes(module: LightningModule, pipeline: ScoringPipeline, batch: Any, validated_on: Any) -> list[Finding]:
    """Warn if a layer that validation keeps in train mode would, in eval mode, prepare rows a second time.

    Call it just before a validation step. `batch` is like the held-out ones. Where those have a source of their own,
    and so may rightly come unprepared, `validated_on` is that step's batch.
    """
    kept = {layer: name for name, layer in module.named_modules() if layer.training}

    def score(given: Any, in_train_mode: Iterable[nn.Module]) -> Tensor:
        """Return NaN where the scores are random: dropout is no preparation."""
        with pipeline.evaluating(module):
            for layer in in_train_mode:
                layer.training = True
            random_state = random_state_of(module)
            start = random_state()
            scores = pipeline.forward(module, copy_batch(given)).float().cpu()
            return scores if random_state() == start else scores * torch.nan

    def distance(first: Tensor, second: Tensor) -> float:
        return float((first.mean(0) - second.mean(0)).abs().sum() + (first.std(0) - second.std(0)).abs().sum())

    if not kept:
        return []
    not_checked = [Finding("Whether the layers that validation keeps in train mode change the scores.", NotChecked)]
    if not can_score_unnoticed(module):
        return not_checked
    try:
        with pipeline.evaluating(module):
            prepared = pipeline.prepare(copy_batch(batch), module.device)
        ours, theirs = score(prepared, ()), score(prepared, kept)
        if theirs.isnan().any() or torch.allclose(ours, theirs, 1e-3, 1e-5):
            return []
        if validated_on is not None:
            usual = score(validated_on, kept)
            if distance(ours, usual) < distance(theirs, usual):
                return []
        name = next((kept[layer] for layer in kept if not torch.equal(ours, score(prepared, [layer]))), "layers")
    except Exception:  # the user's model may fail in any way, and calibration will say how
        return not_checked
    message = (
        f"Validation keeps {name or 'the module'} in train mode, and in eval mode the held-out rows score "
        "differently, as when they are scaled a second time. Pass eval_dataset: the training rows as they come in use."
    )
    return [Finding(message)]


def can_score_unnoticed(module: LightningModule) -> bool:
    """Return whether one process may score a batch for comparison, without the user's forward hooks seeing it."""
    return not (is_sharded(module) or is_observed(module))


def _overlap(ours: list[Signature], theirs: list[Signature], tolerance: float) -> bool:
    """Return whether the rows of one are among those of the other: a step may sort, chunk or filter its batch."""
    first, second = np.sort(np.concatenate(ours)), np.sort(np.concatenate(theirs))
    slack = tolerance * (first.std() + 0.1 * np.abs(first).mean()) + 1e-12

    def among(values: Signature, others: Signature) -> bool:
        return bool((np.searchsorted(others, values + slack) > np.searchsorted(others, values - slack)).all())

    return among(first, second) or among(second, first)


def _reference(
    module: LightningModule, pipeline: ScoringPipeline, head: Head[Any], score: Callable[[], Tensor]
) -> tuple[Trace, list[nn.Module]] | None:
    """Return the trace of our own `score` and the layers to watch, or None if the batch cannot be scored."""
    if not can_score_unnoticed(module):
        return None
    with suppress(Exception), torch.no_grad(), lightning_api.unlogged(module):  # the batch may have another form
        with preserve_state(module), tracing(module) as first:
            score()
        layers = list(first.layers)
        # A step may rightly do more with the network than a score_fn does, so then only its inputs count.
        watched = layers[:1] if pipeline.score_fn is not None else [*layers[:1], *layers[-1:]]
        with preserve_state(module), tracing(module, watched, head) as ours:
            with suppress(ValueError):  # scores of the wrong shape are refused elsewhere
                head._scores_in_use(score())
            return ours, watched
    return None


def _tolerance(pipeline: ScoringPipeline) -> float:
    return 2e-2 if "16" in pipeline.precision else 1e-3


def _judge(step: str, has_same_inputs: bool | None) -> list[Finding]:
    """Return the findings for a step's comparison. None stands for one that could not be made."""
    if has_same_inputs is None:
        return [Finding(f"Whether {step} gives the network the inputs that calibration does.", NotChecked)]
    message = (
        f"In {step} the network or its inputs are not those of NPCallback's scoring, as when a step or a callback "
        "scales them, so the threshold does not hold for that step's scores. Fit with a score_fn(model, batch) that "
        "prepares a training batch as the step does, or move the preparation into forward."
    )
    return [] if has_same_inputs else [Finding(message)]


def _signature(tensor: Tensor) -> Signature:
    tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    rows = tensor.reshape(*tensor.shape[:1] or (1,), -1)[:ROWS]
    values = np.nan_to_num(to_numpy(plain(rows[:, :: rows.shape[1] // COLUMNS + 1])).astype(np.float64), False, 0, 0, 0)
    signature: Signature = values @ np.cos(np.arange(values.shape[1]))  # unequal weights, so that a flip shows
    return signature

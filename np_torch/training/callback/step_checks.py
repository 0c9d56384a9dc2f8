"""See what a call hands to a network's first and last layers, and to its head."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.errors import Finding, NotCalibratedError, UnsafeSetupError
from np_torch.heads.base import Head
from np_torch.heads.scores import OwnScores, plain
from np_torch.internals.lightning_api import has_foreign_hook, overrides
from np_torch.internals.patches import wrap_method
from np_torch.internals.torch_api import wrapped_calls
from np_torch.scoring.batches import copy_batch, tensors_in
from np_torch.scoring.checksums import local_part
from np_torch.scoring.digests import digest
from np_torch.scoring.fingerprint import is_sharded
from np_torch.scoring.model_state import device_of, evaluating, preserve_state, random_state, undone
from np_torch.scoring.pipeline import ScoringPipeline
from np_torch.scoring.scorer import is_traced
from np_torch.statistics.checks import to_numpy
from np_torch.statistics.split import Rows

ROWS, COLUMNS = 4096, 1024  # of a layer's input

Signature = NDArray[np.float64]
"""One number for each row."""

STEPS = ("validation_step", "test_step", "predict_step")

ROWS_TO_SHOW_RECODING = 32  # so many do not follow a rule by chance, as under mixup


class Enough(BaseException):
    """Ends a dry run once it has shown what we need, before it logs, writes or talks to other processes."""


@dataclass
class Trace:
    layers: dict[nn.Module, None] = field(default_factory=dict)
    """All that ran, in the order of their first calls."""
    inputs: dict[nn.Module, list[Signature]] = field(default_factory=lambda: defaultdict(list))
    """Those of the watched layers, unless they came after a random draw."""
    scores: Signature | None = None
    """The first that the head got by another way than ours, unless they came after a random draw."""
    reaches_head: bool = False
    finished: bool = False

    def feeds_like(self, ours: "Trace", tolerance: float) -> bool | None:
        """Whether this call gave the network what `ours` did. None where it did not get that far."""
        if shared := [layer for layer in ours.inputs if layer in self.inputs]:
            return all(overlap(ours.inputs[layer], self.inputs[layer], tolerance) for layer in shared)
        runs_a_copy = self.finished and self.layers and self.layers.keys().isdisjoint(ours.layers)  # as an averaged one
        return False if runs_a_copy else None


@contextmanager
def tracing(
    module: nn.Module,
    head: Head[Any] | None = None,
    watched: Any = (),
    on_news: Callable[[Trace], None] = lambda trace: None,
) -> Iterator[Trace]:
    """Trace what runs within. `on_news` is called after each `watched` layer's input, and the head's first scores."""
    device = device_of(module)
    trace, start = Trace(), digest(random_state(device))

    def signature_unless_random(tensor: Tensor) -> list[Signature]:
        with suppress(Exception):  # it may be sparse, empty, or without values of its own, as under vmap
            if not is_traced() and digest(random_state(device)) == start:
                return [_signature(local_part(tensor))]
        return []

    def note_input(layer: nn.Module, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        trace.layers[layer] = None
        if layer in watched:
            for tensor in tensors_in([args, kwargs])[:1]:
                if found := signature_unless_random(tensor):
                    trace.inputs[layer] += found
            on_news(trace)
        return call(*args, **kwargs)

    def note_scores(scores_in_use: Callable[[Any], Tensor], scores: Any) -> Tensor:
        if head is not None and not trace.reaches_head:
            if not isinstance(scores, OwnScores):
                trace.scores = next(iter(signature_unless_random(head.shape_scores(scores))), None)
            trace.reaches_head = True
            on_news(trace)
        return scores_in_use(scores)

    layers = [part for part in module.modules() if part is not module and (part._parameters or part._buffers)]
    with (
        wrapped_calls(layers or [module], note_input),
        nullcontext() if head is None else wrap_method(head, "_scores_in_use", note_scores),
    ):
        yield trace


def overlap(ours: list[Signature], theirs: list[Signature], tolerance: float) -> bool:
    """Whether the rows of one are among those of the other: a step may sort, chunk or filter its batch."""
    first, second = np.sort(np.concatenate(ours)), np.sort(np.concatenate(theirs))
    slack = tolerance * (first.std() + 0.1 * np.abs(first).mean()) + 1e-12

    def among(values: Signature, others: Signature) -> bool:
        return bool((np.searchsorted(others, values + slack) > np.searchsorted(others, values - slack)).all())

    return among(first, second) or among(second, first)


def _signature(tensor: Tensor) -> Signature:
    tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    rows = tensor.reshape(*tensor.shape[:1] or (1,), -1)[:ROWS]
    values = np.nan_to_num(to_numpy(plain(rows[:, :: rows.shape[1] // COLUMNS + 1])).astype(np.float64), False, 0, 0, 0)
    signature: Signature = values @ np.cos(np.arange(values.shape[1]))  # unequal weights, so that a flip shows
    return signature


@dataclass(frozen=True)
class Verdict:
    feeds_alike: bool | None
    decides: bool
    """Whether the step's scores become labels."""


class Reference:
    """What our scoring hands to the network and the head, on one batch and in the module's present mode."""

    def __init__(
        self, module: LightningModule, pipeline: ScoringPipeline, head: Head[Any], score: Callable[[], Tensor]
    ) -> None:
        self.module, self.head, self.tolerance = module, head, 2e-2 if "16" in pipeline.precision else 1e-3
        with preserve_state(module), tracing(module) as trace:
            score()
        layers = list(trace.layers)
        self.last = layers[-1] if layers else None
        # A step may rightly do more with the network than a score_fn does, so then only its inputs count.
        self.watched = layers[:1] + layers[-1:] * (pipeline.score_fn is None)
        with preserve_state(module), tracing(module, head, self.watched) as self.ours, suppress(Exception):
            head._scores_in_use(score())

    def watching(self, on_news: Callable[[Trace], None]) -> AbstractContextManager[Trace]:
        return tracing(self.module, self.head, [*self.watched, self.last], on_news)

    def is_like(self, theirs: Trace) -> bool | None:
        return theirs.feeds_like(self.ours, self.tolerance)

    def check_head(self, name: str, theirs: Trace) -> list[Finding]:
        ours, given = self.ours.scores, theirs.scores
        if ours is None or given is None or not self.is_like(theirs) or overlap([ours], [given], self.tolerance):
            return []
        message = (
            f"{name} gives the head other scores than NPCallback calibrates on, as after a sigmoid, so its labels "
            "would have no guarantee. Give the head the scores as they are, or fit with a score_fn(model, batch) "
            "that computes what the step does."
        )
        return [Finding(message, UnsafeSetupError)]


def check_steps(
    module: LightningModule, pipeline: ScoringPipeline, head: Head[Any], batch: Any, seen: Mapping[str, Verdict]
) -> list[Finding]:
    """Judge the steps that were `seen` in a real loop, and the others by a dry run on a training batch."""
    verdicts, names = dict(seen), [name for name in STEPS if name not in seen and overrides(module, name)]
    if pipeline.score_fn is not None:  # it may do what a batch start hook does, which a dry run lacks
        names = [name for name in names if not has_foreign_hook(module.trainer, f"on_{name[:-5]}_batch_start")]
    if names:
        reference = Reference(module, pipeline, head, lambda: pipeline.scores(module, copy_batch(batch)))
        verdicts |= {name: _dry_run(reference, pipeline, name, batch) for name in names}
    is_confirmed = pipeline.score_fn is not None and any(each.feeds_alike for each in verdicts.values())
    return doubt_steps([name for name in STEPS if name in verdicts and _is_doubtful(verdicts[name], is_confirmed)])


def doubt_steps(names: list[str]) -> list[Finding]:
    message = (
        f"In {' and '.join(names)} the network or its inputs are not those of NPCallback's scoring, as when a step "
        "or a callback scales them, so the threshold does not hold for those steps' scores. Fit with a "
        "score_fn(model, batch) that prepares a training batch as they do, or move the preparation into forward."
    )
    return [Finding(message)] if names else []


def check_unharmed(are_scores_as_before: bool) -> list[Finding]:
    """A dry run cannot put everything back: not the values of very large weights, nor what lies outside the module."""
    message = (
        "The model scores differently after NPCallback's dry run of its steps, which it stops at the last layer. If a "
        "step changes the model for a moment, as by swapping weights, take that back in a `finally` block."
    )
    return [] if are_scores_as_before else [Finding(message, UnsafeSetupError)]


def a_step_runs(module: LightningModule, pipeline: ScoringPipeline, batch: Any) -> bool:
    """Whether one of the module's inference steps gets this batch through the network."""
    for name in (name for name in STEPS if overrides(module, name)):
        for call in _calls(module, pipeline, name, batch):
            with _left_as_it_was(module), tracing(module) as trace, suppress(Exception):
                call()
                if trace.layers:
                    return True
    return False


def _left_as_it_was(module: LightningModule) -> AbstractContextManager[Any]:
    return preserve_state(module) if is_sharded(module) else undone(module)  # sharding swaps the weights itself


def _is_doubtful(verdict: Verdict, is_confirmed: bool) -> bool:
    """Once one step confirms the route that the user named, the others may compute what they like but labels."""
    return verdict.feeds_alike is False and (verdict.decides or not is_confirmed)


def _dry_run(reference: Reference, pipeline: ScoringPipeline, name: str, batch: Any) -> Verdict:
    module, can_stop = reference.module, not is_sharded(reference.module)  # a sharded forward must run to its end

    def stop(trace: Trace) -> None:
        if trace.reaches_head or (
            can_stop and reference.last in trace.layers and reference.is_like(trace) is not False
        ):
            raise Enough

    for place, call in enumerate(_calls(module, pipeline, name, batch)):
        # A step may need another form of batch, or what its start hook sets up.
        with _left_as_it_was(module), reference.watching(stop) as trace, suppress(Exception):
            try:
                call()
            except Enough:
                pass
            except NotCalibratedError:  # as any head is during a fit
                trace.reaches_head = True
            trace.finished = True
        if trace.layers:
            # A bare input may come, in use, in another form than the training rows.
            return Verdict(reference.is_like(trace), trace.reaches_head and place < 2)
    return Verdict(None, False)


def _calls(module: LightningModule, pipeline: ScoringPipeline, name: str, batch: Any) -> Iterator[Callable[[], None]]:
    """Yield calls of a step: on the whole batch and, for predict_step, without labels and on the bare input."""
    step = getattr(module, name)
    parameters = list(inspect.signature(getattr(type(module), name, step)).parameters.values())[2:]
    indices = [0 for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD and each.default is each.empty]
    indices = indices or [0 for each in parameters if each.kind is each.VAR_POSITIONAL]
    for form in [None, itemgetter(slice(-1)), itemgetter(0)] if name == "predict_step" else [None]:

        def call(form: Callable[[Any], Any] | None = form) -> None:
            prepared = pipeline.prepare(copy_batch(batch), module.device)
            with pipeline.context(module):
                step(prepared if form is None else form(prepared), *indices)

        yield call


def check_labels_stay(before: Rows, after: Rows) -> list[Finding]:
    """Compare the labels that the loader gave with those that reached `training_step`."""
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


def layers_kept_training(module: LightningModule) -> list[nn.Module]:
    """Return the layers that the module's own hook leaves in train mode for validation."""
    if not overrides(module, "on_validation_model_eval"):
        return []
    with evaluating(module), preserve_state(module), suppress(Exception):
        module.on_validation_model_eval()
        return [part for part in module.modules() if part.training]
    return []


def check_modes(
    module: LightningModule, pipeline: ScoringPipeline, kept: Sequence[nn.Module], batch: Any, trained_on: Any
) -> list[Finding]:
    """Whether a layer that validation keeps in train mode prepares, in eval mode, rows that come prepared already.

    Where the rows of `batch` have their own source, `trained_on` is a prepared batch like those of training.
    """

    def score(given: Any, training: Sequence[nn.Module]) -> Tensor:
        with evaluating(module), preserve_state(module):
            for part in training:
                part.training = True
            start = digest(random_state(module.device))
            scores = pipeline.forward(module, copy_batch(given)).float().cpu()
            return scores if digest(random_state(module.device)) == start else scores * torch.nan

    def distance(first: Tensor, second: Tensor) -> float:
        return float((first.mean(0) - second.mean(0)).abs().sum() + (first.std(0) - second.std(0)).abs().sum())

    if not kept:
        return []
    with suppress(Exception):  # the trial says what is wrong with the scoring
        prepared = pipeline.prepare(copy_batch(batch), module.device)
        ours, theirs = score(prepared, ()), score(prepared, kept)
        if theirs.isnan().any() or torch.allclose(ours, theirs, 1e-3, 1e-5):  # dropout is no preparation
            return []
        if trained_on is not None and distance(ours, usual := score(trained_on, kept)) < distance(theirs, usual):
            return []
        names = {part: name for name, part in module.named_modules()}
        name = next((names[part] for part in kept if not torch.equal(ours, score(prepared, [part]))), "layers")
        message = (
            f"Validation keeps {name or 'the module'} in train mode, and in eval mode the held-out rows score "
            "differently, as when they are scaled a second time. "
            "Pass eval_dataset: the training rows as they come in use."
        )
        return [Finding(message)]
    return []

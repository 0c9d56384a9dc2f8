"""Compare what a module's own inference steps compute on a batch with what our scoring does."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.modules.scores import plain
from np_torch.scoring.evaluation import untouched
from np_torch.scoring.layout import map_tensors
from np_torch.scoring.route import Route
from np_torch.statistics.checks import to_numpy
from np_torch.training.callback.scoring_pass import as_in_validation
from np_torch.training.internals import Patch

STEPS = ("validation_step", "test_step", "predict_step")
ROWS, COLUMNS = 4096, 1024  # of each layer's input

Signature = NDArray[np.float64]


class _Enough(BaseException):
    """Ends a step once it has shown what we need, before it logs, writes or talks to other processes."""


@dataclass
class Trace:
    """One number for each row of each layer's input, and of the scores that reached a head."""

    layers: dict[nn.Module, list[Signature]] = field(default_factory=lambda: defaultdict(list))
    scores: Signature | None = None
    finished: bool = False


def check_steps(module: LightningModule, route: Route, head: Head[Any], batch: Any) -> list[str]:
    """Raise where a step provably gives the head other scores. Return a doubt where one feeds the network otherwise."""
    steps = [name for name in STEPS if is_overridden(name, module)]
    if not steps:
        return []
    tolerance = 2e-2 if "16" in route.precision else 1e-3

    def our_scoring() -> None:
        head(route.scores(module, map_tensors(batch, torch.clone)))

    ours = _trace(module, head, our_scoring)
    if ours.scores is None:
        return []
    last = None if any(part is head for part in module.modules()) else next(reversed(ours.layers), None)

    def feeds_alike(theirs: Trace) -> bool:
        shared = [layer for layer in ours.layers if layer in theirs.layers]
        return all(_overlap(ours.layers[layer], theirs.layers[layer], tolerance) for layer in shared)

    differing, agreeing = {}, []
    for name in steps:
        theirs = trace_step(module, route, head, name, batch, lambda trace: last in trace.layers and feeds_alike(trace))
        other_scores = theirs.scores is not None and not _overlap([ours.scores], [theirs.scores], tolerance)
        if not feeds_alike(theirs):
            differing[name] = theirs.scores is not None
        elif other_scores:
            raise UnsafeSetupError(
                f"{name} gives the head other scores than NPCallback calibrates on, as after a sigmoid, so its labels "
                "would have no guarantee. Give the head the scores as they are, or pass a score_fn(model, batch) "
                "that computes what the step does."
            )
        elif theirs.layers:
            agreeing.append(name)
    if route.score_fn is not None and agreeing:  # the user has named the route, and a step confirms it
        differing = {name: True for name, reaches_head in differing.items() if reaches_head and name != "predict_step"}
    if not differing:
        return []
    return [
        f"In {' and '.join(differing)} the network gets other inputs than in NPCallback's scoring, as when steps scale "
        "them, so the threshold does not hold for those steps' scores. Pass a score_fn(model, batch) that prepares a "
        "training batch as they do, or move the preparation into forward."
    ]


def a_step_runs(module: LightningModule, route: Route, head: Head[Any], batch: Any) -> bool:
    """Whether one of the module's inference steps gets this batch through the network."""
    traces = (trace_step(module, route, head, name, batch) for name in STEPS if is_overridden(name, module))
    return any(trace.layers and trace.finished for trace in traces)


def trace_step(
    module: LightningModule,
    route: Route,
    head: Head[Any],
    name: str,
    batch: Any,
    enough: Callable[[Trace], bool] = lambda trace: False,
) -> Trace:
    step = getattr(module, name)
    parameters = list(inspect.signature(getattr(type(module), name, step)).parameters.values())[2:]
    indices = [0 for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD and each.default is each.empty]
    indices = indices or [0 for each in parameters if each.kind is each.VAR_POSITIONAL]

    def call(bare: bool) -> None:
        prepared = route.prepare(map_tensors(batch, torch.clone), module.device)
        with route.context(module):
            step(prepared[0] if bare else prepared, *indices)

    trace = _trace(module, head, lambda: call(False), enough)
    # A predict_step often takes inputs without labels.
    return _trace(module, head, lambda: call(True), enough) if name == "predict_step" and not trace.layers else trace


def _trace(
    module: LightningModule, head: Head[Any], call: Callable[[], None], enough: Callable[[Trace], bool] | None = None
) -> Trace:
    trace = Trace()

    def note_input(layer: nn.Module, args: Any, kwargs: Any) -> None:
        tensors: list[Tensor] = []
        map_tensors([args, kwargs], tensors.append)
        if tensors and tensors[0].layout == torch.strided and not tensors[0].is_nested and tensors[0].numel():
            trace.layers[layer].append(_signature(tensors[0]))
            if enough is not None and enough(trace):
                raise _Enough

    def note_scores(scores: Any) -> None:
        trace.scores = _signature(head.shape_scores(scores))
        raise _Enough

    with as_in_validation(module), untouched(module), _watching(module, head, note_input, note_scores):
        try:
            call()
            trace.finished = True
        except _Enough:
            trace.finished = True
        except Exception:  # a step may need another form of batch, or what its start hook sets up
            pass
    return trace


@contextmanager
def _watching(
    module: LightningModule, head: Head[Any], note_input: Callable[..., None], note_scores: Callable[[Any], None]
) -> Iterator[None]:
    layers = [part for part in module.modules() if [*part.parameters(recurse=False), *part.buffers(recurse=False)]]
    with ExitStack() as stack:
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        for layer in [part for part in layers if part is not module] or [module]:
            with suppress(RuntimeError):  # TorchScript takes no hooks
                stack.callback(layer.register_forward_pre_hook(note_input, with_kwargs=True).remove)
        for name in ("forward", "flags"):
            stack.enter_context(Patch(head, name, note_scores))
        yield


def _signature(tensor: Tensor) -> Signature:
    rows = tensor.reshape(*tensor.shape[:1] or (1,), -1)[:ROWS]
    values = np.nan_to_num(to_numpy(plain(rows[:, :: rows.shape[1] // COLUMNS + 1])).astype(np.float64), False, 0, 0, 0)
    signature: Signature = values @ np.cos(np.arange(values.shape[1]))  # unequal weights, so that a flip shows
    return signature


def _overlap(ours: list[Signature], theirs: list[Signature], tolerance: float) -> bool:
    """Whether the rows of one are among those of the other: a step may sort, chunk or filter its batch."""
    first, second = np.sort(np.concatenate(ours)), np.sort(np.concatenate(theirs))
    slack = tolerance * (first.std() + 0.1 * np.abs(first).mean()) + 1e-12

    def among(values: Signature, others: Signature) -> bool:
        return bool((np.searchsorted(others, values + slack) > np.searchsorted(others, values - slack)).all())

    return among(first, second) or among(second, first)

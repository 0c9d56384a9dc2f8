"""Watch what a call hands to a module's layers and head, and leave no trace of it."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.modules.base import Head
from np_torch.modules.scores import plain
from np_torch.scoring.evaluation import untouched
from np_torch.scoring.identity.checksums import local_part
from np_torch.scoring.layout import copy_batch, map_tensors
from np_torch.scoring.route import Route
from np_torch.statistics.checks import to_numpy
from np_torch.training.callback.scoring_pass import as_in_validation
from np_torch.training.internals import Patch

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
    is_bare: bool = False
    """Whether the step took a bare input, which in use may come in another form than the training rows."""


def trace_step(
    module: LightningModule,
    route: Route,
    head: Head[Any],
    name: str,
    batch: Any,
    enough: Callable[[Trace], bool] | None = None,
) -> Trace:
    step = getattr(module, name)
    parameters = list(inspect.signature(getattr(type(module), name, step)).parameters.values())[2:]
    indices = [0 for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD and each.default is each.empty]
    indices = indices or [0 for each in parameters if each.kind is each.VAR_POSITIONAL]

    def call(form: Callable[[Any], Any]) -> None:
        prepared = route.prepare(copy_batch(batch), module.device)
        with route.context(module):
            step(form(prepared), *indices)

    # A predict_step often takes its inputs without labels.
    forms = [itemgetter(slice(-1)), itemgetter(0)] if name == "predict_step" else []
    trace = trace_call(module, head, partial(call, lambda whole: whole), enough)
    for form in forms:
        if not trace.layers:
            trace = trace_call(module, head, partial(call, form), enough)
            trace.is_bare = form is forms[-1]
    return trace


def trace_call(
    module: LightningModule, head: Head[Any], call: Callable[[], None], enough: Callable[[Trace], bool] | None = None
) -> Trace:
    trace = Trace()

    def note_input(layer: nn.Module, args: Any, kwargs: Any) -> None:
        tensors: list[Tensor] = []
        map_tensors([args, kwargs], tensors.append)
        if tensors and tensors[0].layout == torch.strided and not tensors[0].is_nested and tensors[0].numel():
            trace.layers[layer].append(_signature(local_part(tensors[0])))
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

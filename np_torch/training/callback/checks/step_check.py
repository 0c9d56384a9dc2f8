"""Compare what a module's own inference steps compute on a batch with what our scoring does."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.scoring.identity.weights import is_sharded
from np_torch.scoring.layout import copy_batch
from np_torch.scoring.route import Route
from np_torch.training.callback.checks.tracing import Signature, Trace, trace_call, trace_step
from np_torch.training.internals import overrides

STEPS = ("validation_step", "test_step", "predict_step")
LIBRARIES = ("torch.", "lightning.", "pytorch_lightning.")


def check_steps(module: LightningModule, route: Route, head: Head[Any], batch: Any) -> list[str]:
    """Raise where a step provably gives the head other scores. Return a doubt where one feeds the network otherwise."""
    steps = [name for name in STEPS if overrides(module, name)]
    if not steps:
        return []
    tolerance = 2e-2 if "16" in route.precision else 1e-3

    def our_scoring() -> None:
        head(route.scores(module, copy_batch(batch)))

    ours = trace_call(module, head, our_scoring)
    if ours.scores is None:
        return []
    last = None if is_sharded(module) else next(reversed(ours.layers), None)  # a sharded forward must run to its end
    head_names = {name.rpartition(".")[2] for name, part in module.named_modules() if part is head}

    def feeds_alike(theirs: Trace) -> bool:
        shared = [layer for layer in ours.layers if layer in theirs.layers]
        if not shared:  # as where it runs an averaged copy of the network
            return not (theirs.layers and theirs.finished)
        return all(_overlap(ours.layers[layer], theirs.layers[layer], tolerance) for layer in shared)

    differing, agreeing = {}, []
    for name in steps:
        may_decide = bool(head_names & _names_used(getattr(type(module), name), type(module)))
        enough = None if may_decide else lambda trace: last in trace.layers and feeds_alike(trace)
        theirs = trace_step(module, route, head, name, batch, enough)
        other_scores = theirs.scores is not None and not _overlap([ours.scores], [theirs.scores], tolerance)
        if not feeds_alike(theirs):
            differing[name] = theirs.scores is not None and not theirs.is_bare
        elif other_scores:
            raise UnsafeSetupError(
                f"{name} gives the head other scores than NPCallback calibrates on, as after a sigmoid, so its labels "
                "would have no guarantee. Give the head the scores as they are, or pass a score_fn(model, batch) "
                "that computes what the step does."
            )
        elif theirs.layers:
            agreeing.append(name)
    if route.score_fn is not None and agreeing:  # the user has named the route, and a step confirms it
        differing = {name: True for name, reaches_head in differing.items() if reaches_head}
    if not differing:
        return []
    return [
        f"In {' and '.join(differing)} the network or its inputs are not those of NPCallback's scoring, as when "
        "steps scale them, so the threshold does not hold for those steps' scores. Pass a score_fn(model, batch) that "
        "prepares a training batch as they do, or move the preparation into forward."
    ]


def a_step_runs(module: LightningModule, route: Route, head: Head[Any], batch: Any) -> bool:
    """Whether one of the module's inference steps gets this batch through the network."""
    traces = (trace_step(module, route, head, name, batch) for name in STEPS if overrides(module, name))
    return any(trace.layers and trace.finished for trace in traces)


def _names_used(function: Any, owner: type) -> set[str]:
    """Return the names in a function's code, and in that of the methods and functions that it names in turn."""
    names: set[str] = set()
    functions = [inspect.unwrap(function)]
    for each in functions:
        codes = [each.__code__] if inspect.isfunction(each) and not str(each.__module__).startswith(LIBRARIES) else []
        for code in codes:
            codes += [inner for inner in code.co_consts if inspect.iscode(inner)]
            names |= set(code.co_names)
            named = [*_closure(each), *map(each.__globals__.get, code.co_names)]
            named += [vars(kind).get(name) for kind in owner.__mro__ for name in code.co_names]
            functions += {inspect.unwrap(other) for other in named if inspect.isfunction(other)} - set(functions)
    return names


def _closure(function: Any) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents


def _overlap(ours: list[Signature], theirs: list[Signature], tolerance: float) -> bool:
    """Whether the rows of one are among those of the other: a step may sort, chunk or filter its batch."""
    first, second = np.sort(np.concatenate(ours)), np.sort(np.concatenate(theirs))
    slack = tolerance * (first.std() + 0.1 * np.abs(first).mean()) + 1e-12

    def among(values: Signature, others: Signature) -> bool:
        return bool((np.searchsorted(others, values + slack) > np.searchsorted(others, values - slack)).all())

    return among(first, second) or among(second, first)

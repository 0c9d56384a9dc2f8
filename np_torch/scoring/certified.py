"""Score as a calibration was scored, after checking that the model and the route are the ones that it names."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from np_torch.errors import NotCalibratedError, UnsafeSetupError, doubt
from np_torch.modules.base import Head
from np_torch.modules.origin import Origin
from np_torch.scoring.batches import taken_by_forward
from np_torch.scoring.evaluation import all_parts, device_of, evaluating, is_evaluating, weight_dtype
from np_torch.scoring.identity.weights import Difference, compare_weights
from np_torch.scoring.identity.witness import agrees_with_witness
from np_torch.scoring.layout import PAIR, SEQUENCES, absent_inputs, as_batch, as_input, first_input
from np_torch.scoring.route import WEIGHTS, Route, ScoreFn, own_hooks

PREDICTING = SimpleNamespace(
    predicting=True, **dict.fromkeys(("training", "validating", "testing", "evaluating", "sanity_checking"), False)
)
HALVES = (torch.float16, torch.bfloat16)

_CHECKED: WeakKeyDictionary[nn.Module, tuple[Any, ...]] = WeakKeyDictionary()


def route_for(model: nn.Module, head: Head[Any], score_fn: ScoreFn | str | None, *, hooks: bool = True) -> Route:
    """Return as much of the calibration's route as `model` and `score_fn` supply."""
    origin = head.origin
    named = origin.score_fn if origin and origin.score_fn else ""
    if score_fn is None and named.startswith(".") and hasattr(model, named[1:]):
        score_fn = named[1:]
    own = own_hooks(model) if hooks and (origin is None or origin.hooks or not origin.knows_route) else {}
    if origin and origin.knows_route:
        own = {name: hook for name, hook in own.items() if f"LightningModule.{name}" in origin.hooks}
    if own and vars(model).get("_trainer", ...) is None:
        own = {name: partial(_call_outside_a_trainer, model, hook) for name, hook in own.items()}
    # Where the batches' form is not known, only labels of several columns could be taken for an input.
    unlabelled = origin.unlabelled if origin and origin.knows_route else not head.label_space.several
    place = origin.layout.get("label") if origin and origin.layout else None
    return Route(score_fn, own, head.certificate.precision, unlabelled, place)


def certified_scores(
    model: nn.Module,
    head: Head[Any],
    route: Route,
    batch: Any,
    *,
    strict: bool = True,
    prepared: bool = False,
    arguments: Mapping[str, Any] | None = None,
) -> Tensor:
    """Return the scores that `head` takes, in eval mode and without gradients.

    With `arguments`, and no score_fn, `batch` is the model's first argument and those are its others. A
    batch that is `prepared` has been through the hooks.
    """
    if not torch.compiler.is_compiling():
        verify(model, head, route, strict=strict)

    def score() -> Tensor:
        return _scores(model, head.origin, replace(route, hooks={}) if prepared else route, batch, arguments)

    if is_evaluating(model):
        with torch.no_grad():
            scores = score()
    else:
        with evaluating(model):
            scores = score()
    return with_row_axis(scores, head)


def with_row_axis(scores: Tensor, head: Head[Any]) -> Tensor:
    """Undo what `squeeze()` in a forward does to a batch of one row."""
    is_squeezed = scores.ndim == 0 or (
        scores.ndim == 1 and max(head.columns, head.origin.columns if head.origin else 1) > 1
    )
    return scores.unsqueeze(0) if is_squeezed else scores


def verify(model: nn.Module, head: Head[Any], route: Route, *, strict: bool, afresh: bool = False) -> None:
    """Raise where `model` and `route` provably give other scores than were calibrated, and warn where they may.

    Unless `strict`, the caller may apply a missing part of the route by hand, so that is a doubt only. Unless
    `afresh`, the route is tried again only after a visible change.
    """
    _check_precision(model, head)
    origin = head.origin
    if origin is None:
        return
    difference = compare_weights(origin.weights, model)
    if difference.overwritten:
        raise changed_weights(difference)
    function = getattr(route.score_fn, "__code__", route.score_fn if isinstance(route.score_fn, str) else None)
    state = (origin, difference, id(route.score_fn), function, tuple(route.hooks), _settings(model))
    earlier, problem = _CHECKED.get(model, (None, None))
    if afresh or earlier != state:
        problem = _route_problem(model, origin, route, difference)
        _CHECKED[model] = state, problem
    if problem and problem[1] and strict:
        raise UnsafeSetupError(problem[0])
    if problem:
        doubt(problem[0])


def changed_weights(difference: Difference) -> Exception:
    first = f", {difference.new[0]!r} among them" if difference.new else ""
    return NotCalibratedError(
        f"The model's weights have changed since calibration{first}, so the threshold no longer belongs to them. "
        "If they came from a checkpoint, use NPPredictor.from_checkpoint on that file; else calibrate again. "
        "Scoring without model.eval() changes them too, through BatchNorm."
    )


def _settings(model: nn.Module) -> list[Any]:
    """Return attributes that may steer a forward, such as a temperature. Whole numbers are too often counters."""
    found: list[Any] = []
    for part in all_parts(model):
        if not type(part).__module__.startswith("torch.nn."):  # this runs for every batch
            found += [
                value for name, value in vars(part).items() if type(value) in (float, bool) and name != "training"
            ]
    return found


def _route_problem(model: nn.Module, origin: Origin, route: Route, difference: Difference) -> tuple[str, bool] | None:
    """Return what speaks against this route, and whether a predictor must refuse it."""
    if difference.new and difference.lost:
        return "The model has other weights than were calibrated, as after quantising. Calibrate it again.", False
    if not origin.knows_route:
        return None
    how = f"The threshold was calibrated on scores by {origin.summary()['scoring']}"
    remedy = "Pass a score_fn(model, batch) to NPPredictor that computes the same."
    absent_hooks = [hook for hook in origin.hooks if hook.partition(".")[2] not in route.hooks]
    if route.score_fn is None and (origin.score_fn is not None or absent_hooks):
        return f"{how}, which the model alone does not do. {remedy}", True
    agrees = agrees_with_witness(model, origin, route)
    if agrees is False:
        # A score_fn may take batches of another form, and another device rounds differently.
        sure = route.score_fn is None and device_of(model).type == origin.device
        return (
            f"{how}, and this model scores a trial batch differently. Build it with the same arguments and "
            f"attributes as in training. Or: {remedy}",
            sure,
        )
    has_failed = bool(origin.witness) and route.score_fn is None and device_of(model).type == origin.device
    if agrees is None and (difference or absent_hooks or has_failed):
        return f"{how} of another module, and nothing shows that this one computes the same. Use that module.", False
    return None


def _check_precision(model: nn.Module, head: Head[Any]) -> None:
    """Across the 16-bit border, rounding moves whole blocks of rows past the threshold."""
    precision, dtype = head.trainer_precision, weight_dtype(model)
    if precision is None or dtype == WEIGHTS.get(precision):
        return
    needed = WEIGHTS.get(precision, torch.float32)
    if dtype in HALVES or needed in HALVES:
        raise UnsafeSetupError(
            f"The threshold was calibrated in precision {precision}, and the weights are now {dtype}. "
            f"Load the checkpoint and call .to({needed}), or calibrate again with collect_scores."
        )


def _scores(
    model: nn.Module, origin: Origin | None, route: Route, given: Any, arguments: Mapping[str, Any] | None
) -> Tensor:
    dtype = weight_dtype(model)
    route = route.after_a_cast(dtype)
    layout = origin.layout if origin and origin.knows_route else PAIR if route.score_fn or route.hooks else None
    if arguments is not None and route.score_fn is None and not (_is_labelled(given, layout) and not arguments):
        inputs = (as_input(given, first_input(layout), dtype), dict(arguments))
        return Route(_call_with_arguments, {}, route.precision).scores(model, inputs)
    batch = as_batch(given, layout, dtype)
    absent = [] if route.score_fn or torch.compiler.is_compiling() else absent_inputs(batch, layout)
    if absent and (taken := taken_by_forward(model, absent)):
        doubt(f"The held-out rows were scored with the further inputs {taken}, which this batch lacks. Pass them too.")
    if layout is PAIR and isinstance(given, Mapping):  # more often a whole batch than one input
        with suppress(LookupError, TypeError, AttributeError, ValueError):
            return route.scores(model, given)
    try:
        return route.scores(model, batch)
    except (TypeError, AttributeError):
        if route.score_fn is None or route.hooks or batch is given:
            raise
    return route.scores(model, given)  # a score_fn that was written for bare inputs


def _is_labelled(given: Any, layout: Any) -> bool:
    """Whether `given` is a whole batch of inputs and labels, of which the model takes a part."""
    first = first_input(layout)
    return isinstance(given, SEQUENCES) and first is not None and "shape" in first


def _call_outside_a_trainer(model: Any, hook: Any, *arguments: Any) -> Any:
    """Hooks ask their Trainer whether to augment."""
    model._trainer = PREDICTING
    try:
        return hook(*arguments)
    finally:
        model._trainer = None


def _call_with_arguments(model: nn.Module, inputs: Any) -> Any:
    return model(inputs[0], **inputs[1])

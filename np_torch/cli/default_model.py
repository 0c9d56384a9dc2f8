"""Build the default model for a table, and make the flags, the callback and a checkpoint agree on α and δ."""

import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

from np_torch.heads.base import Head
from np_torch.heads.triage import NPTriageHead
from np_torch.models.blend import TabularBlend
from np_torch.models.tabular import TabularNetwork
from np_torch.statistics.checks import check_probability
from np_torch.tables.messages import listing
from np_torch.tables.record import TableRecord
from np_torch.training.classifier.classifier import NPClassifier
from np_torch.training.classifier.storage import DESIGN_KEY, design_kind, network_factory

LEVELS = ("alpha", "delta")
STEPS, FEWEST_EPOCHS, MOST_EPOCHS = 1500, 10, 50
SMALL_STEP = 10**8  # multiplications
TRIAGE_FLAGS = "To bound both errors, give --model.alpha for the protected label and --model.other_alpha for the other."


def default_epochs(rows: int, batch_size: int) -> int:
    """Return how many epochs to train for: more for a small table, and fewer for a large one."""
    return min(max(math.ceil(STEPS / math.ceil(rows / batch_size)), FEWEST_EPOCHS), MOST_EPOCHS)


@contextmanager
def threads_for(model: nn.Module, batch_size: int) -> Iterator[None]:
    """Train a small network on one thread. More gain little, and on a busy machine they wait for each other."""
    threads = torch.get_num_threads()
    is_small = batch_size * sum(parameter.numel() for parameter in model.parameters()) < SMALL_STEP
    torch.set_num_threads(1 if is_small and "OMP_NUM_THREADS" not in os.environ else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def agree_on_levels(names: Iterable[str], model: Any, callback: dict[str, Any], given: Collection[str]) -> None:
    """Give the model's and the callback's arguments the α and δ that the user chose for either.

    A checkpoint replaces the levels of the model's head but not the callback's, which ranks its scores again.
    """
    for name in names:
        chosen = model[name] if f"model.{name}" in given else None
        if callback.get(name) is None:
            callback[name] = chosen
        elif chosen in (None, callback[name]):
            model[name] = callback[name]
        else:
            raise ValueError(f"The model has {name}={chosen}, and NPCallback {name}={callback[name]}. Set only one.")


def check_suits_table(head: Head[Any] | None, callback: Mapping[str, Any], record: TableRecord) -> None:
    """Refuse a model's `head`, or `callback` arguments, that would protect other labels than --data.protected."""
    bounded = [0] if head is None or isinstance(head, NPTriageHead) else head.protected
    is_other_task = callback.get("task") not in (None, "triage")
    if callback.get("protected_class") or is_other_task or bounded != list(range(len(record.protected))):
        raise ValueError(
            "With a table, --data.protected chooses the protected labels, which become classes 0, 1, ... "
            "Leave out protected_class, task and priority, and give the head one bound for each."
        )


def build_classifier(
    model: Any, callback: dict[str, Any], given: Collection[str], record: TableRecord, checkpoint: Mapping[str, Any]
) -> NPClassifier:
    """Build the default model from the checkpoint, or else from the --model flags.

    The `model` and `callback` flags are completed in place, so that the saved config repeats the run.
    """
    callback_differs = any(callback.get("alpha") not in (None, alpha) for alpha in model["alphas"] or ())
    if model["alphas"] and ("model.alpha" in given or callback_differs):
        raise ValueError("Give either --model.alphas, a bound for each protected label, or one alpha for them all.")
    if model["other_alpha"] is not None:
        check_probability("--model.other_alpha", model["other_alpha"])
    if len(record.names) == 2 and isinstance(callback.get("alpha"), list):
        raise ValueError(f"With this model, NPCallback's alpha is one number. {TRIAGE_FLAGS}")
    agree_on_levels(LEVELS, model, callback, given)
    chosen = {*given, *(f"model.{name}" for name in LEVELS if callback[name] is not None)}
    classifier = _stored_classifier(model, chosen, checkpoint) if checkpoint else _new_classifier(model, record)
    if model["alphas"]:  # the saved config must name the bounds once
        model["alphas"] = [callback["alpha"] or alpha for alpha in model["alphas"]]
        model["alpha"] = None
    if model["other_alpha"] is not None:  # one number would set both bounds
        callback.update(alpha=[model["alpha"], model["other_alpha"]], task=callback.get("task") or "triage")
    elif callback.get("task") == "triage":
        raise ValueError(f"This model takes its task from its own flags. {TRIAGE_FLAGS}")
    return classifier


def _new_classifier(model: Any, record: TableRecord) -> NPClassifier:
    bounded, classes = len(record.protected), len(record.names)
    if model["other_alpha"] is not None and classes > 2:
        raise ValueError(f"--model.other_alpha is for two labels; got {listing(record.names)}. Merge them into two.")
    if model["other_alpha"] is not None and model["alphas"] is not None:
        raise ValueError(f"Leave out --model.alphas. {TRIAGE_FLAGS}")
    if classes > 2 and model["alphas"] is None:
        model["alphas"] = [model["alpha"]] * bounded
    if model["alphas"] is not None and len(model["alphas"]) != bounded:
        message = f"--model.alphas needs one bound for each of the {bounded} protected labels; got {model['alphas']}."
        raise ValueError(f"{message} {TRIAGE_FLAGS}" if classes == 2 else message)
    arguments = model.as_dict()
    if (other_alpha := arguments.pop("other_alpha")) is not None:
        arguments |= {"task": "triage", "alphas": [arguments.pop("alpha"), other_alpha]}
    elif model["alphas"]:
        del arguments["alpha"]
        arguments["classes"] = classes
    network = partial(
        TabularBlend if arguments.pop("trees") else TabularNetwork,
        1 if model["alphas"] is None else classes,
        in_features=len(record.features.names),
        categorical=record.features.categorical,
        **arguments.pop("network"),
    )
    return NPClassifier(network, **arguments)


def _stored_classifier(model: Any, given: Collection[str], checkpoint: Mapping[str, Any]) -> NPClassifier:
    """Build the model that a checkpoint describes. Refuse any --model flag that would have no effect on it."""
    if DESIGN_KEY not in checkpoint:
        raise ValueError("The checkpoint holds a model of your own. Name its class with --model or --config.")
    network, arguments = network_factory(checkpoint, "The checkpoint"), checkpoint["hyper_parameters"]
    design = {f"network.{key}": value for key, value in checkpoint[DESIGN_KEY]["settings"].items()}
    design["trees"] = design_kind(checkpoint) == "blend"
    # A setting of another kind of head is not stored, and must be at its default.
    flags = {"alphas": None, "other_alpha": None, "error": "lower_priority", "randomize": False, **arguments, **design}
    levels = list(LEVELS)
    if arguments.get("task") == "triage":
        flags["alpha"], flags["other_alpha"] = arguments["alphas"]
        flags["alphas"] = None
        levels.append("other_alpha")
    for key, value in model.items():
        stored = flags.get(key, value)
        if f"model.{key}" not in given:
            model[key] = stored
        elif key not in levels and stored != (list(value) if isinstance(value, tuple) else value):
            raise ValueError(
                f"The checkpoint was trained with --model.{key} {stored}, not {value}. "
                f"Only {' and '.join(f'--model.{name}' for name in levels)} can change without training again."
            )
    return NPClassifier(network, **arguments)

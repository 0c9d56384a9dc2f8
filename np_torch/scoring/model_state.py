"""Run a model in eval mode, and leave it and the random generators as they were."""

import random
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import accumulate, chain
from operator import is_not
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Larger tensors and containers among a module's attributes are taken for data, which scoring does not write to.
MOST_KEPT, MOST_SEARCHED = 2**20, 1024
MOST_WEIGHTS_KEPT = 2**27  # in the host's memory, during a dry run
HOSTS = ("cpu", "meta")
BOOKKEEPING = frozenset(vars(nn.Module()))

# Held by a thread while it borrows what others can see: a model's mode or attributes, or torch's default dtype.
SHARED_STATE = threading.RLock()

Undo = Callable[[], bool]
"""Puts one thing back, and returns whether it had changed."""


def device_of(model: nn.Module) -> torch.device:
    for tensor in chain(model.parameters(), model.buffers()):
        return tensor.device
    return getattr(model, "device", torch.device("cpu"))


def weight_dtype(model: nn.Module) -> torch.dtype:
    for weight in model.parameters():
        if weight.is_floating_point():
            return weight.dtype
    return torch.float32


def is_torchs_own(part: nn.Module) -> bool:
    """Such a layer keeps nothing but its parameters and buffers."""
    return type(part).__module__.startswith("torch.nn.")


def is_observed(model: nn.Module) -> bool:
    """Whether a forward hook from outside the model, such as one that collects embeddings, would see a further call."""
    parts = list(model.modules())
    hooks = [hook for part in parts for hook in part._forward_hooks.values()]
    hooks = [hook for hook in hooks if not str(getattr(hook, "__module__", "")).startswith("torch.")]  # as of sharding
    return any(not any(getattr(hook, "__self__", None) is part for part in parts) for hook in hooks)


def random_state(device: torch.device | None = None) -> tuple[Any, ...]:
    """Return the states of the global generators of Python, NumPy, torch and the devices in use."""
    devices = {each for each in (device, torch.get_default_device()) if each is not None and each.type not in HOSTS}
    backends = {each: getattr(torch, each.type, None) for each in devices}
    on_devices = {
        each: own.get_rng_state(each) for each, own in backends.items() if own and hasattr(own, "get_rng_state")
    }
    return random.getstate(), np.random.get_state(), torch.get_rng_state(), on_devices


@contextmanager
def preserve_random_state(device: torch.device | None = None) -> Iterator[None]:
    """Put back the global generators. Even a sequential DataLoader advances torch's."""
    of_python, of_numpy, of_torch, on_devices = random_state(device)
    try:
        yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
        torch.set_rng_state(of_torch)
        for each, state in on_devices.items():
            getattr(torch, each.type).set_rng_state(state, each)


@contextmanager
def evaluating(model: nn.Module, parts: Sequence[nn.Module] = ()) -> Iterator[None]:
    """Switch to eval mode without gradients, then put back the mode of each of the model's `parts`."""
    parts = parts or list(model.modules())
    modes = [part.training for part in parts]
    is_traced = torch.compiler.is_compiling()
    special = parts if is_traced else [part for part in parts if _has_own_switch(part)]
    # A layer that merges an adapter in eval mode gets its weights back only up to rounding, and notes that in a flag.
    undo: list[Undo] = []
    if not is_traced and any(modes):
        undo += _keep_tensors(_own_tensors(special))
        undo += [partial(_refill_flags, vars(part), dict(vars(part))) for part in special]
    try:
        if special:
            with suppress(NotImplementedError):  # an exported program has one mode only
                model.eval()
        else:
            _set_modes(parts, [False] * len(parts))
        with torch.no_grad():
            yield
    finally:
        if special:
            with suppress(NotImplementedError):
                model.train(modes[0])
            for part, mode in zip(parts, modes, strict=True):
                part.training = mode
        else:
            _set_modes(parts, modes)
        for put_back in undo:
            put_back()


@contextmanager
def preserve_state(model: nn.Module) -> Iterator[list[bool]]:
    """Put back the random state, the buffers, and what the user's modules keep: metrics, counters, lists of outputs.

    Afterwards, the list that it yields says of each whether it had changed.
    """
    # A lazy layer's first call turns it into another class.
    parts = [part for part in model.modules() if not isinstance(part, nn.modules.lazy.LazyModuleMixin)]
    undo = _keep_tensors(buffer for part in parts for buffer in part._buffers.values())
    slots = [part._buffers for part in parts if part._buffers and isinstance(part._buffers, dict)]  # not TorchScript's
    undo += [partial(_refill, own, dict(own)) for own in slots]
    for part in (part for part in parts if not is_torchs_own(part)):
        attributes = vars(part)
        undo.append(partial(_refill, attributes, dict(attributes)))
        # Parameters too: a layer may initialise itself from the first rows that it meets.
        for value in chain(map(attributes.get, attributes.keys() - BOOKKEEPING), part._parameters.values()):
            _keep(value, undo, depth=2)
    changed: list[bool] = []
    try:
        with preserve_random_state(device_of(model)):
            yield changed
    finally:
        changed += [put_back() for put_back in undo]


@contextmanager
def undone(model: nn.Module) -> Iterator[None]:
    """Do as `preserve_state`, for code that may be cut off before it takes back a change of its own.

    It may swap weights or layers, freeze them, or add hooks. So every layer's attributes are put back, and the weights.
    """
    parts = [part for part in model.modules() if not isinstance(part, nn.modules.lazy.LazyModuleMixin)]
    tables = [own for part in parts for own in (vars(part), *map(vars(part).get, BOOKKEEPING)) if isinstance(own, dict)]
    undo: list[Undo] = [partial(_refill, own, dict(own)) for own in tables]
    weights = sorted((each for each in model.parameters() if _is_plain(each)), key=Tensor.numel)
    for weight, total in zip(weights, accumulate(map(Tensor.numel, weights)), strict=True):
        content = weight.detach().to("cpu", copy=True) if total <= MOST_WEIGHTS_KEPT else None
        undo.append(partial(_put_weight_back, weight, weight.data, weight.requires_grad, content))
    try:
        with preserve_state(model):
            yield
    finally:
        for put_back in undo:
            put_back()


def _has_own_switch(part: nn.Module) -> bool:
    kind, attributes = type(part), vars(part)
    is_usual = kind.train is nn.Module.train and kind.eval is nn.Module.eval
    return not is_usual or "train" in attributes or "training" not in attributes


def _set_modes(parts: Sequence[nn.Module], modes: Sequence[bool]) -> None:
    for part, mode in zip(parts, modes, strict=True):
        vars(part)["training"] = mode  # ten times as fast as `Module.__setattr__`


def _refill_flags(attributes: dict[str, Any], before: dict[str, Any]) -> bool:
    flags = {name: value for name, value in before.items() if type(value) is bool and attributes.get(name) is not value}
    attributes.update(flags)
    return bool(flags)


def _own_tensors(parts: Iterable[nn.Module]) -> Iterator[Tensor | None]:
    return (each for part in parts for each in chain(part._parameters.values(), part._buffers.values()))


def _is_plain(tensor: Tensor) -> bool:
    is_dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return is_dense and not (tensor.is_meta or tensor.is_nested)


def _keep_tensors(tensors: Iterable[Tensor | None]) -> list[Undo]:
    return [partial(_put_back, each, each.detach().clone()) for each in tensors if each is not None and _is_plain(each)]


def _keep(value: Any, undo: list[Undo], depth: int) -> None:
    if isinstance(value, Tensor):
        undo += _keep_tensors([value] if not nn.parameter.is_lazy(value) and value.numel() <= MOST_KEPT else [])
    elif isinstance(value, np.ndarray) and value.size <= MOST_KEPT and value.flags.writeable:
        undo.append(partial(_put_array_back, value, value.copy()))
    elif isinstance(value, list) and len(value) > MOST_SEARCHED:
        undo.append(partial(_shorten, value, len(value)))
    elif isinstance(value, dict | list | set | deque) and depth and len(value) <= MOST_SEARCHED:
        undo.append(partial(_refill, value, dict(value) if isinstance(value, dict) else list(value)))
        for part in value.values() if isinstance(value, dict) else value:
            _keep(part, undo, depth - 1)


def _put_back(tensor: Tensor, content: Tensor) -> bool:
    if tensor.shape == content.shape and tensor.device == content.device and torch.equal(tensor, content):
        return False
    with torch.inference_mode(tensor.is_inference()), suppress(RuntimeError):  # an expanded tensor takes no writes
        tensor.data = content if tensor.shape != content.shape else tensor.data.copy_(content)
    return True


def _put_weight_back(weight: Tensor, data: Tensor, requires_grad: bool, content: Tensor | None) -> bool:
    if weight.data_ptr() != data.data_ptr():
        weight.data = data
    if weight.requires_grad != requires_grad:
        weight.requires_grad = requires_grad
    return content is not None and _put_back(weight, content.to(weight.device))


def _put_array_back(array: Any, content: Any) -> bool:
    has_changed = array.tobytes() != content.tobytes()
    np.copyto(array, content)
    return bool(has_changed)


def _shorten(items: list[Any], length: int) -> bool:
    has_grown = len(items) > length
    del items[length:]
    return has_grown


def _refill(container: Any, content: Any) -> bool:
    is_dict = isinstance(container, dict)
    now, before = (container.values(), content.values()) if is_dict else (container, content)
    if len(container) == len(content) and not any(map(is_not, now, before)):
        return False
    if not is_dict:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(content)
        return True
    for key in container.keys() - content.keys():  # never empty, since another thread may be reading attributes
        del container[key]
    for key, value in content.items():  # not by `update`, with which a Counter adds
        container[key] = value
    return True

"""Run a model in eval mode, and leave it and the random generators as they were."""

import random
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, filterfalse
from operator import is_not
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from np_torch.internals.torch_api import forward_hooks, own_buffers, own_parameters
from np_torch.scoring.digests import digest

# Larger tensors and containers among a module's attributes are taken for data, which scoring does not write to.
MOST_KEPT, MOST_SEARCHED = 2**20, 1024
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
HOSTS = ("cpu", "meta")
BOOKKEEPING = frozenset(vars(nn.Module()))

# Held by a thread while it changes what others can see: a model's mode or attributes, or torch's default dtype.
SHARED_STATE = threading.RLock()

Undo = Callable[[], bool]
"""Puts one thing back, and returns whether it had changed."""


def device_of(model: nn.Module) -> torch.device:
    """Return the device of a model's first tensor; without any, its `device` attribute or the CPU."""
    for tensor in chain(model.parameters(), model.buffers()):
        return tensor.device
    return getattr(model, "device", torch.device("cpu"))


def weight_dtype(model: nn.Module) -> torch.dtype:
    """Return the dtype of a model's first floating-point parameter, or float32 if it has none."""
    for weight in model.parameters():
        if weight.is_floating_point():
            return weight.dtype
    return torch.float32


def is_torchs_own(layer: nn.Module) -> bool:
    """Return whether `layer` is one of `torch.nn`, and so has no state but its parameters and buffers."""
    return type(layer).__module__.startswith("torch.nn.")


def is_observed(model: nn.Module) -> bool:
    """Whether a forward hook from outside the model, such as one that collects embeddings, would see a further call."""
    layers = list(model.modules())
    hooks = [hook for layer in layers for hook in forward_hooks(layer)]
    hooks = [hook for hook in hooks if not str(getattr(hook, "__module__", "")).startswith("torch.")]  # as of sharding
    return any(not any(getattr(hook, "__self__", None) is layer for layer in layers) for hook in hooks)


def random_state(device: torch.device | None = None) -> tuple[Any, ...]:
    """Return the states of the global generators of Python, NumPy, torch and the devices in use."""
    devices = {each for each in (device, torch.get_default_device()) if each is not None and each.type not in HOSTS}
    backends = {each: getattr(torch, each.type, None) for each in devices}
    on_devices = {
        each: own.get_rng_state(each) for each, own in backends.items() if own and hasattr(own, "get_rng_state")
    }
    return random.getstate(), np.random.get_state(), torch.get_rng_state(), on_devices


def random_state_of(model: nn.Module) -> Callable[[], str]:
    """Return a function that digests the state of every generator that `model` may draw from, its own too."""
    device, generators = device_of(model), _own_generators(model)
    return lambda: digest([random_state(device), *(_generator_state(each) for each in generators)])


def seed_generators(model: nn.Module) -> None:
    """Seed the global generators that `model` may draw from. Call it within `preserve_state`."""
    random.seed(0)
    np.random.seed(0)
    torch.default_generator.manual_seed(0)
    device = device_of(model)
    if device.type == "cuda":  # on other devices the draws differ from run to run, which the caller allows for
        torch.cuda.default_generators[device.index].manual_seed(0)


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
def evaluating(model: nn.Module) -> Iterator[None]:
    """Switch to eval mode without gradients, and afterwards put back the mode of each layer."""
    layers = list(model.modules())
    modes = [layer.training for layer in layers]
    undo: list[Undo] = []
    if any(modes) and not torch.compiler.is_compiling():
        # A layer that merges an adapter in eval mode gets its weights back only up to rounding, and keeps a flag.
        switching = [layer for layer in layers if _has_own_switch(layer)]
        undo += _keep_tensors(_own_tensors(switching))
        undo += [partial(_refill_flags, vars(layer), dict(vars(layer))) for layer in switching]
    try:
        with suppress(NotImplementedError):  # an exported program has one mode only
            model.eval()
        with torch.no_grad():
            yield
    finally:
        with suppress(NotImplementedError):
            model.train(modes[0])
        for layer, mode in zip(layers, modes, strict=True):
            if layer.training != mode:
                layer.training = mode
        for put_back in undo:
            put_back()


@contextmanager
def preserve_state(model: nn.Module) -> Iterator[list[bool]]:
    """Restore the random state, the buffers and the attributes of the user's layers after the block.

    Those attributes may be metrics, counters or lists of outputs. Afterwards, the list that it yields says of each
    thing whether it had changed.
    """
    # A lazy layer's first call turns it into another class.
    layers = [layer for layer in model.modules() if not isinstance(layer, nn.modules.lazy.LazyModuleMixin)]
    buffers = [own_buffers(layer) for layer in layers]
    undo = _keep_tensors(buffer for own in buffers for buffer in own.values())
    undo += [partial(_refill, own, dict(own)) for own in buffers if own and isinstance(own, dict)]  # not TorchScript's
    for layer in filterfalse(is_torchs_own, layers):
        attributes = vars(layer)
        undo.append(partial(_refill, attributes, dict(attributes)))
        # Parameters too: a layer may initialise itself from the first rows that it meets.
        for value in chain(map(attributes.get, attributes.keys() - BOOKKEEPING), own_parameters(layer).values()):
            _keep(value, undo, depth=2)
    changed: list[bool] = []
    try:
        with preserve_random_state(device_of(model)):
            yield changed
    finally:
        changed += [put_back() for put_back in undo]


def _has_own_switch(layer: nn.Module) -> bool:
    """Return whether `train()` or `eval()` may do more to this layer than set its `training` flag."""
    kind, attributes = type(layer), vars(layer)
    is_usual = kind.train is nn.Module.train and kind.eval is nn.Module.eval
    return not is_usual or "train" in attributes or "training" not in attributes


def _refill_flags(attributes: dict[str, Any], before: dict[str, Any]) -> bool:
    flags = {name: value for name, value in before.items() if type(value) is bool and attributes.get(name) is not value}
    attributes.update(flags)
    return bool(flags)


def _own_tensors(layers: Iterable[nn.Module]) -> Iterator[Tensor | None]:
    for layer in layers:
        yield from own_parameters(layer).values()
        yield from own_buffers(layer).values()


def _is_plain(tensor: Tensor) -> bool:
    is_dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return is_dense and not (tensor.is_meta or tensor.is_nested)


def _keep_tensors(tensors: Iterable[Tensor | None]) -> list[Undo]:
    return [partial(_put_back, each, each.detach().clone()) for each in tensors if each is not None and _is_plain(each)]


def _keep(value: Any, undo: list[Undo], depth: int) -> None:
    """Add to `undo` what restores `value`, and the containers within it down to `depth`."""
    if isinstance(value, Tensor):
        if not nn.parameter.is_lazy(value) and value.numel() <= MOST_KEPT:
            undo += _keep_tensors([value])
    elif isinstance(value, GENERATORS):
        undo.append(partial(_put_generator_back, value, _generator_state(value)))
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


def _put_array_back(array: Any, content: Any) -> bool:
    has_changed = array.tobytes() != content.tobytes()
    np.copyto(array, content)
    return bool(has_changed)


def _shorten(items: list[Any], length: int) -> bool:
    has_grown = len(items) > length
    del items[length:]
    return has_grown


def _refill(container: Any, content: Any) -> bool:
    """Put `content` back into a dict, list, set or deque, and return whether it had changed."""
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


def _own_generators(model: nn.Module) -> list[Any]:
    layers = [layer for layer in model.modules() if not is_torchs_own(layer)]
    return [value for layer in layers for value in vars(layer).values() if isinstance(value, GENERATORS)]


def _generator_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, random.SystemRandom):  # it has none
        return None
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _put_generator_back(generator: Any, state: Any) -> bool:
    if digest(_generator_state(generator)) == digest(state):
        return False
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)
    return True


def layers_with_weights(model: nn.Module) -> list[nn.Module]:
    """Return the modules within `model` that have a parameter or buffer of their own."""
    return [layer for layer in model.modules() if layer is not model and (own_parameters(layer) or own_buffers(layer))]

"""Run a model as in deployment, and leave no trace."""

import random
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from operator import is_not
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

# Larger tensors and containers among a module's attributes are taken for data, which scoring does not write to.
MOST_KEPT, MOST_SEARCHED = 2**20, 1024
HOSTS = ("cpu", "meta")


def device_of(model: nn.Module) -> torch.device:
    for tensor in chain(model.parameters(), model.buffers()):
        return tensor.device
    return getattr(model, "device", torch.device("cpu"))


def weight_dtype(model: nn.Module) -> torch.dtype:
    for weight in model.parameters():
        if weight.is_floating_point():
            return weight.dtype
    return torch.float32


def all_parts(model: nn.Module) -> list[nn.Module]:
    """Return `model` and the modules within it. For work on every batch, since `modules()` builds each name."""
    parts = [model]
    for part in parts:
        parts += [child for child in part._modules.values() if child is not None]
    return parts


def is_evaluating(model: nn.Module) -> bool:
    return not model.training and all(child is None or is_evaluating(child) for child in model._modules.values())


def is_observed(model: nn.Module) -> bool:
    """Whether a forward hook from outside the model, such as one that collects embeddings, would see a further call."""
    parts = list(model.modules())
    hooks = [hook for part in parts for hook in part._forward_hooks.values()]
    hooks = [hook for hook in hooks if not str(getattr(hook, "__module__", "")).startswith("torch.")]  # as of sharding
    return any(not any(getattr(hook, "__self__", None) is part for part in parts) for hook in hooks)


@contextmanager
def kept_random_state(device: torch.device | None = None) -> Iterator[None]:
    """Put back the global generators of Python, NumPy and torch. Even a sequential DataLoader advances torch's."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    devices = {each for each in (device, torch.get_default_device()) if each is not None and each.type not in HOSTS}
    backends = {each: getattr(torch, each.type, None) for each in devices}
    on_devices = {
        each: own.get_rng_state(each) for each, own in backends.items() if own and hasattr(own, "get_rng_state")
    }
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])
        for each, state in on_devices.items():
            getattr(torch, each.type).set_rng_state(state, each)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Switch to eval mode without gradients, then put back each submodule's own mode."""
    modes = {module: module.training for module in model.modules()}
    try:
        with suppress(NotImplementedError):  # an exported program has one mode only
            model.eval()
        with torch.no_grad():
            yield
    finally:
        with suppress(NotImplementedError):
            model.train(modes[model])
        for module, training in modes.items():
            module.training = training


@contextmanager
def untouched(model: nn.Module) -> Iterator[None]:
    """Put back the random state, and the attributes of all submodules: metrics, counters, lists of outputs."""
    with ExitStack() as stack:
        stack.enter_context(kept_random_state(device_of(model)))
        for part in model.modules():
            if isinstance(part, nn.modules.lazy.LazyModuleMixin):  # its first call turns it into another class
                continue
            attributes = vars(part)
            stack.callback(_refill, attributes, list(attributes.items()))
            for name, value in attributes.items():
                if name != "_parameters" and not name.endswith("_hooks"):  # sharding swaps those
                    _keep(value, stack, depth=2)
        yield


def _keep(value: Any, stack: ExitStack, depth: int) -> None:
    if isinstance(value, Tensor):
        if not isinstance(value, nn.Parameter) and not is_lazy(value) and value.numel() <= MOST_KEPT:
            stack.callback(_put_back, value, value.detach().clone(), _writes(value))
    elif isinstance(value, np.ndarray) and value.size <= MOST_KEPT and value.flags.writeable:
        stack.callback(np.copyto, value, value.copy())
    elif isinstance(value, list) and len(value) > MOST_SEARCHED:
        stack.callback(value.__delitem__, slice(len(value), None))
    elif isinstance(value, dict | list | set | deque) and depth and len(value) <= MOST_SEARCHED:
        content = list(value.items() if isinstance(value, dict) else value)
        stack.callback(_refill, value, content)
        for part in value.values() if isinstance(value, dict) else value:
            _keep(part, stack, depth - 1)


def _writes(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _put_back(tensor: Tensor, content: Tensor, writes: int) -> None:
    if _writes(tensor) != writes:
        tensor.data = content if tensor.shape != content.shape else tensor.data.copy_(content)


def _refill(container: Any, content: list[Any]) -> None:
    if isinstance(container, dict):
        old = dict(content)
        for key in container.keys() - old.keys():
            del container[key]
        container.update({key: part for key, part in old.items() if container.get(key, old) is not part})
    elif len(container) != len(content) or any(map(is_not, container, content)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(content)

"""Run a model as in deployment, and leave no trace."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain

import numpy as np
import torch
from torch import nn


def device_of(model: nn.Module) -> torch.device:
    return next((tensor.device for tensor in chain(model.parameters(), model.buffers())), torch.device("cpu"))


@contextmanager
def kept_random_state(device: torch.device | None = None) -> Iterator[None]:
    """Put back the global generators of Python, NumPy and torch. Even a sequential DataLoader advances torch's."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    backend = getattr(torch, device.type) if device is not None and device.type in ("cuda", "mps", "xpu") else None
    device_state = backend.get_rng_state(device) if backend else None
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])
        if backend:
            backend.set_rng_state(device_state, device)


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

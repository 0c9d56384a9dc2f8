"""Every use of PyTorch's private API."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from np_torch.internals.patches import Wrapper

CALL = "_compiled_call_impl"


@contextmanager
def wrapped_calls(layers: Iterable[nn.Module], wrapper: Callable[..., Any]) -> Iterator[None]:
    """Send the calls of these layers to `wrapper(layer, original, ...)`, with compiling off.

    Hooks would not do: they travel into copies and exports, and TorchScript takes none. This is where
    `Module.compile` puts its own wrapper.
    """

    def undo(attributes: dict[str, Any], ours: Wrapper, before: Any) -> None:
        if attributes.get(CALL) is ours:
            del attributes[CALL]
            attributes.update({CALL: before} if before else {})

    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:  # or nothing is compiled, and importing it takes seconds
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for layer in layers:
            before = vars(layer).get(CALL)
            ours = vars(layer)[CALL] = Wrapper(wrapper, layer, before or layer._call_impl)
            ours.before = None
            stack.callback(undo, vars(layer), ours, before)
        yield


def outside_transforms() -> Any:
    """Leave `vmap` for a while: a signal handler runs within whatever the step had entered."""
    from torch._functorch import pyfunctorch

    return getattr(pyfunctorch, "temporarily_clear_interpreter_stack", nullcontext)()


def is_traced() -> bool:
    """Return whether this call is being compiled, exported or traced, rather than run."""
    return torch.compiler.is_compiling() or torch._C._is_tracing()


def is_batch_norm(layer: nn.Module) -> bool:
    """Return whether `layer` is a BatchNorm of any dimension, lazy and synchronised ones too."""
    return isinstance(layer, nn.modules.batchnorm._BatchNorm)


def is_compiled(model: nn.Module) -> bool:
    """Return whether `torch.compile` was applied to the model or to one of its layers."""
    marks = ("_orig_mod", CALL, "_compiler_ctx")  # the last is a LightningModule's
    return any(getattr(layer, mark, None) is not None for layer in model.modules() for mark in marks)


@contextmanager
def replaced_batch_sampler(loader: DataLoader[Any], batch_sampler: Any) -> Iterator[None]:
    """Let `loader` itself draw from another batch sampler, which its constructor alone may set."""
    before = loader.batch_sampler
    vars(loader).update(batch_sampler=batch_sampler, _iterator=None)  # persistent workers keep the old one
    try:
        yield
    finally:
        vars(loader).update(batch_sampler=before, _iterator=None)

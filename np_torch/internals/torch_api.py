"""Every use of PyTorch's private API."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn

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

    with torch.compiler.set_stance("force_eager"), ExitStack() as stack:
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

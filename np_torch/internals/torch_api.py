"""Every use of PyTorch's private API. `tests/internals` checks each of them."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch.utils.data._utils.collate import default_collate_fn_map

from np_torch.internals.patches import Patch, Wrapper

CALL = "_compiled_call_impl"
COMPILED_PREFIX = "_orig_mod."  # `torch.compile` adds it to the `state_dict` keys of the module that it wraps
PRUNED_SUFFIX = "_orig"  # pruning adds it to the key of a weight's unmasked values
EXTRA_STATE_KEY = "_extra_state"  # the `state_dict` key of what `get_extra_state` returns

write_count = attrgetter("_version")
"""Returns how often a tensor was changed in place. A predictor calls it for each tensor in each call."""


def own_parameters(layer: nn.Module) -> dict[str, Any]:
    """Return the live dict of a layer's own parameters. `parameters()` skips None, and a user may override it."""
    return layer._parameters


def own_buffers(layer: nn.Module) -> dict[str, Any]:
    """Return the live dict of a layer's own buffers, with those that are None."""
    return layer._buffers


def own_children(layer: nn.Module) -> dict[str, Any]:
    """Return the live dict of a layer's direct submodules, with those that are None or repeated."""
    return layer._modules


def copy_structure(module: nn.Module) -> nn.Module:
    """Copy a network's modules, but not its tensors."""
    clone = object.__new__(type(module))
    children = {name: child if child is None else copy_structure(child) for name, child in module._modules.items()}
    vars(clone).update(
        vars(module), _parameters=dict(module._parameters), _buffers=dict(module._buffers), _modules=children
    )
    return clone


def forward_hooks(layer: nn.Module) -> list[Callable[..., Any]]:
    """Return the hooks that run after a layer's `forward`."""
    return list(layer._forward_hooks.values())


def has_forward_hooks(layer: nn.Module) -> bool:
    """Return whether any hook runs before or after a layer's `forward`."""
    return bool(layer._forward_hooks or layer._forward_pre_hooks)


def reset_parameters(layer: nn.Module) -> None:
    """Initialise a layer again, if it knows how. Attention and transformer layers keep that method private."""
    reset = getattr(layer, "reset_parameters", None) or getattr(layer, "_reset_parameters", None)
    if reset is not None:
        reset()


@contextmanager
def without_state_dict_entry(module: nn.Module) -> Iterator[None]:
    """Let `module` save nothing to a `state_dict`, and load nothing from one."""

    def do_nothing(*args: Any, **kwargs: Any) -> None:
        pass

    with Patch(module, "_save_to_state_dict", do_nothing), Patch(module, "_load_from_state_dict", do_nothing):
        yield


def apply_pruning_masks(state: dict[str, Any]) -> None:
    """Replace each pruned weight and its mask in a `state_dict` by their product, as `prune.remove` would."""
    for name in [key.removesuffix("_mask") for key in state if key.endswith("_mask")]:
        if name + PRUNED_SUFFIX in state:
            state[name] = state.pop(name + PRUNED_SUFFIX) * state.pop(f"{name}_mask")


def view_base(tensor: Tensor) -> Tensor:
    """Return the tensor that `tensor` is a view of, or itself if it is no view."""
    return tensor if tensor._base is None else tensor._base


def local_part(tensor: Tensor) -> Tensor:
    """Return this process's shard of a DTensor, or any other tensor itself."""
    return getattr(tensor, "_local_tensor", tensor)


def shard_position(tensor: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the offsets and sizes of this process's shard within a DTensor."""
    (chunk,) = tensor.__create_chunk_list__()
    return tuple(chunk.offsets), tuple(chunk.sizes)


def inner_tensors(tensor: Tensor) -> list[Tensor] | None:
    """Return the tensors that a subclass wraps, such as a quantised one. None for a plain tensor or a DTensor."""
    if not hasattr(tensor, "__tensor_flatten__") or local_part(tensor) is not tensor:
        return None
    return [getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]]


def plain(tensor: Tensor) -> Tensor:
    """Return a copy that is no subclass, such as MONAI's MetaTensor, which `weights_only` would not load."""
    with torch._C.DisableTorchFunctionSubclass():
        return Tensor.as_subclass(tensor.detach(), Tensor).clone()


def register_collate(kind: type, function: Callable[..., Any]) -> None:
    """Have `default_collate` pass a list of items of this `kind` to `function`."""
    default_collate_fn_map[kind] = function


def uncompiled(model: nn.Module) -> nn.Module:
    """Return the module that `torch.compile` wrapped, or `model` itself if it is no such wrapper."""
    return getattr(model, "_orig_mod", model)


@contextmanager
def wrapped_calls(layers: Iterable[nn.Module], wrapper: Callable[..., Any]) -> Iterator[None]:
    """Send the calls of these layers to `wrapper(layer, original, ...)`, with compiling off.

    Hooks would not do: they travel into copies and exports, and TorchScript takes none. This is where
    `Module.compile` puts its own wrapper.
    """

    def undo(attributes: dict[str, Any], ours: Wrapper, before: Any) -> None:
        if attributes.get(CALL) is ours:
            del attributes[CALL]
            if before:
                attributes[CALL] = before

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
    """Return a context that suspends `vmap`: a signal handler runs within whatever the step had entered."""
    from torch._functorch import pyfunctorch

    return getattr(pyfunctorch, "temporarily_clear_interpreter_stack", nullcontext)()


def is_traced() -> bool:
    """Return whether this call is being compiled, exported or traced, rather than run."""
    return torch.compiler.is_compiling() or torch._C._is_tracing()


def is_batch_norm(layer: nn.Module) -> bool:
    """Return whether `layer` is a BatchNorm of any dimension, lazy and synchronised ones too."""
    return isinstance(layer, nn.modules.batchnorm._BatchNorm)


def onnx_repairs() -> dict[Any, Callable[..., Any]]:
    """Return translations to ONNX for what this torch gets wrong: 2.6 fails on BatchNorm with today's onnxscript."""
    from onnxscript import opset18 as op

    def batch_norm(  # the exporter goes by torch's names, and passes None only where there is a default
        input: Any,
        weight: Any = None,
        bias: Any = None,
        running_mean: Any = None,
        running_var: Any = None,
        momentum: float = 0.1,
        eps: float = 1e-5,
    ) -> Any:
        x, by_channel, spread = input, [-1] + [1] * (len(input.shape) - 2), op.Sqrt(running_var + eps)
        for apply, values in [(op.Sub, running_mean), (op.Div, spread), (op.Mul, weight), (op.Add, bias)]:
            if values is not None:
                x = apply(x, op.CastLike(op.Reshape(values, by_channel), x))
        return x, op.Identity(running_mean), op.Identity(running_var)

    is_broken = torch.__version__.startswith("2.6.")
    return {torch.ops.aten._native_batch_norm_legit_no_training.default: batch_norm} if is_broken else {}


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

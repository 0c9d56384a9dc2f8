"""Let a module compute with a checkpoint's weights, on another device, or with the first process's buffers."""

import copy
from collections import OrderedDict
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.errors import UnsafeSetupError
from np_torch.internals import torch_api
from np_torch.internals.torch_api import local_part
from np_torch.scoring.checksums import plain_tensors
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.fingerprint import is_sharded, plain_key


@contextmanager
def swap_state_dict(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Let `module` compute with a checkpoint's `state`, which weight averaging may have replaced."""
    live = module.state_dict() if state else {}
    places = _places_in(live, state)
    differing = {place: state[key] for key, place in places.items() if not _same(state[key], live[place])}
    original = {key: copy.deepcopy(live[key]) for key in differing}
    try:
        _write(module, live, differing)
        yield
    finally:
        _write(module, live, original)


@contextmanager
def on_device(module: LightningModule, device: torch.device) -> Iterator[None]:
    """Move `module` to `device` for a while. After a fit it is on the CPU, where it would compute other scores."""
    home = module.device
    if home.type == device.type:
        yield
        return
    try:
        module.to(device)
        yield
    finally:
        module.to(home)


def share_live_buffers(module: nn.Module, processes: Collectives) -> None:
    """Copy the first process's buffers into every process's module, since BatchNorm statistics drift apart."""
    if processes.size == 1:
        return
    buffers = _unsharded_buffers(module)
    first = processes.from_first(lambda: {name: buffer.cpu() for name, buffer in buffers.items()})
    for name, kept in first.items():
        if name in buffers and buffers[name].shape == kept.shape:
            buffers[name].data.copy_(kept)


def share_saved_buffers(module: nn.Module, state: MutableMapping[str, Any], processes: Collectives) -> dict[str, Any]:
    """Put the first process's buffers into every process's checkpoint `state`. Return the entries to score with."""
    sharded = is_sharded(module)
    if processes.size == 1:
        return {} if sharded else dict(state)
    live = module.state_dict()
    buffers = {key: live[key] for key in _unsharded_buffers(module) if key in live}

    def saved_buffers() -> dict[str, Tensor]:
        given = {} if sharded else {place: state[key] for key, place in _places_in(live, state).items()}
        return {key: given.get(key, buffer).cpu() for key, buffer in buffers.items()}

    kept = processes.from_first(saved_buffers)
    if processes.rank != 0:
        by_plain_key = {plain_key(key): value for key, value in kept.items()}
        state.update({key: by_plain_key[plain_key(key)] for key in state if plain_key(key) in by_plain_key})
    return kept if sharded else {**state, **kept}


def _unsharded_buffers(module: nn.Module) -> dict[str, Tensor]:
    return {name: buffer for name, buffer in module.named_buffers() if local_part(buffer) is buffer}


def _places_in(live: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, str]:
    """Return the key in `live` of each entry of `state`, which a hook may have renamed."""
    # ModelPruning saves a pruned weight whole, while the model keeps it as an original and a mask.
    live_keys = {plain_key(key).removesuffix(torch_api.PRUNED_SUFFIX): key for key in live} | {
        plain_key(key): key for key in live
    }
    places = {}
    for key, value in state.items():
        place = live_keys.get(plain_key(key)) or next((name for name in live if _same(value, live[name])), None)
        if place is None:
            raise UnsafeSetupError(f"The checkpoint has weights that the model lacks, such as {key!r}.")
        places[key] = place
    return places


def _write(module: nn.Module, live: Mapping[str, Any], values: Mapping[str, Any]) -> None:
    tensors = dict(chain(module.named_parameters(remove_duplicate=False), module.named_buffers(remove_duplicate=False)))
    if all(key in tensors and tensors[key].shape == getattr(value, "shape", None) for key, value in values.items()):
        for key, value in values.items():
            tensors[key].data.copy_(value)  # unseen by autograd, since a signal may have interrupted a step
    else:
        state = OrderedDict({**live, **values})
        vars(state).update(getattr(live, "__dict__", {}))  # the layers' version numbers, which quantised ones need
        module.load_state_dict(state, strict=False)


def _same(stored: Any, live: Any) -> bool:
    """Return whether both are the same object or memory. It is False on a device without addresses."""
    if not (isinstance(stored, Tensor) and isinstance(live, Tensor)):
        return stored is live
    if is_lazy(live) or not (stored.numel() or live.numel()):
        return True
    if (inner := list(plain_tensors(live))) and inner[0] is not live:  # a quantised subclass has no address
        return len(stored_inner := list(plain_tensors(stored))) == len(inner) and all(map(_same, stored_inner, inner))
    if live.layout != torch.strided or (stored.device, stored.dtype) != (live.device, live.dtype):
        return False
    return stored.data_ptr() == live.data_ptr() != 0

"""Let a module compute with other weights, or on another device, and then put it back as it was."""

import copy
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.errors import UnsafeSetupError
from np_torch.scoring.checksums import plain_tensors
from np_torch.scoring.fingerprint import plain_key


@contextmanager
def swap_state_dict(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Let `module` compute with a checkpoint's `state`, which weight averaging may have replaced."""
    live = module.state_dict() if state else {}
    places = places_in(live, state)
    differing = {place: state[key] for key, place in places.items() if not _same(state[key], live[place])}
    own = {key: copy.deepcopy(live[key]) for key in differing}
    try:
        _write(module, live, differing)
        yield
    finally:
        _write(module, live, own)


@contextmanager
def on_device(module: LightningModule, device: torch.device) -> Iterator[None]:
    """After a fit Lightning moves the module to the CPU, where it would compute other scores."""
    home = module.device
    if home.type == device.type:
        yield
        return
    try:
        module.to(device)
        yield
    finally:
        module.to(home)


def places_in(live: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, str]:
    """Return the key in `live` of each entry of `state`, which a hook may have renamed."""
    # ModelPruning saves a pruned weight whole, while the model keeps it as an original and a mask.
    own_keys = {plain_key(key).removesuffix("_orig"): key for key in live} | {plain_key(key): key for key in live}
    places = {}
    for key, value in state.items():
        place = own_keys.get(plain_key(key)) or next((own for own in live if _same(value, live[own])), None)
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
    """Whether both are known to be one. Where a device has no addresses, that cannot be told."""
    if not (isinstance(stored, Tensor) and isinstance(live, Tensor)):
        return stored is live
    if is_lazy(live) or not (stored.numel() or live.numel()):
        return True
    if (inner := list(plain_tensors(live))) and inner[0] is not live:  # a quantised subclass has no address
        return len(own := list(plain_tensors(stored))) == len(inner) and all(map(_same, own, inner))
    if live.layout != torch.strided or (stored.device, stored.dtype) != (live.device, live.dtype):
        return False
    return stored.data_ptr() == live.data_ptr() != 0

"""Name a model's weights, and notice when they are no longer those that a calibration names.

A name has one word for each tensor: a digest of its shape, and of its values as they are and after a cast to either
16-bit type. It says nothing of keys, order or device.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.modules.base import STATE_KEY, Head
from np_torch.scoring.evaluation import all_parts
from np_torch.scoring.identity.checksums import add_shards, checksum, local_part
from np_torch.scoring.identity.digest import digest

CASTS = (torch.float32, torch.bfloat16, torch.float16)
GLIMPSE = 64  # values of each tensor


@dataclass(frozen=True)
class Difference:
    """How a model's tensors differ from those that a name lists. It is false where they do not."""

    new: tuple[str, ...] = ()
    """The keys of tensors that the name lacks."""
    lost: int = 0
    """How many of the name's tensors the model lacks."""
    overwritten: bool = False
    """Whether each new tensor has the shape of a lost one."""

    def __bool__(self) -> bool:
        return bool(self.new or self.lost)


def name_weights(model: nn.Module) -> str:
    """Return the name of a model's weights. For a sharded model, all processes must call it."""
    return name_state(_weights(model))


def name_state(state: Mapping[str, Any]) -> str:
    sums = add_shards([checksum(tensor, CASTS) for _, tensor in _tensors(state)])
    return " ".join(sorted(each.word for each in sums))


def compare_names(name: str, other: str) -> Difference:
    """Say how the weights that `other` names differ from those of `name`."""
    return _difference(name, [("", word[:12]) for word in other.split()])


def compare_weights(name: str, model: nn.Module, *, wait: bool = False, afresh: bool = False) -> Difference:
    """Compare `model` with a name. Unless `afresh`, its tensors are read in full only if they show signs of change.

    Those signs are on the host, unless `wait` allows a glimpse of the values on other devices. For a sharded model,
    all processes must make the first call, and those with `afresh`.
    """
    watch = _WATCHES.get(model)
    if watch is None or afresh or not watch.still_holds(model, wait):
        watch = _WATCHES[model] = _Watch(model, None if afresh else watch)
    if name not in watch.verdicts:
        watch.verdicts[name] = _difference(name, watch.words) if watch.has_values else Difference()
    return watch.verdicts[name]


def is_sharded(model: nn.Module) -> bool:
    parts = model.modules()
    return any(hasattr(part, "reshard") for part in parts) or any(local_part(x) is not x for x in model.parameters())


def head_keys(model: nn.Module) -> list[str]:
    """Return the `state_dict` keys of the heads within `model`."""
    inside = model.named_modules(remove_duplicate=False)
    return [f"{name}.{STATE_KEY}" for name, part in inside if isinstance(part, Head)]


def plain_key(key: str) -> str:
    """Return a `state_dict` key as it would be without `torch.compile`."""
    return key.replace("_orig_mod.", "")


class _Watch:
    """A model's words, with what shows cheaply that they are out of date."""

    def __init__(self, model: nn.Module, earlier: "_Watch | None") -> None:
        self.verdicts: dict[str, Difference] = {}
        self.has_values = not any(tensor.is_meta for tensor in _own_tensors(model))
        named = list(_tensors(_weights(model))) if self.has_values else []
        own = [checksum(tensor, CASTS[:1]) for _, tensor in named]
        # Only the first look asks the other processes: a shard that has changed since then is change enough.
        self.wholes: dict[Any, Any] = (
            earlier.wholes if earlier else dict(zip(enumerate(own), add_shards(own), strict=True))
        )
        self.words = [(named[place][0], self.wholes.get((place, each), each).word) for place, each in enumerate(own)]
        tensors = _own_tensors(model)
        self.stamp = _stamp(tensors)
        # Fused optimizers and `.data` evade torch's count of writes, so a few values are watched too.
        self.views = [_glimpse(tensor) for tensor in tensors if tensor.is_cpu] or [torch.zeros(1, device="cpu")]
        self.near, self.far = torch.cat(self.views), _far_glimpse(tensors)

    def still_holds(self, model: nn.Module, wait: bool) -> bool:
        tensors = _own_tensors(model)
        return (
            _stamp(tensors) == self.stamp
            and torch.equal(torch.cat(self.views), self.near)
            and (not wait or _far_glimpse(tensors) == self.far)
        )


_WATCHES: WeakKeyDictionary[nn.Module, _Watch] = WeakKeyDictionary()


def _own_tensors(model: nn.Module) -> list[Tensor]:
    tensors = []
    for part in all_parts(model):
        tensors += [each for each in chain(part._parameters.values(), part._buffers.values()) if each is not None]
    tensors = [local_part(each) for each in tensors if not is_lazy(each)]
    return [each for each in tensors if each.layout == torch.strided and not each.is_quantized]


def _stamp(tensors: Sequence[Tensor]) -> list[tuple[int, int, int]]:
    return [(id(each), 0 if each.is_inference() else each._version, each.data_ptr()) for each in tensors]


def _glimpse(tensor: Tensor) -> Tensor:
    """Return a view of a few values, as integers so that NaN equals itself."""
    tensor = tensor.detach()
    flat = tensor.permute(sorted(range(tensor.ndim), key=tensor.stride, reverse=True)).flatten()
    bits = {1: torch.int8, 2: torch.int16, 4: torch.int32}.get(flat.element_size(), torch.int64)
    return flat.view(bits)[:: flat.numel() // GLIMPSE + 1]


def _far_glimpse(tensors: Sequence[Tensor]) -> str:
    return digest([_glimpse(tensor) for tensor in tensors if not (tensor.is_cpu or tensor.is_meta)])


def _weights(model: nn.Module) -> dict[str, Any]:
    """Return what a checkpoint holds of `model` and its scores depend on."""
    skipped = tuple(
        f"{name}." if name else "" for name, part in model.named_modules(remove_duplicate=False) if _is_no_weight(part)
    )
    state = {key: value for key, value in model.state_dict().items() if not key.startswith(skipped)}
    for key in [key for key in state if key.endswith("_mask") and f"{key[:-5]}_orig" in state]:
        state[key[:-5]] = state.pop(f"{key[:-5]}_orig") * state.pop(key)  # as a pruned weight is saved
    return state


def _tensors(state: Mapping[str, Any]) -> Iterator[tuple[str, Tensor]]:
    for key, value in state.items():
        yield from ((key, tensor) for tensor in _within(value) if not is_lazy(tensor))


def _is_no_weight(part: nn.Module) -> bool:
    # Using a model updates its metrics, and rewrites an Embedding that has a max_norm.
    rewritten = isinstance(part, nn.Embedding | nn.EmbeddingBag) and part.max_norm is not None
    return rewritten or isinstance(part, Head) or hasattr(type(part), "metric_state")


def _within(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):  # extra state, and the packed weights of quantised layers
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _within(part)


def _difference(name: str, words: Sequence[tuple[str, str]]) -> Difference:
    unmatched, lost = Counter(word for _, word in words), Counter[str]()
    for word in name.split():
        forms = (word[:4] + word[start : start + 8] for start in (4, 12, 20))
        if found := next((form for form in forms if unmatched[form]), None):
            unmatched[found] -= 1
        else:
            lost[word[:4]] += 1
    new_shapes = Counter(word[:4] for word in unmatched.elements())
    new = tuple(key for key, word in words if unmatched[word])
    return Difference(new, lost.total(), bool(new) and new_shapes <= lost)

"""Name a model's weights, and notice when they are no longer those that a calibration names.

A name has one word for each tensor: a digest of its shape, and of its values as they are and after a cast to either
16-bit type. It says nothing of keys, order or device. The words are part of the stored format.
"""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.modules.base import STATE_KEY, Head
from np_torch.scoring.digest import digest

CASTS = (torch.float32, torch.bfloat16, torch.float16)
CHUNK = 2**20  # values that are copied to the host at a time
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
    return " ".join(sorted(_word(tensor, CASTS) for _, tensor in _tensors(model)))


def compare_weights(name: str, model: nn.Module, *, wait: bool = False, afresh: bool = False) -> Difference:
    """Compare `model` with a name. Unless `afresh`, its tensors are read in full only if they show signs of change.

    Those signs are on the host, unless `wait` allows a glimpse of the values on other devices.
    """
    watch = _WATCHES.get(model)
    if watch is None or afresh or not watch.still_holds(model, wait):
        watch = _WATCHES[model] = _Watch(model)
    if name not in watch.verdicts:
        watch.verdicts[name] = Difference() if watch.words is None else _difference(name, watch.words)
    return watch.verdicts[name]


def head_keys(model: nn.Module) -> list[str]:
    """Return the `state_dict` keys of the heads within `model`."""
    inside = model.named_modules(remove_duplicate=False)
    return [f"{name}.{STATE_KEY}" for name, part in inside if isinstance(part, Head)]


def plain_key(key: str) -> str:
    """Return a `state_dict` key as it would be without `torch.compile`."""
    return key.replace("_orig_mod.", "")


class _Watch:
    """A model's words, with what shows cheaply that they are out of date."""

    def __init__(self, model: nn.Module) -> None:
        tensors = _own_tensors(model)
        self.verdicts: dict[str, Difference] = {}
        self.stamp = _stamp(tensors)
        has_values = not any(tensor.is_meta for tensor in tensors)
        self.words = [(key, _word(tensor, CASTS[:1])) for key, tensor in _tensors(model)] if has_values else None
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
    # By hand, since this runs for every batch and `parameters()` builds each name.
    parts, tensors = [model], []
    for part in parts:
        parts += [child for child in part._modules.values() if child is not None and child not in parts[:1]]
        tensors += [each for each in chain(part._parameters.values(), part._buffers.values()) if each is not None]
    return [each for each in tensors if not is_lazy(each) and each.layout == torch.strided and not each.is_quantized]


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


def _tensors(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield what a checkpoint holds of `model` and its scores depend on."""
    skipped = tuple(
        f"{name}." if name else "" for name, part in model.named_modules(remove_duplicate=False) if _is_no_weight(part)
    )
    state = {key: value for key, value in model.state_dict().items() if not key.startswith(skipped)}
    for key in [key for key in state if key.endswith("_mask") and f"{key[:-5]}_orig" in state]:
        state[key[:-5]] = state.pop(f"{key[:-5]}_orig") * state.pop(key)  # as a pruned weight is saved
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


def _word(tensor: Tensor, casts: Sequence[torch.dtype]) -> str:
    shape = zlib.crc32(repr(list(tensor.shape)).encode()) & 0xFFFF
    tensor = tensor.detach()
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse().coalesce().values()
    sums = _checksums(tensor.dequantize() if tensor.is_quantized else tensor, casts)
    return f"{shape:04x}" + "".join(f"{value >> 32:08x}" for value in _scramble(sums).tolist())


def _checksums(tensor: Tensor, casts: Sequence[torch.dtype]) -> NDArray[np.uint64]:
    """Sum each value's bits times a factor for its row and one for its column, modulo 2⁶⁴."""
    sums = np.zeros(len(casts), dtype=np.uint64)
    if not tensor.numel():
        return sums
    matrix = (torch.view_as_real(tensor) if tensor.is_complex() else tensor).reshape(*tensor.shape[:1] or (1,), -1)
    columns, step = _factors(0, matrix.shape[1], 1), max(1, CHUNK // matrix.shape[1])
    for start in range(0, len(matrix), step):
        chunk = matrix[start : start + step].cpu()
        row_sums = np.stack([_bits(chunk, cast) @ columns for cast in casts])
        sums += row_sums @ _factors(start, len(chunk), 0)
    return sums


def _bits(values: Tensor, cast: torch.dtype) -> NDArray[np.uint64]:
    if values.is_floating_point():
        rounded = values.float().to(cast).float()
        return rounded.nan_to_num(0.5, torch.inf, -torch.inf).numpy().view(np.uint32).astype(np.uint64)
    return values.to(torch.int64, copy=True).numpy().view(np.uint64)


def _factors(start: int, count: int, axis: int) -> NDArray[np.uint64]:
    return _scramble(2 * np.arange(start, start + count, dtype=np.uint64) + np.uint64(axis + 1)) | np.uint64(1)


def _scramble(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for _ in range(2):
        values = values * np.uint64(0x9E3779B97F4A7C15)
        values ^= values >> np.uint64(29)
    return values

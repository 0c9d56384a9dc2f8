"""Compute a tensor's checksum, to which the shards of a distributed tensor add up. It is a stored format.

Each value's bits are multiplied by a factor for its row and one for its column, and summed modulo 2⁶⁴.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

from np_torch.internals import torch_api
from np_torch.internals.torch_api import local_part
from np_torch.scoring.batches import leaves

CHUNK = 2**20  # values that are copied to the host at a time
SMALL = 2**12  # such tensors are summed in stacks
MULTIPLIER = 0x9E3779B97F4A7C15

Bits = NDArray[np.uint64]


@dataclass(frozen=True)
class Checksum:
    """The shape of one tensor, and the sums of its values."""

    shape: tuple[int, ...]
    sums: tuple[int, ...]
    """One for each cast."""
    shard: tuple[int, ...] | None = None
    """The offsets and sizes of the part that was summed, if it is not the whole."""

    @property
    def digest(self) -> str:
        """Four hexadecimal digits for the shape, then eight for each cast."""
        sums = list(self.sums)
        for _ in range(2):  # as `_scramble` does, but faster for so few
            sums = [(product := value * MULTIPLIER % 2**64) ^ product >> 29 for value in sums]
        return f"{zlib.crc32(repr(list(self.shape)).encode()) & 0xFFFF:04x}" + "".join(f"{x >> 32:08x}" for x in sums)


def plain_tensors(value: Any) -> Iterator[Tensor]:
    """Yield the tensors within a `state_dict` entry: extra state, packed weights, or a quantised subclass."""
    for _, leaf in leaves(value):
        if isinstance(leaf, Tensor):
            inner = torch_api.inner_tensors(leaf)
            yield from [leaf] if inner is None else plain_tensors(inner)


def checksums(tensors: Sequence[Tensor], casts: Sequence[torch.dtype]) -> list[Checksum]:
    """Return the checksum of what this process holds of each tensor, with floats rounded to each of `casts`."""
    alike: dict[Any, list[int]] = defaultdict(list)
    for place, each in enumerate(tensors):
        is_small = type(each) is Tensor and each.layout == torch.strided and each.numel() <= SMALL
        group = (each.shape, each.dtype, each.device) if is_small and not each.is_quantized else place
        alike[group].append(place)
    found: dict[int, Checksum] = {}
    for places in alike.values():
        found.update(zip(places, _sum_alike([tensors[place] for place in places], casts), strict=True))
    return [found[place] for place in range(len(tensors))]


def _sum_alike(tensors: list[Tensor], casts: Sequence[torch.dtype]) -> list[Checksum]:
    """Return the checksums of one tensor, or of several small ones that share a shape, dtype and device."""
    shape, offsets, shard = tuple(tensors[0].shape), None, None
    if local_part(tensors[0]) is not tensors[0]:
        offsets, sizes = torch_api.shard_position(tensors[0])
        shard = (*offsets, *sizes)
    values = local_part(tensors[0]).detach()
    if values.is_quantized:
        values = values.dequantize()
    elif values.layout != torch.strided:
        values = values.to_sparse().coalesce().values()
    stack = torch.stack(tensors).detach() if len(tensors) > 1 else values[None]
    if stack.is_complex():
        stack = torch.view_as_real(stack)
    elif stack.ndim == 1:
        stack = stack[:, None]
    sums = np.zeros((len(casts), len(stack)), dtype=np.uint64)
    if stack.numel():
        first_row, columns = 0, np.arange(stack[0, 0].numel())
        if offsets:
            places = np.ix_(*(np.arange(size) + at for size, at in zip(values.shape[1:], offsets[1:], strict=True)))
            first_row, columns = offsets[0], np.ravel(np.ravel_multi_index(places, shape[1:])) if places else columns
        stack, factors = stack.reshape(*stack.shape[:2], -1), _factors(columns, 1)
        step = max(1, CHUNK // (len(stack) * len(columns)))
        for start in range(0, stack.shape[1], step):
            rows = stack[:, start : start + step].cpu()
            row_sums = np.stack([_bits(rows, cast) @ factors for cast in casts])
            sums += row_sums @ _factors(first_row + start + np.arange(rows.shape[1]), 0)
    return [Checksum(shape, tuple(own), shard) for own in sums.T.tolist()]


def add_shards(own: list[Checksum]) -> list[Checksum]:
    """Return the checksums of the whole tensors. Where one is sharded, all processes must call it."""
    if all(each.shard is None for each in own):
        return own
    everyone: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, own)

    def whole(mine: Checksum, parts: Sequence[Checksum]) -> Checksum:
        shards = {part.shard: part.sums for part in parts}  # replicas count once
        return replace(mine, sums=tuple(sum(sums) % 2**64 for sums in zip(*shards.values(), strict=True)), shard=None)

    return [mine if mine.shard is None else whole(mine, parts) for mine, *parts in zip(own, *everyone, strict=True)]


def _bits(values: Tensor, cast: torch.dtype) -> Bits:
    if values.is_floating_point():
        rounded = values.float().to(cast).float()
        return rounded.nan_to_num(0.5, torch.inf, -torch.inf).numpy().view(np.uint32).astype(np.uint64)
    return values.to(torch.int64, copy=True).numpy().view(np.uint64)


def _factors(places: NDArray[Any], axis: int) -> Bits:
    return _scramble(2 * places.astype(np.uint64) + np.uint64(axis + 1)) | np.uint64(1)


def _scramble(values: Bits) -> Bits:
    for _ in range(2):
        values = values * np.uint64(MULTIPLIER)
        values ^= values >> np.uint64(29)
    return values

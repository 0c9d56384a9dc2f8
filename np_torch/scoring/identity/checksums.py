"""A tensor's checksum, to which the shards of a distributed tensor add up. It is part of the stored format.

Each value's bits are multiplied by a factor for its row and one for its column, and summed modulo 2⁶⁴.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

CHUNK = 2**20  # values that are copied to the host at a time

Bits = NDArray[np.uint64]


@dataclass(frozen=True)
class Checksum:
    shape: tuple[int, ...]
    sums: tuple[int, ...]
    """One for each cast."""
    shard: tuple[int, ...] | None = None
    """The offsets and sizes of the part that was summed, if it is not the whole."""

    @property
    def word(self) -> str:
        """Four hexadecimal digits for the shape, then eight for each cast."""
        sums = _scramble(np.array(self.sums, dtype=np.uint64)).tolist()
        return f"{zlib.crc32(repr(list(self.shape)).encode()) & 0xFFFF:04x}" + "".join(f"{x >> 32:08x}" for x in sums)


def local_part(tensor: Tensor) -> Tensor:
    """Return what this process holds of a tensor that may be a DTensor."""
    return getattr(tensor, "_local_tensor", tensor)


def checksum(tensor: Tensor, casts: Sequence[torch.dtype]) -> Checksum:
    """Sum what this process holds of `tensor`, with floats rounded to each of `casts`."""
    shape, offsets, shard = tuple(tensor.shape), None, None
    if local_part(tensor) is not tensor:
        (chunk,) = tensor.__create_chunk_list__()  # type: ignore[attr-defined]
        offsets, shard = tuple(chunk.offsets), (*chunk.offsets, *chunk.sizes)
    values = local_part(tensor).detach()
    if values.is_quantized:
        values = values.dequantize()
    elif values.layout != torch.strided:
        values = values.to_sparse().coalesce().values()
    values = torch.view_as_real(values) if values.is_complex() else values if values.ndim else values[None]
    sums = np.zeros(len(casts), dtype=np.uint64)
    if values.numel():
        first_row, columns = 0, np.arange(values[0].numel())
        if offsets:
            places = np.ix_(*(np.arange(size) + at for size, at in zip(values.shape[1:], offsets[1:], strict=True)))
            first_row, columns = offsets[0], np.ravel(np.ravel_multi_index(places, shape[1:])) if places else columns
        matrix, factors, step = values.reshape(len(values), -1), _factors(columns, 1), max(1, CHUNK // len(columns))
        for start in range(0, len(matrix), step):
            rows = matrix[start : start + step].cpu()
            row_sums = np.stack([_bits(rows, cast) @ factors for cast in casts])
            sums += row_sums @ _factors(first_row + start + np.arange(len(rows)), 0)
    return Checksum(shape, tuple(sums.tolist()), shard)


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
        values = values * np.uint64(0x9E3779B97F4A7C15)
        values ^= values >> np.uint64(29)
    return values

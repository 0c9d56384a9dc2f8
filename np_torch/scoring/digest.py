"""Hashes of content, to notice that data or weights have changed."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Deep enough for any batch, and a stop for objects that refer to themselves.
MAX_DEPTH = 8


def digest(value: Any) -> str:
    """Hash nested tensors, arrays, images, text and numbers. Equal content gives equal text in every process."""
    hasher = hashlib.sha1(usedforsecurity=False)
    _feed(hasher, value, MAX_DEPTH)
    return hasher.hexdigest()


def _feed(hasher: Any, value: Any, depth: int) -> None:
    if isinstance(value, Tensor):
        _feed_tensor(hasher, value)
    elif value is None or isinstance(value, str | bytes | int | float | np.generic):
        hasher.update(repr(value.item() if isinstance(value, np.generic) else value).encode())
    elif depth == 0:
        return
    elif hasattr(value, "__array_interface__"):
        array = np.ascontiguousarray(value)
        if array.dtype.kind in "biuf":
            hasher.update(array.reshape(-1).view(np.uint8))
        else:
            _feed(hasher, array.tolist(), depth - 1)
    elif isinstance(value, Mapping):
        _feed(hasher, sorted(value.items(), key=lambda item: str(item[0])), depth - 1)
    elif isinstance(value, tuple | list):
        for part in value:
            _feed(hasher, part, depth - 1)
    else:
        _feed(hasher, getattr(value, "__dict__", None), depth - 1)


def _feed_tensor(hasher: Any, tensor: Tensor) -> None:
    if torch.nn.parameter.is_lazy(tensor):
        return
    tensor = tensor.detach().cpu()
    if tensor.is_nested:
        tensor = torch.nested.to_padded_tensor(tensor, 0.0)
    elif tensor.is_quantized:
        tensor = tensor.dequantize()
    elif tensor.layout != torch.strided:
        sparse = tensor.to_sparse().coalesce()
        _feed_tensor(hasher, sparse.indices())
        tensor = sparse.values()
    flat = tensor.reshape(-1)
    if flat.stride() != (1,):
        flat = flat.clone(memory_format=torch.contiguous_format)
    hasher.update(flat.view(torch.uint8).numpy())

"""How batches and rows reach the networks of an `NPClassifier`."""

import math
from collections.abc import Iterable, Sequence, Sized
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import IterableDataset

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.scoring.evaluation import device_of
from np_torch.training.internals import prepare_batch

SAMPLE_ROWS = 200_000
SEQUENCES = (list, tuple)  # older compilers cannot trace a union

_AUTOCAST = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_WEIGHTS = {"bf16-true": torch.bfloat16, "16-true": torch.float16}


def member_batches(batch: Any, members: int) -> Sequence[Any]:
    """Return a batch for each member: its own where the callback gave it a loader, else the shared one."""
    apart = isinstance(batch, list) and len(batch) == members and all(isinstance(own, SEQUENCES) for own in batch)
    return batch if apart else [batch] * members


def split_batch(batch: Any) -> tuple[Any, Tensor]:
    """Return a batch's inputs and its `(N,)` labels."""
    if not (isinstance(batch, SEQUENCES) and len(batch) >= 2 and isinstance(batch[1], Tensor)):
        raise TypeError(
            f"NPClassifier needs batches of (inputs, labels); got a {type(batch).__name__} without labels in second "
            "place. Change the dataset, or use NPCallback with a LightningModule of your own."
        )
    inputs, labels = batch[:2]
    if labels.ndim == 0 or labels.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"Labels must have shape (N,) or (N, 1); got {tuple(labels.shape)}. For one-hot labels, take the argmax."
        )
    return inputs, labels.reshape(-1)


def sample_inputs(module: LightningModule, loader: Iterable[Any]) -> Tensor:
    """Return up to `SAMPLE_ROWS` rows of inputs: evenly spaced over a dataset, or the first of a stream."""
    dataset = getattr(loader, "dataset", None)
    finite = isinstance(dataset, Sized) and not isinstance(dataset, IterableDataset)
    stride = max(1, math.ceil(len(dataset) / SAMPLE_ROWS)) if finite else 1  # type: ignore[arg-type]
    parts, seen = [], 0
    for batch in loader:
        rounds_codes = module.trainer.precision in _WEIGHTS
        inputs, _ = split_batch(batch if rounds_codes else prepare_batch(module.trainer, module, batch))
        parts.append(inputs[-seen % stride :: stride].to("cpu", copy=True))
        seen += len(inputs)
        if seen >= stride * SAMPLE_ROWS:
            break
    return torch.cat(parts)


def as_inputs(x: Any, network: nn.Module) -> Any:
    """Give an array or tensor the network's device and, if it holds floats, its dtype."""
    if isinstance(x, np.ndarray):
        x = torch.tensor(np.ascontiguousarray(x))
    if not isinstance(x, Tensor):
        return x
    return x.to(device_of(network), _weight_dtype(network) if x.is_floating_point() else x.dtype)


def calibrated_precision(head: Head[Any], network: nn.Module) -> AbstractContextManager[Any]:
    """Return the context that the held-out rows were scored in. Across the 16-bit border the threshold is void."""
    precision = head.trainer_precision
    if precision is None:
        return nullcontext()
    dtype = _weight_dtype(network)
    needed = _WEIGHTS.get(precision, torch.float32 if dtype in _WEIGHTS.values() else dtype)
    if dtype != needed:
        raise UnsafeSetupError(
            f"The threshold was calibrated in precision {precision}, and the weights are now {dtype}. "
            f"Load the checkpoint and call .to({needed}), or calibrate again with collect_scores."
        )
    return torch.autocast(device_of(network).type, _AUTOCAST[precision]) if precision in _AUTOCAST else nullcontext()


def _weight_dtype(network: nn.Module) -> torch.dtype:
    return next((weight.dtype for weight in network.parameters() if weight.is_floating_point()), torch.float32)

"""Notice when a threshold has outlived its weights."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from np_torch.modules.base import Head
from np_torch.scoring.digest import digest
from np_torch.training.callback.scoring_pass import weights_digest

GLIMPSE = 64  # values of each tensor


class Seal:
    """Ties one certificate to one set of weights. A head that was loaded or calibrated since is not its concern."""

    def __init__(self, head: Head[Any], weights: str, module: nn.Module | None = None) -> None:
        self.certificate, self.weights, self._module = head.certificate, weights, module
        if module is not None:
            self._dtypes, self._glimpse = _dtypes(module), _glimpse(module)

    def is_broken_by(self, head: Head[Any], module: nn.Module) -> bool:
        """Compare all weights and buffers of `module`."""
        return self._covers(head) and weights_digest(module) != self.weights

    def is_visibly_broken(self, head: Head[Any]) -> bool:
        """Check the sealed module by a glimpse, and in full only if that has changed. A cast breaks nothing."""
        module = self._module
        if module is None or not self._covers(head) or _dtypes(module) != self._dtypes:
            return False
        glimpse = _glimpse(module)
        if glimpse != self._glimpse and self.is_broken_by(head, module):
            return True
        self._glimpse = glimpse
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_module": None}

    def _covers(self, head: Head[Any]) -> bool:
        return head.is_calibrated and bool(head.certificate == self.certificate)


def _tensors(module: nn.Module) -> list[Tensor]:
    tensors = chain(module.parameters(), module.buffers())
    return [each for each in tensors if not torch.nn.parameter.is_lazy(each) and each.layout == torch.strided]


def _dtypes(module: nn.Module) -> set[torch.dtype]:
    return {each.dtype for each in _tensors(module)}


def _glimpse(module: nn.Module) -> str:
    """Hash torch's count of writes to each tensor, and a few values, since fused optimizers and `.data` evade it."""
    tensors = _tensors(module)
    writes = [0 if each.is_inference() else each._version for each in tensors]
    return digest([writes, [each.detach().flatten()[:: each.numel() // GLIMPSE + 1] for each in tensors]])

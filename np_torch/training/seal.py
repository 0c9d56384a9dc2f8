"""Notice when a threshold has outlived its weights."""

from typing import Any

import torch
from torch import nn

from np_torch.modules.base import Head
from np_torch.training.digest import digest
from np_torch.training.scoring import weights_digest


class Seal:
    """Ties one certificate to one set of weights. A head that was loaded or calibrated since is not its concern."""

    def __init__(self, head: Head[Any], weights: str, module: nn.Module | None = None) -> None:
        self.certificate, self.weights, self._module = head.certificate, weights, module
        if module is not None:
            self._writes, self._parameters = _count_writes(module), digest(list(module.parameters()))

    def is_broken_by(self, head: Head[Any], module: nn.Module) -> bool:
        """Compare all weights and buffers of `module`."""
        return self._covers(head) and weights_digest(module) != self.weights

    def is_visibly_broken(self, head: Head[Any]) -> bool:
        """Check the sealed module's parameters, at almost no cost while nothing has written to them."""
        if self._module is None or not self._covers(head) or (writes := _count_writes(self._module)) == self._writes:
            return False
        if digest(list(self._module.parameters())) != self._parameters:
            return True
        self._writes = writes
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_module": None}

    def _covers(self, head: Head[Any]) -> bool:
        return head.is_calibrated and bool(head.certificate == self.certificate)


def _count_writes(module: nn.Module) -> list[tuple[int, int]]:
    parameters = (each for each in module.parameters() if not torch.nn.parameter.is_lazy(each))
    return [(id(each), 0 if each.is_inference() else each._version) for each in parameters]

"""Send the result of a `ddp_spawn` fit to the parent process, to which Lightning returns no callback state."""

import os
import tempfile
from typing import Any

import torch

from np_torch.internals import lightning_api


class SpawnResult:
    """Carries a calibration's `record`. Unpickling it in the parent hands that to the parent's callback."""

    def __init__(self, record: dict[str, Any]) -> None:
        # Through a file: the parent reads the launcher's pipe only after the child ends, so a large message would hang.
        descriptor, self.path = tempfile.mkstemp(prefix="np_torch-")
        with os.fdopen(descriptor, "wb") as file:
            torch.save(record, file)

    def __deepcopy__(self, memo: Any) -> "SpawnResult":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (self.path,)


def _deliver(path: str) -> None:
    record = torch.load(path, weights_only=True)
    os.remove(path)
    trainer = lightning_api.launching_trainer()
    if trainer is None:
        return
    if not lightning_api.np_callbacks(trainer):
        lightning_api.attach_model_callbacks(trainer)
    for callback in lightning_api.np_callbacks(trainer):
        callback._attachment.receive(trainer, record)

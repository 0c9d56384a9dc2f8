"""The state of one `fit`: which rows are held out, and whether the Trainer respects that."""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.scoring.digest import digest
from np_torch.scoring.evaluation import kept_random_state
from np_torch.training import internals
from np_torch.training.callback.calibrator import Calibrator
from np_torch.training.callback.refusals import check_processes_agree
from np_torch.training.rows.calibration_rows import CalibrationRows, GivenRows, StoredSplit
from np_torch.training.rows.held_out import HeldOutRows

# Weights remember the split they were trained under, so that a new callback continues it.
SPLIT_ATTRIBUTE = "_np_torch_split"


class Fit:
    """Filters lazily: the data exists only after the module's `setup`, and a resumed split only after loading."""

    def __init__(self, calibrator: Calibrator) -> None:
        self.calibrator = calibrator
        self.trainer: Trainer = calibrator.trainer
        self.module: LightningModule = calibrator.module
        self._rows: CalibrationRows | None = None
        self._validation: Any = None

    @property
    def rows(self) -> CalibrationRows:
        if self._rows is None:
            with kept_random_state():
                internals.request_train_loaders(self.trainer)
        if self._rows is None:
            raise _not_intercepted()
        return self._rows

    def filter_training(self, loaders: Any) -> Any:
        with kept_random_state():
            rows = self._rows or self._open_rows()
            filtered = rows.for_training(loaders)
        self._rows = rows
        self.check_validation(self._validation)
        return filtered

    def check_validation(self, loaders: Any) -> Any:
        self._validation = loaders
        if self._rows is not None and loaders is not None and self.trainer.enable_validation:
            self._rows.check_apart_from(loaders, "validation")
        return loaders

    def start(self) -> None:
        """Check that the loaders in use are the right ones."""
        if self._rows is None:
            raise _not_intercepted()
        self._rows.check_in_use(self.trainer.train_dataloader)
        if self._validation is None and self.trainer.enable_validation:
            with kept_random_state():
                internals.request_validation_loaders(self.trainer)

    def commit(self) -> None:
        """Make the last checks before the first training step, and tie the weights to the split from then on."""
        calibrator, rows = self.calibrator, self.rows
        if calibrator.rows is not rows:
            check_processes_agree(self.trainer, digest(vars(rows.split)))
            calibrator.accept(rows)
            setattr(self.module, SPLIT_ATTRIBUTE, rows.split)

    def reopen(self, unless: StoredSplit | None = None) -> None:
        """Drop a split that was drawn too early, as when the module's `setup` reads `estimated_stepping_batches`."""
        if self._rows is not None and not self._rows.split.same_as(unless):
            self._rows = None
            internals.forget_train_loaders(self.trainer)

    def finish(self) -> Head[Any]:
        """Return, in every process, the head of the live weights. All processes must call it."""
        calibrator, strategy = self.calibrator, self.trainer.strategy
        self.commit()  # in case no training step ran, as when a finished run is resumed
        if self.trainer.world_size == 1:
            return calibrator.calibrate()
        message = None
        if self.trainer.is_global_zero:
            buffers = {name: buffer.cpu() for name, buffer in self.module.named_buffers()}
            message = calibrator.record(calibrator.calibrate()), buffers
        record, buffers = strategy.broadcast(message)  # type: ignore[misc]
        # BatchNorm statistics drift apart in the last step, and the threshold belongs to those of rank 0.
        with torch.no_grad():
            for name, buffer in self.module.named_buffers():
                if name in buffers and buffer.shape == buffers[name].shape:
                    buffer.copy_(buffers[name])
        return type(calibrator.template).from_record(record, "the result of rank 0")

    def _open_rows(self) -> CalibrationRows:
        calibrator = self.calibrator
        kind = HeldOutRows if calibrator.options.calibration_loader is None else GivenRows
        return kind(calibrator.options, self.trainer, calibrator.template, calibrator.split)


def _not_intercepted() -> Exception:
    return UnsafeSetupError(
        "The train loader did not pass through NPCallback, so held-out rows would be trained on. "
        "Install a Lightning version that np_torch supports, and give the callback to the Trainer before fit."
    )

"""One progress bar for a whole fit, on standard error."""

import math
import sys
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm


def progress_bar(description: str, unit: str, **options: Any) -> Any:
    # A log file keeps every redraw.
    return tqdm(desc=description, unit=unit, mininterval=0.1 if sys.stderr.isatty() else 10, **options)


class FitProgress(ProgressBar):
    def __init__(self, title: str) -> None:
        super().__init__()
        self.title, self.enabled = title, True
        self.bar: Any = None

    def enable(self) -> None:
        self.enabled = True

    def disable(self) -> None:
        self.enabled = False

    def print(self, *args: Any, **kwargs: Any) -> None:
        with tqdm.external_write_mode():
            print(*args, **kwargs)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        known = total if 0 < total < math.inf else None
        self.bar = progress_bar(self.title, "step", total=known, initial=trainer.global_step, disable=not self.enabled)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self.bar.update(trainer.global_step - self.bar.n):
            self._show_metrics(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._show_metrics(trainer)
        self._close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _show_metrics(self, trainer: Trainer) -> None:
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)

    def _close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None

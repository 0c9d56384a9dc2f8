"""How much sooner two processes calibrate a CNN than one. Each has one thread."""

import logging
import tempfile
import time
import warnings
from typing import Any

import lightning as L
import torch
from torch.utils.data import DataLoader

from benchmarks.callback_cost import QUIET, Images, small_cnn
from benchmarks.timing import report
from np_torch import NPCallback

ROWS, SAVES, TURNS = 20_000, 5, 3


class TimedSaves(L.Callback):
    """Saves new weights after each step, and logs the least time that took."""

    def __init__(self, folder: str) -> None:
        self.folder, self.best = folder, float("inf")

    def on_train_batch_end(self, trainer: L.Trainer, module: L.LightningModule, *_: Any) -> None:
        torch.set_num_threads(1)
        trainer.strategy.barrier()
        start = time.perf_counter()
        trainer.save_checkpoint(f"{self.folder}/model.ckpt")
        self.best = min(self.best, time.perf_counter() - start)
        module.log("seconds", self.best)


def seconds(processes: int, data: Images) -> float:
    with tempfile.TemporaryDirectory() as folder:
        trainer = L.Trainer(
            max_steps=SAVES,
            callbacks=[NPCallback(verbose=False), TimedSaves(folder)],
            strategy="ddp_fork" if processes > 1 else "auto",
            devices=processes,
            enable_checkpointing=False,
            **QUIET,
        )
        trainer.fit(small_cnn(), DataLoader(data, 64))
    return float(trainer.callback_metrics["seconds"])


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    data = Images(torch.randn(ROWS, 1, 28, 28), torch.arange(ROWS) % 2)
    two, one = map(min, zip(*[(seconds(2, data), seconds(1, data)) for _ in range(TURNS)], strict=True))
    report(f"a save that calibrates: two processes / one ({one:.2f} s)", two / one, at_most=0.65)


if __name__ == "__main__":
    main()

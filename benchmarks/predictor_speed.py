"""What NPPredictor's checks and decision add to a forward pass."""

import logging
import tempfile
import warnings
from collections.abc import Callable

import lightning as L
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.callback_cost import QUIET, small_cnn
from benchmarks.timing import best_times, report
from np_torch import NPCallback, NPPredictor

CALLS = 20


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    images, labels = torch.randn(640, 1, 28, 28), torch.arange(640) % 2
    trainer = L.Trainer(max_epochs=1, callbacks=[NPCallback(verbose=False)], enable_checkpointing=False, **QUIET)
    trainer.fit(small_cnn(), DataLoader(TensorDataset(images, labels), 64))
    with tempfile.TemporaryDirectory() as folder:
        trainer.save_checkpoint(f"{folder}/model.ckpt")
        predictor = NPPredictor.from_checkpoint(f"{folder}/model.ckpt", small_cnn())

    @torch.no_grad()
    def run(module: Callable[[torch.Tensor], object], rows: int) -> None:
        for _ in range(CALLS):
            module(images[:rows])

    ours, bare = best_times(lambda: run(predictor, 64), lambda: run(predictor.model, 64), repeats=40)
    report("NPPredictor / the bare CNN, at batch 64", ours / bare, at_most=1.1)
    ours, bare = best_times(lambda: run(predictor, 1), lambda: run(predictor.model, 1), repeats=40)
    print(f"its own time for each call: {1e6 * (ours - bare) / CALLS:.0f} microseconds")


if __name__ == "__main__":
    main()

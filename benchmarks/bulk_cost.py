"""What labelling and writing add to a `trainer.predict` of a small CNN that keeps nothing."""

import logging
import tempfile
import warnings
from typing import Any

import lightning as L
import torch
from torch.utils.data import DataLoader

from benchmarks.callback_cost import QUIET, Classifier, Images, small_cnn
from benchmarks.timing import best_times, report
from np_torch import NPCallback, NPPredictionWriter, NPPredictor

ROWS = 10_000


class Predicting(Classifier):
    def predict_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return self(batch[0])


def prepare(rows: int) -> tuple[Predicting, NPCallback, DataLoader]:
    """Return a calibrated CNN, its callback and so many rows to label."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    images, labels = torch.randn(rows, 1, 28, 28), torch.arange(rows) % 2
    model, callback = Predicting(*small_cnn().layers), NPCallback(verbose=False)
    trainer = L.Trainer(max_epochs=1, callbacks=[callback], enable_checkpointing=False, **QUIET)
    trainer.fit(model, DataLoader(Images(images[:640], labels[:640]), 64))
    return model, callback, DataLoader(Images(images, labels), 64)


def main() -> None:
    model, callback, loader = prepare(ROWS)
    shipped = NPPredictor(model, callback.head).to_lightning()

    def predict(module: L.LightningModule, *callbacks: Any) -> None:
        L.Trainer(callbacks=list(callbacks), **QUIET).predict(module, loader, return_predictions=False)

    with tempfile.TemporaryDirectory() as folder:
        writer = NPPredictionWriter(folder, overwrite=True)
        bare, ours, beside = best_times(
            lambda: predict(model), lambda: predict(shipped, writer), lambda: predict(model, callback, writer)
        )
    report(f"to_lightning and the writer / a bare predict ({bare:.2f} s)", ours / bare, at_most=1.15)
    # The module's own predict_step runs too, so each batch is scored twice.
    report("the module, NPCallback and the writer / a bare predict", beside / bare, at_most=2.3)


if __name__ == "__main__":
    main()

"""What NPCallback adds to a fit, and how its split grows with the rows."""

import logging
import tempfile
import time
import tracemalloc
import warnings

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from benchmarks.timing import best_times, report
from np_torch import NPCallback

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


class Classifier(L.LightningModule):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


class Images(Dataset):
    """Read row by row, as image data sets are. A TensorDataset would flatter the callback, which batches those."""

    def __init__(self, images: Tensor, targets: Tensor) -> None:
        self.images, self.targets = images, targets

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, row: int) -> tuple[Tensor, Tensor]:
        return self.images[row], self.targets[row]


def small_cnn() -> Classifier:
    blocks = [
        layer
        for inputs, outputs in [(1, 16), (16, 32)]
        for layer in (nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2))
    ]
    return Classifier(*blocks, nn.Flatten(), nn.Linear(32 * 7 * 7, 2))


def fit_cnn(data: Dataset, *callbacks: L.Callback) -> None:
    model = small_cnn()
    with tempfile.TemporaryDirectory() as folder:  # the default ModelCheckpoint saves after each epoch
        trainer = L.Trainer(max_epochs=3, callbacks=list(callbacks), default_root_dir=folder, **QUIET)
        trainer.fit(model, DataLoader(data, 64, shuffle=True))


def fit_cost(rows: int = 10_000) -> None:
    images, labels = torch.randn(rows, 1, 28, 28), torch.arange(rows) % 2
    callback = NPCallback(verbose=False)
    fit_cnn(Images(images, labels), callback)
    kept = ~torch.isin(torch.arange(rows), callback.holdout_indices)
    everything, training = Images(images, labels), Images(images[kept], labels[kept])
    ours, plain = best_times(
        lambda: fit_cnn(everything, NPCallback(verbose=False)), lambda: fit_cnn(training), repeats=5
    )
    report(f"CNN fit with NPCallback / plain fit on the same {len(training)} rows", ours / plain, at_most=1.15)


def split_cost(rows: int) -> tuple[float, float]:
    """Return the seconds and the peak NumPy megabytes of a fit of one step, split and calibration included."""
    loader = DataLoader(TensorDataset(torch.randn(rows, 1), torch.arange(rows) % 2), 4096)
    trainer = L.Trainer(max_steps=1, callbacks=[NPCallback(verbose=False)], enable_checkpointing=False, **QUIET)
    tracemalloc.start()
    start = time.perf_counter()
    trainer.fit(Classifier(nn.Linear(1, 2)), loader)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    fit_cost()
    (small_time, small_peak), (time_taken, peak) = split_cost(10**6), split_cost(10**7)
    print(f"split of 10^7 rows: {time_taken:.1f} s, {peak:.0f} MB at the peak")
    report("split of 10^7 rows / 10^6 rows, time", time_taken / small_time)
    report("split of 10^7 rows / 10^6 rows, memory", peak / small_peak, at_most=11)


if __name__ == "__main__":
    main()

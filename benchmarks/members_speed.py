"""Eleven members in one fit, against eleven separate fits. Data loading, the splits and calibration are included."""

from functools import partial

import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.power_models import BATCH_SIZE, quiet_trainer
from benchmarks.timing import best_times, report
from np_torch import NPCallback, NPClassifier, TabularNetwork

MEMBERS = 11
EPOCHS = 10
# Those of the MAGIC telescope, breast cancer and Spambase tables.
COLUMNS = (10, 30, 57)
ROWS = 3_000


def fit(rows: TensorDataset, members: int, seed: int) -> None:
    model = NPClassifier(partial(TabularNetwork, in_features=rows.tensors[0].shape[1]), members=members)
    quiet_trainer(EPOCHS, NPCallback(seed=seed, verbose=False)).fit(model, DataLoader(rows, BATCH_SIZE, shuffle=True))


def fit_apart(rows: TensorDataset) -> None:
    for seed in range(MEMBERS):
        fit(rows, 1, seed)


def main() -> None:
    torch.manual_seed(0)
    for columns in COLUMNS:
        labels = torch.arange(ROWS) % 2
        rows = TensorDataset(torch.randn(ROWS, columns) + 0.3 * labels[:, None], labels)
        apart, together = best_times(partial(fit_apart, rows), partial(fit, rows, MEMBERS, 0), repeats=2)
        report(
            f"{MEMBERS} separate fits / one fit of {MEMBERS} members, {columns} columns", apart / together, at_least=3
        )


if __name__ == "__main__":
    main()

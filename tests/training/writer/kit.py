"""A predictor whose score is a row's own value, so that a row at the wrong position shows."""

import json
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info

from np_torch import NPHead, NPPredictionWriter, NPPredictor
from tests.training.kit import make_trainer

ROWS = 31
VALUES = 84.5 + torch.randperm(ROWS, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(VALUES, 1000 + torch.arange(ROWS))
THRESHOLD = 99  # of the scores 1 to 100, at α = δ = 0.05


class Function(nn.Module):
    """As around ONNX Runtime: no tensors of its own, and arrays out."""

    def __init__(self, fails_at=None):
        super().__init__()
        self.fails_at = fails_at

    def forward(self, x):
        if self.fails_at is not None and self.fails_at in x:
            raise OSError("on fire")
        return x.numpy()


class Stream(IterableDataset):
    def __init__(self, rows=range(ROWS), by_worker=False):
        self.rows, self.by_worker = list(rows), by_worker

    def __iter__(self):
        worker = get_worker_info()
        return (DATA[row] for row in (self.rows[worker.id :: worker.num_workers] if self.by_worker else self.rows))


def make_predictor(model=None, alpha=0.05):
    return NPPredictor(model or Function(), NPHead(alpha).calibrate(range(1, 101)))


def write(loader=None, folder="out", module=None, callbacks=(), trainer=None, **options):
    writer = NPPredictionWriter(folder, **options)
    module = make_predictor().to_lightning() if module is None else module
    loader = DataLoader(DATA, 4) if loader is None else loader
    return make_trainer(writer, *callbacks, **trainer or {}).predict(module, loader)


def noted(notes):
    """Return `columns` that give each row of DATA its entry of `notes`."""
    return {"note": lambda batch: [notes[row] for row in batch[1] - 1000]}


def read(folder="out"):
    assert Path(folder, "_SUCCESS").exists()
    return pd.read_parquet(folder).sort_values("row", kind="stable", ignore_index=True)


def visible(folder="out"):
    return sorted(path.name for path in Path(folder).iterdir() if not path.name.startswith("."))


def contents(folder="out"):
    return {name: Path(folder, name).read_bytes() for name in visible(folder)}


def certificates(folder="out"):
    return [json.loads(pq.read_metadata(part).metadata[b"np_torch.certificate"]) for part in Path(folder).glob("part*")]


def assert_rows(table, rows=range(ROWS)):
    expected = VALUES[list(rows)]
    assert table["row"].tolist() == list(rows)
    assert table["score"].tolist() == expected.tolist()
    assert table["label"].tolist() == (expected > THRESHOLD).tolist()

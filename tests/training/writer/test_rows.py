"""Every row once, at its position, whatever the loader."""

import tracemalloc

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
    default_collate,
)
from torchdata.stateful_dataloader import StatefulDataLoader

from np_torch import NPPredictionWriter, UnsafeSetupError
from np_torch.training.writer import output
from tests.training.kit import make_trainer
from tests.training.writer.kit import DATA, ROWS, VALUES, Stream, assert_rows, make_predictor, read, visible, write

pytestmark = pytest.mark.filterwarnings("error:The stream's", "ignore:This DataLoader will create")


class TooShort(Stream):
    def __len__(self):
        return 5


class OwnOrder(DataLoader):
    def __iter__(self):
        return iter(VALUES.flip(0).split(4))


WHOLE = {
    "shuffled": lambda: DataLoader(DATA, 4, shuffle=True, drop_last=True),
    "workers": lambda: DataLoader(DATA, 4, num_workers=2, persistent_workers=True, in_order=False),
    "weighted": lambda: DataLoader(DATA, 4, sampler=WeightedRandomSampler(VALUES, ROWS)),
    "repeats": lambda: DataLoader(DATA, 4, sampler=[5, 5, *range(ROWS), 0], drop_last=True),
    "buckets": lambda: DataLoader(DATA, batch_sampler=[[30, 2], [], list(range(30))]),
    "read at once": lambda: DataLoader(DATA, None, sampler=BatchSampler(RandomSampler(DATA), 4, True)),
    "items are batches": lambda: DataLoader(list(VALUES.split(7)), None, shuffle=True),
    "own collate_fn": lambda: DataLoader(DATA, 4, collate_fn=lambda rows: default_collate(rows)[0]),
    "stateful": lambda: StatefulDataLoader(DATA, 4, shuffle=True),
    "stream": lambda: DataLoader(Stream(), 4),
    "stream with a wrong length": lambda: DataLoader(TooShort(), 4),
    "generator": lambda: (batch for batch in VALUES.split(4)),
}


@pytest.mark.filterwarnings("ignore:Length of IterableDataset")
@pytest.mark.parametrize("name", WHOLE)
def test_every_row_once(name):
    write(WHOLE[name]())
    assert_rows(read())


@pytest.mark.parametrize(
    ("sampler", "rows"),
    [(SubsetRandomSampler([9, 3, 20]), [3, 9, 20]), (DistributedSampler(DATA, 4, 1, shuffle=False), range(1, ROWS, 4))],
)
def test_a_sampler_that_names_some_rows(sampler, rows):
    write(DataLoader(DATA, 2, sampler=sampler))
    assert_rows(read(), rows)


@pytest.mark.parametrize("combine", [list, lambda loaders: CombinedLoader(loaders, "sequential")])
def test_several_loaders(combine):
    write(combine([DataLoader(DATA, 4), DataLoader([], 4), (each for each in VALUES.split(5)), DataLoader(DATA, 9)]))
    table = read()
    assert set(table["loader"]) == {0, 2, 3}
    for _, own in table.groupby("loader"):
        assert_rows(own)


def test_a_stream_with_workers():
    with pytest.raises(UnsafeSetupError, match="workers each read the same rows"):
        write(DataLoader(Stream(), 4, num_workers=2))
    sharded = DataLoader(Stream(by_worker=True), 4, num_workers=2)
    with pytest.warns(UserWarning, match="pass identifiers"):
        write(sharded)
    write(sharded, columns={"id": 1}, overwrite=True)
    table = read()
    assert table["row"].tolist() == list(range(ROWS))
    assert_rows(table.assign(row=table["id"] - 1000).sort_values("row"))


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (DataLoader(VALUES, 4, collate_fn=lambda rows: torch.stack(sorted(rows))), "reorders or drops"),
        (DataLoader(VALUES, 4, collate_fn=lambda rows: torch.stack(rows[:3])), "4 values for the column 'row', and 3"),
        (DataLoader({"a": 1.0}, sampler=["a"]), "no positions"),
        (DataLoader(list(VALUES.split(4)), None, sampler=[2, 1]), "nothing says which rows"),
        (OwnOrder(DATA, 4), "does not follow its sampler"),
    ],
)
def test_unknown_positions_are_refused(loader, message):
    with pytest.raises(ValueError, match=message):
        write(loader)
    assert visible() == []


def test_identifiers_keep_their_values(monkeypatch):
    monkeypatch.setattr(output, "GROUP_SCORES", 10)
    rows = [
        {"x": x, "name": f"é{place}", "id": 2**60 + place, "box": np.full((2, 1), place)}
        for place, x in enumerate(VALUES)
    ]

    class Spoiling(L.Callback):
        def on_predict_batch_end(self, trainer, module, labels, batch, batch_idx):
            batch["id"].zero_(), batch["x"].zero_(), labels.zero_()

    trainer = make_trainer(Spoiling(), NPPredictionWriter("out", columns=["name", "id", "box"]))
    trainer.predict(make_predictor().to_lightning(), DataLoader(rows, 4, shuffle=True))
    table = read()
    assert_rows(table)
    assert table["name"].tolist() == [row["name"] for row in rows]
    assert table["id"].tolist() == [row["id"] for row in rows]
    assert [np.stack(box).tolist() for box in table["box"]] == [row["box"].tolist() for row in rows]
    write(columns={"twice": lambda batch: 2 * batch[1].numpy()}, overwrite=True)
    assert read()["twice"].tolist() == list(range(2000, 2000 + 2 * ROWS, 2))


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (2, "'id' cannot be read from a batch by 2"),
        ("id", "cannot be read"),
        (lambda batch: "name", "each row needs its own"),
        (lambda batch: [1], "1 values for the column 'id'"),
        (lambda batch: [object()] * len(batch[0]), "'id' needs one type"),
    ],
)
def test_bad_identifiers(key, message):
    with pytest.raises(ValueError, match=message):
        write(columns={"id": key})
    assert visible() == []


def test_memory_stays_flat(monkeypatch):
    monkeypatch.setattr(output, "GROUP_SCORES", 2000)

    class Counting:
        def __init__(self, rows):
            self.rows = rows

        def __len__(self):
            return self.rows

        def __getitems__(self, rows):
            return rows

    def peak(rows):
        tracemalloc.start()
        write(DataLoader(Counting(rows), 1000, collate_fn=torch.tensor), overwrite=True)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(200_000) - peak(20_000) < 4 * 180_000  # a list of positions takes 36 bytes a row
    assert read()["score"].tolist() == list(range(20_000))


def test_the_trainer_and_loader_are_left_as_they_were():
    writer, loader = NPPredictionWriter("out"), DataLoader(DATA, 4, sampler=[7, 7, 1])
    trainer, module = make_trainer(writer), make_predictor().to_lightning()
    trainer.predict(module, loader)
    assert trainer.predict_dataloaders.dataset is DATA
    trainer.callbacks.remove(writer)
    assert torch.cat(trainer.predict(module, loader)).tolist() == (VALUES[[7, 7, 1]] > 99).tolist()

"""One of two nodes on loopback. It runs every case, and notes each error. test_nodes.py starts it."""

import json
import os
import time
import warnings
from datetime import timedelta
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.distributed_c10d import _set_pg_timeout
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Subset, SubsetRandomSampler

from np_torch import NPCallback, NPPredictor
from tests.training.kit import Net, ValidatedNet, make_data, make_loader
from tests.training.writer.kit import DATA, ROWS, Stream, make_predictor, noted, write

NEW, NEW_Y = make_data(97, seed=1)


class Noisy(Dataset):
    def __len__(self):
        return ROWS

    def __getitem__(self, row):
        return DATA[row][0], torch.rand(())


class Sharded(Net):
    def configure_model(self):
        pass


class Dying(L.Callback):
    def on_predict_batch_end(self, trainer, module, labels, batch, batch_idx):
        if trainer.global_rank == 1 and batch_idx == 2:
            os._exit(9)


class Late(L.Callback):
    """The second process ends after the Trainer's process group would have stopped waiting for it."""

    def on_predict_end(self, trainer, module):
        _set_pg_timeout(timedelta(milliseconds=1))
        time.sleep(0.5 * trainer.global_rank)

    def teardown(self, trainer, module, stage):
        _set_pg_timeout(timedelta(minutes=30))


def cases(rank):
    def stream(rows, size=2):
        return DataLoader(Stream(rows), size)

    def own(network, rows):
        return {"loader": make_loader(NEW[:rows], NEW_Y[:rows]), "module": network, "callbacks": [NPCallback()]}

    def loaded():
        model = ValidatedNet(head=predictor.head.blank())
        model.load_state_dict(predictor.model.state_dict(), strict=False)
        model.head.copy_from(predictor.head)
        return model

    predictor, everything = NPPredictor.from_checkpoint("model.ckpt", Net), list(range(ROWS))
    return {
        "plain": {},
        "late": {"callbacks": [Late()]},
        "shuffled": {"loader": DataLoader(DATA, 4, shuffle=True)},
        "padded": {"loader": DataLoader(DATA, 4, sampler=DistributedSampler(DATA, 2, rank))},
        "dropping": {"loader": DataLoader(DATA, 4, sampler=DistributedSampler(DATA, 2, rank, drop_last=True))},
        "undistributed": {"trainer": {"use_distributed_sampler": False}},
        "overlapping": {"loader": DataLoader(DATA, 4, sampler=[everything[:20], everything[12:]][rank])},
        "own order": {"loader": DataLoader(DATA, 4, sampler=SubsetRandomSampler(everything))},
        "random rows": {"loader": DataLoader(Noisy(), 4)},
        "common stream": {"loader": stream(everything)},
        "sharded stream": {"loader": stream(everything[rank::2])},
        "one row": {"loader": DataLoader(Subset(DATA, [0]))},
        "no rows": {"loader": DataLoader([])},
        "uneven shards": {"loader": stream([everything[:5], everything[5:]][rank]), "columns": {"id": 1}},
        "empty shard": {"loader": stream(everything * rank), "columns": {"id": 1}},
        "several": {"loader": [DataLoader(Subset(DATA, [0])), stream(everything), DataLoader(DATA, 4)]},
        "frozen": {"loader": make_loader(NEW, NEW_Y), "module": predictor.requires_grad_(False).to_lightning()},
        "beside": own(loaded(), len(NEW)),
        "beside, one batch": own(loaded(), 32),
        "empty in the first": {"columns": noted([[None, "text"][rank]] * ROWS)},
        "empty in the second": {"columns": noted([[["text"], []][rank]] * ROWS)},
        "own types": {"columns": noted([[1, "text"][rank]] * ROWS)},
        "one is cut": {"loader": DataLoader(DATA, 11), "trainer": {"limit_predict_batches": 1}},
        "exists": {"folder": "plain"},
        "own folders": {"folder": f"local-{rank}"},
        "own data sets": {"loader": DataLoader(Subset(DATA, everything[rank:30:2]), 4)},
        "own certificates": {"module": make_predictor(alpha=[0.05, 0.1][rank]).to_lightning()},
        "own shuffles": {"loader": stream(everything[:: [1, -1][rank]])},
        "diverging": {"loader": stream(everything[: 20 + rank])},
        "constant": {"loader": stream([0] * 20)},
        "sharded model": {"module": Sharded(), "trainer": {"strategy": ModelParallelStrategy(2, 1)}},
        "killed": {"folder": "old", "overwrite": True, "callbacks": [Dying()]},
    }


def main():
    rank, notes = int(os.environ["NODE_RANK"]), {}
    torch.manual_seed(rank)  # as without seed_everything: each shuffles in its own way
    for name, case in cases(rank).items():
        trainer = {"strategy": "ddp", "devices": 1, "num_nodes": 2, **case.pop("trainer", {})}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                write(**{"folder": name, **case}, trainer=trainer)
            except Exception as error:
                notes[name] = f"{type(error).__name__}: {error}"
        notes[f"{name} warns"] = " ".join(str(each.message) for each in caught)
        Path(f"notes-{rank}.json").write_text(json.dumps(notes))


if __name__ == "__main__":
    main()
    os._exit(0)  # gloo's shutdown can hang

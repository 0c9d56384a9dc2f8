"""Run by test_ddp.py as `python -m tests.training.callback.ddp_worker STRATEGY`, in a scratch folder."""

import sys
import warnings

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import TensorDataset

from np_torch import NotCalibratedError, NPCallback, NPHead, UnsafeSetupError, collect_scores, pool_scores
from tests.data.test_held_out import DoublingLoader
from tests.training.kit import Net, ValidatedNet, make_data, make_loader, make_trainer

HOLDOUT = 61  # odd, so that a distributed sampler would pad it


class Data(L.LightningDataModule):
    def __init__(self, x, y):
        super().__init__()
        self.rows = TensorDataset(x / 2, y)

    def train_dataloader(self):
        return DoublingLoader(self.rows)

    def val_dataloader(self):
        return make_loader(*make_data(64, seed=1))


class Report(L.Callback):
    def __init__(self, name):
        self.name = name

    def teardown(self, trainer, module, stage):
        report(f"{self.name}-{trainer.global_rank}", trainer.callbacks[0], module)


class FailsOnOneRank(Net):
    def on_train_batch_start(self, batch, batch_idx):
        if self.global_rank == 1 and batch_idx == 2:
            raise OSError("rank 1 is on fire")


def report(name, callback, module):
    result = {"state": module.state_dict(), "head": callback.head.state_dict(), "held": callback.holdout_indices}
    torch.save(result, f"{name}.pt")


def fit(name, strategy, x, y, head=None):
    callback, model = NPCallback(holdout=HOLDOUT), ValidatedNet(head)
    saver = ModelCheckpoint(name, every_n_train_steps=3, save_top_k=-1)
    trainer = make_trainer(callback, Report(name), saver, strategy=strategy, devices=2)
    trainer.fit(model, Data(x, y))
    trainer.save_checkpoint(f"{name}/after.ckpt")
    if strategy != "ddp":
        report(f"{name}-parent", callback, model)
        trainer.save_checkpoint(f"{name}/weights.ckpt", weights_only=True)
        assert torch.equal(callback.predict(x), callback.head(model.eval()(x)))
        with pytest.raises(UnsafeSetupError, match="data changed"):
            make_trainer(NPCallback()).fit(model, make_loader(x.flip(0), y.flip(0)))
        torch.nn.init.ones_(model.body[4].bias)
        with pytest.raises(NotCalibratedError, match="weights have changed"):
            callback.predict(x)
    return callback.holdout_indices[0], trainer.global_rank


def pool(rank):
    x, y = make_data(31)
    loader = make_loader(x[:, 0].double(), y, sampler=torch.utils.data.DistributedSampler(range(31)))
    padded = pool_scores(*collect_scores(torch.nn.Identity(), loader, progress=False))
    lopsided = pool_scores(*collect_scores(torch.nn.Identity(), [(x.bfloat16(), y)] * rank, progress=False))
    torch.save({"padded": padded, "lopsided": lopsided}, f"pooled-{rank}.pt")


def main(strategy):
    warnings.simplefilter("ignore")
    x, y = make_data()
    held, rank = fit("first", strategy, x, y)
    if strategy == "ddp":
        fit("changed", strategy, x.index_add(0, held, x[held]), y, NPHead())
        pool(rank)
        with pytest.raises(UnsafeSetupError, match="different training data"):
            make_trainer(NPCallback(), strategy=strategy, devices=2).fit(Net(), make_loader(*make_data(seed=rank)))
        callback = NPCallback(calibration_loader=make_loader(*make_data(seed=1 + rank)))
        with pytest.raises(UnsafeSetupError, match="different training data"):
            make_trainer(callback, strategy=strategy, devices=2).fit(Net(), make_loader(x, y))
        # 194 rows are left, so each rank would end on a batch of one.
        make_trainer(NPCallback(holdout=106, verbose=False), strategy=strategy, devices=2).fit(Net(), Data(x, y))
    if strategy != "ddp_spawn":
        make_trainer(NPCallback(), strategy=strategy, devices=2).fit(FailsOnOneRank(), make_loader(x, y))


if __name__ == "__main__":
    main(sys.argv[1])

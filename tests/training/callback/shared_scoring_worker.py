"""Run by test_shared_scoring.py with one argument, the case, on two processes in a scratch folder."""

import os
import signal
import sys
import warnings
from contextlib import suppress

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, OnExceptionCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.utils.data import DataLoader, DistributedSampler

from np_torch import (
    GuaranteeWarning,
    NotCalibratedError,
    NPCallback,
    NPHead,
    UnsafeSetupError,
    collect_scores,
    pool_scores,
)
from tests.data.test_copies import Stream
from tests.training.kit import Net, ValidatedNet, make_data, make_loader, make_trainer

X, Y = make_data()
NEW, NEW_Y = make_data(101, seed=2)
HOLDOUT = 70  # three batches, so the processes have unequal shares


class Counting(ValidatedNet):
    gain = 1.0

    def forward(self, x):
        if not self.training:
            SCORED.extend(x[:, 0].tolist())
        return self.gain * super().forward(x)


SCORED = []


def save(name, **results):
    torch.save(results, f"{name}-{dist.get_rank()}.pt")


def ddp(*callbacks, **options):
    return make_trainer(*callbacks, strategy="ddp", devices=2, **options)


def shared():
    callback, model = NPCallback(holdout=HOLDOUT), Counting()
    trainer = ddp(callback)
    trainer.fit(model, make_loader(X, Y))
    held = set(X[callback.holdout_indices[0], 0].tolist())
    scored = [value for value in SCORED if value in held]
    trainer.test(model, make_loader(NEW, NEW_Y), verbose=False)
    rates = [(rate.errors, rate.rows) for rate in callback.audits[0].rates]
    save("shared", scored=scored, rates=rates, labels=callback.predict(NEW))

    savers = EMAWeightAveraging(decay=0.8), ModelCheckpoint("ema", every_n_train_steps=3, save_top_k=-1)
    ddp(NPCallback(holdout=HOLDOUT), *savers).fit(Net(NPHead()), make_loader(X, Y))

    model = Counting()
    model.gain += trainer.global_rank
    ddp(NPCallback(holdout=HOLDOUT), ModelCheckpoint("unlike", "end")).fit(model, make_loader(X, Y))
    stream = DataLoader(Stream(torch.arange(300)), 32)
    ddp(NPCallback(calibration_loader=stream), ModelCheckpoint("stream", "end")).fit(Net(), make_loader(X, Y))

    class Brittle(Net):
        def forward(self, x):
            if self.global_rank == 1 and self.global_step and not self.training:
                raise OSError("rank 1 cannot score")
            return super().forward(x)

    ddp(NPCallback(), ModelCheckpoint("brittle", "end")).fit(Brittle(), make_loader(X, Y))
    pool(trainer.global_rank)


def pool(rank):
    scores = X[:, 0]
    with pytest.raises(UnsafeSetupError, match=r"same rows.*DistributedSampler"):
        pool_scores(scores.roll(rank), Y)
    with pytest.warns(GuaranteeWarning, match="some of the same rows"):
        pool_scores(scores[100 * rank : 100 * rank + 200], Y[:200])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for rounded in (scores, scores.bfloat16(), scores.round()):
            assert len(pool_scores(rounded[rank::2], Y[rank::2])[0]) == len(Y)


class OnRankZero(Callback):
    def __init__(self, action):
        self.action = action

    def on_before_backward(self, trainer, *_):
        if trainer.global_step == 3 and trainer.is_global_zero:
            self.action()


def leave_once_written(trainer):
    """Lightning's own barrier follows each save, and the other process never comes to it."""
    trainer.strategy.barrier = lambda name=None: os._exit(7) if name == "Trainer.save_checkpoint" else None


def fail():
    raise OSError("rank 0 is on fire")


def exception():
    trainer = ddp(NPCallback(holdout=HOLDOUT), OnRankZero(fail), OnExceptionCheckpoint(".", "cut"))
    leave_once_written(trainer)
    trainer.fit(Net(), make_loader(X, Y))


def interrupt():
    trainer = ddp(NPCallback(holdout=HOLDOUT), OnRankZero(lambda: signal.raise_signal(signal.SIGUSR2)))
    signal.signal(signal.SIGUSR2, lambda *_: trainer.save_checkpoint("cut.ckpt", weights_only=True))
    leave_once_written(trainer)
    trainer.fit(Net(), make_loader(X, Y))


class Sharded(ValidatedNet):
    def configure_model(self):
        from torch.distributed.fsdp import FSDPModule, fully_shard

        if not isinstance(self.body, FSDPModule):
            for part in (self.body[0], self.body):
                fully_shard(part, mesh=self.device_mesh["data_parallel"])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.lr)


class TensorParallel(ValidatedNet):
    def configure_model(self):
        from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

        self.body[1] = torch.nn.Identity()
        parallelize_module(
            self.body, self.device_mesh["tensor_parallel"], {"0": ColwiseParallel(), "4": RowwiseParallel()}
        )


def fsdp(*callbacks, distributed, sizes=(2, 1), **options):
    strategy = ModelParallelStrategy(*sizes, save_distributed_checkpoint=distributed)
    return make_trainer(*callbacks, strategy=strategy, devices=2, **options)


def sharded():
    from torch.distributed.tensor import DTensor

    def run(name, x, distributed, epochs=2, ckpt_path=None, **options):
        callback, model = NPCallback(**options), Sharded(NPHead())
        saver = ModelCheckpoint(name, "{epoch}", save_top_k=-1)
        trainer = fsdp(callback, saver, distributed=distributed, max_epochs=epochs)
        trainer.fit(model, make_loader(x, Y), make_loader(*make_data(64, seed=3)), ckpt_path=ckpt_path)
        trainer.save_checkpoint(f"{name}/after.ckpt")
        if trainer.is_global_zero:  # no other process need take part
            callback.head.save(f"{name}-head.pt")
        save(name, held=callback.holdout_indices, threshold=model.head.threshold)
        return callback, model, trainer

    gather, DTensor.full_tensor = DTensor.full_tensor, None
    callback, model, trainer = run("parts", X, True, holdout=HOLDOUT)
    DTensor.full_tensor = gather
    held = callback.holdout_indices[0]
    trainer.test(model, make_loader(NEW, NEW_Y), ckpt_path="parts/epoch=0.ckpt", verbose=False)
    assert callback.head.certificate == NPHead.from_checkpoint("parts/epoch=0.ckpt").certificate
    assert sum(rate.rows for rate in callback.audits[0].rates) == len(NEW)
    model.body[0].weight.data.mul_(2)
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        callback.predict(NEW)

    run("whole", X, False, holdout=HOLDOUT)
    run("changed", X.index_add(0, held, X[held]), False, holdout=HOLDOUT)
    for name in ("parts", "whole"):
        run(f"{name}-resumed", X, name == "parts", 3, f"{name}/epoch=0.ckpt", seed=5)
    run("stream", X, False, calibration_loader=DataLoader(Stream(torch.arange(300)), 32))

    callback = NPCallback(holdout=HOLDOUT)
    fsdp(callback, ModelCheckpoint("tensor", "end"), distributed=False, sizes=(1, 2)).fit(
        TensorParallel(), make_loader(X, Y)
    )

    # The route for strategies that the callback refuses.
    model = Sharded()
    fsdp(ModelCheckpoint("by-hand", "end"), distributed=False).fit(model, make_loader(X, Y))
    loader = make_loader(*make_data(seed=1), sampler=DistributedSampler(range(300), shuffle=False))
    scores, labels = pool_scores(*collect_scores(model, loader, progress=False))
    save("by-hand", n=NPHead().calibrate(scores[labels == 0]).certificate.n)

    class Failing(Sharded):
        def on_train_epoch_end(self):
            fail()

    with suppress(OSError):
        fsdp(NPCallback(), OnExceptionCheckpoint(".", "cut"), distributed=False).fit(Failing(), make_loader(X, Y))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", GuaranteeWarning)
    globals()[sys.argv[1]]()
    dist.barrier()
    sys.stdout.flush()
    os._exit(0)  # gloo's shutdown can hang

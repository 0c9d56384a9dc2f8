"""Resuming, fitting twice, failing, and loading for test and predict."""

import multiprocessing
import os
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, OnExceptionCheckpoint, WeightAveraging
from torch.utils.data import DataLoader

from np_torch import CheckpointError, NotCalibratedError, NPCallback, NPHead, TooFewRowsError, UnsafeSetupError
from tests.heads.test_storage import FORMAT_1
from tests.scoring.test_batches_and_labels import Rows
from tests.training.kit import (
    Net,
    ValidatedNet,
    assert_checkpoint_fresh,
    assert_fresh,
    assert_no_leak_and_fresh,
    assert_same_weights,
    make_data,
    make_loader,
    make_trainer,
)

X, Y = make_data()


def first_run(model=None, x=X, *extra, **options):
    callback = NPCallback(**options)
    trainer = make_trainer(callback, *extra)
    trainer.fit(model or Net(), make_loader(x, Y))
    trainer.save_checkpoint("first.ckpt")
    return callback


class AtStep(Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            self.action()


def fail():
    raise OSError("disk on fire")


@pytest.mark.parametrize("averaged", [False, True])
def test_resume_keeps_the_split_whatever_the_seed(averaged):
    def run(callback, x, y):
        first = first_run(Net(NPHead()), x, *[WeightAveraging()] * averaged, seed=3)
        model = Net(NPHead())
        trainer = make_trainer(callback, *[WeightAveraging()] * averaged, max_epochs=4)
        trainer.fit(model, make_loader(x, y), ckpt_path="first.ckpt")
        assert torch.equal(callback.holdout_indices, first.holdout_indices)
        return model

    assert_no_leak_and_fresh(run, seed=4)


def train_until_killed():
    kill = AtStep(11, lambda: os.kill(os.getpid(), signal.SIGKILL))
    saver = ModelCheckpoint(".", "step", every_n_train_steps=5, enable_version_counter=False)
    make_trainer(NPCallback(seed=3), saver, kill).fit(Net(), make_loader(X, Y))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:You're resuming", "ignore:Be aware")
@pytest.mark.slow
def test_resume_after_a_kill_in_mid_epoch():
    process = multiprocessing.get_context("spawn").Process(target=train_until_killed)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    callback, model = NPCallback(), Net()
    make_trainer(callback).fit(model, make_loader(X, Y), ckpt_path="step.ckpt")
    assert torch.equal(callback.holdout_indices, first_run(seed=3).holdout_indices)
    assert_fresh(callback.head, model.state_dict(), X[callback.holdout_indices[0]])


def test_resuming_a_finished_run_calibrates():
    first, callback = first_run(), NPCallback()
    make_trainer(callback).fit(Net(seed=1), make_loader(X, Y), ckpt_path="first.ckpt")
    assert callback.head.certificate == first.head.certificate


def shuffled_within_classes():
    order = torch.arange(len(Y))
    order[Y == 0] = order[Y == 0].flip(0)
    return X[order]


@pytest.mark.parametrize(
    "data", [(X[:-1], Y[:-1]), (X, Y.roll(1)), (shuffled_within_classes(), Y), (X.index_fill(0, torch.tensor(7), 0), Y)]
)
def test_resume_refuses_changed_data(data):
    first_run()
    with pytest.raises(UnsafeSetupError, match="data changed"):
        make_trainer(NPCallback(), max_epochs=3).fit(Net(), make_loader(*data), ckpt_path="first.ckpt")


def test_resume_takes_another_batch_size_but_not_another_order_of_opaque_rows():
    trainer = make_trainer(NPCallback())
    trainer.fit(Net(), DataLoader(Rows(X, Y), 32))
    trainer.save_checkpoint("first.ckpt")
    make_trainer(NPCallback(), max_epochs=3).fit(Net(), DataLoader(Rows(X, Y), 20), ckpt_path="first.ckpt")
    changed = DataLoader(Rows(shuffled_within_classes(), Y), 32)
    with pytest.raises(UnsafeSetupError, match="data changed"):
        make_trainer(NPCallback(), max_epochs=3).fit(Net(), changed, ckpt_path="first.ckpt")


def test_a_reload_refuses_changed_data():
    class Reshuffling(Net):
        def train_dataloader(self):
            return make_loader(X.roll(self.current_epoch, 0), Y.roll(self.current_epoch, 0))

    trainer = make_trainer(NPCallback(), reload_dataloaders_every_n_epochs=1)
    with pytest.raises(UnsafeSetupError, match="reloaded train loader"):
        trainer.fit(Reshuffling())
    assert trainer.global_step == 8


@pytest.mark.filterwarnings("ignore:The checkpoint has alpha")
def test_resume_refuses_what_the_split_cannot_support():
    first_run(holdout=59)
    for options, error in [
        ({"alpha": 0.03}, TooFewRowsError),
        ({"protected_class": 1}, UnsafeSetupError),
        ({"band_holdout": 0.5}, UnsafeSetupError),
    ]:
        with pytest.raises(error):
            make_trainer(NPCallback(**options), max_epochs=3).fit(Net(), make_loader(X, Y), ckpt_path="first.ckpt")


def test_weights_that_saw_all_rows_are_refused():
    trainer, model = make_trainer(), Net()
    trainer.fit(model, make_loader(X, Y))
    trainer.save_checkpoint("plain.ckpt")
    with pytest.raises(UnsafeSetupError, match="no rows held out"):
        make_trainer(NPCallback(), max_epochs=3).fit(Net(), make_loader(X, Y), ckpt_path="plain.ckpt")
    trainer.callbacks.append(NPCallback())
    with pytest.raises(UnsafeSetupError, match="no rows held out"):
        trainer.fit(model, make_loader(X, Y))


@pytest.mark.parametrize("reuse", ["trainer", "callback", "model"])
def test_a_second_fit_keeps_the_split(reuse):
    def run(callback, x, y):
        model = Net()
        first = NPCallback(seed=9, holdout=70) if reuse == "model" else callback
        trainer = make_trainer(first)
        trainer.fit(model, make_loader(x, y))
        held = first.holdout_indices
        trainer = trainer if reuse == "trainer" else make_trainer(callback)
        trainer.fit_loop.max_epochs = 3
        trainer.fit(model, make_loader(x, y))
        assert torch.equal(callback.holdout_indices, held)
        return model

    assert_no_leak_and_fresh(run)


def test_a_callback_takes_new_data_only_with_a_new_model():
    model, (x, y) = Net(), make_data(seed=1)
    callback = first_run(model)
    with pytest.raises(UnsafeSetupError, match="data changed"):
        make_trainer(callback).fit(model, make_loader(x, y))
    model = Net()
    make_trainer(callback).fit(model, make_loader(x, y))
    assert_fresh(callback.head, model.state_dict(), x[callback.holdout_indices[0]])


def test_an_exception_leaves_the_trainer_as_it_was_and_a_checkpoint_to_resume():
    callback = NPCallback()
    trainer = make_trainer(callback, AtStep(3, fail), OnExceptionCheckpoint("."))
    source, attributes = trainer.fit_loop._data_source, set(vars(trainer.strategy))
    with pytest.raises(OSError, match="on fire"):
        trainer.fit(Net(), make_loader(X, Y))
    assert trainer.fit_loop._data_source is source
    assert not {name for name in set(vars(trainer.strategy)) - attributes if not name.startswith("_")}
    with pytest.raises(NotCalibratedError, match="interrupted"):
        callback.head([0.0])
    assert_checkpoint_fresh("on_exception.ckpt", X[callback.holdout_indices[0]])


def test_a_trainer_without_the_callback_trains_on_all_rows_and_certifies_nothing():
    callback, model = NPCallback(), Net()
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader(X, Y))
    trainer.callbacks.remove(callback)
    trainer.fit_loop.max_epochs = 3
    trainer.fit(model, make_loader(X, Y))
    trainer.save_checkpoint("plain.ckpt")
    assert len(trainer.train_dataloader.dataset) == len(Y)
    with pytest.raises(CheckpointError, match="holds no np_torch head"):
        NPHead.from_checkpoint("plain.ckpt")


@pytest.mark.parametrize("inside", [False, True])
def test_a_failed_calibration_keeps_the_weights(inside):
    x = X.index_fill(0, first_run().holdout_indices[0, 5], torch.nan)
    callback, model = NPCallback(), Net(NPHead() if inside else None)
    with pytest.warns(UserWarning, match="NaN") as caught:
        make_trainer(callback, ModelCheckpoint(".", "end")).fit(model, make_loader(x, Y))
    assert {"marked uncalibrated" in str(each.message) for each in caught if "NaN" in str(each.message)} == {
        True,
        False,
    }
    assert_same_weights(torch.load("end.ckpt", weights_only=True)["state_dict"], model.state_dict())
    with pytest.raises(NotCalibratedError, match="NaN"):
        callback.head([0.0])
    with pytest.raises(NotCalibratedError, match=r"marked uncalibrated.*NaN"):
        NPHead.from_checkpoint("end.ckpt")


@pytest.mark.parametrize("stage", ["test", "predict", "validate"])
@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.filterwarnings("ignore:Be aware")
def test_ckpt_path_restores_the_head(stage, inside):
    def build():
        return ValidatedNet(NPHead(0.1) if inside else None)

    saver = ModelCheckpoint(".", "{epoch}", save_top_k=-1, save_weights_only=stage == "test")
    trained = first_run(build(), X, saver, alpha=0.1)
    callback, model = NPCallback(), build()
    trainer = make_trainer(callback)
    getattr(trainer, stage)(model, make_loader(X, Y), ckpt_path="epoch=0.ckpt")
    assert callback.head.alpha == 0.1
    assert callback.head.threshold != trained.head.threshold
    assert_fresh(callback.head, model.state_dict(), X[callback.holdout_indices[0]])
    trainer.save_checkpoint("again.ckpt")
    assert NPHead.from_checkpoint("again.ckpt").certificate == callback.head.certificate


def test_testing_the_best_checkpoint_after_fit():
    callback, model = NPCallback(), ValidatedNet()
    trainer = make_trainer(callback, ModelCheckpoint(".", monitor="val_loss", mode="max"), max_epochs=3)
    trainer.fit(model, make_loader(X, Y), make_loader(*make_data(seed=1)))
    last = callback.head.threshold
    trainer.test(dataloaders=make_loader(X, Y), ckpt_path="best", verbose=False)
    assert callback.head.threshold != last
    assert_fresh(callback.head, model.state_dict(), X[callback.holdout_indices[0]])


def test_another_alpha_is_never_silent():
    first_run(Net(NPHead()))
    callback, model = NPCallback(alpha=0.2), ValidatedNet(NPHead())
    with pytest.warns(UserWarning, match="has alpha=0.05; using NPCallback's alpha=0.2"):
        make_trainer(callback).predict(model, make_loader(X, Y), ckpt_path="first.ckpt")
    assert model.head.alpha == 0.2
    assert_fresh(model.head, model.state_dict(), X[callback.holdout_indices[0]])

    model = ValidatedNet(NPHead(alpha=0.2))
    with pytest.warns(UserWarning, match="alpha=0.05 replaces the head's alpha=0.2"):
        make_trainer(NPCallback()).predict(model, make_loader(X, Y), ckpt_path="first.ckpt")
    assert model.head.alpha == 0.05


def test_a_checkpoint_without_a_head_withdraws_the_old_one():
    plain = make_trainer()
    plain.fit(Net(), make_loader(X, Y))
    plain.save_checkpoint("plain.ckpt")
    model = ValidatedNet()
    callback = first_run(model)
    make_trainer(callback).predict(model, make_loader(X, Y), ckpt_path="plain.ckpt")
    with pytest.raises(NotCalibratedError, match="saved without NPCallback"):
        callback.head([0.0])


def test_another_precision_is_refused():
    first_run()
    with pytest.raises(UnsafeSetupError, match="precision='32-true'"):
        make_trainer(NPCallback(), precision="bf16-mixed").predict(
            ValidatedNet(), make_loader(X, Y), ckpt_path=Path("first.ckpt")
        )


def test_a_run_of_format_1_resumes():
    rows = torch.load(FORMAT_1.with_name("format1-rows.pt"), weights_only=True)
    callback, model = NPCallback(seed=5), Net(NPHead())
    make_trainer(callback, max_epochs=3).fit(model, make_loader(*rows), ckpt_path=FORMAT_1)
    held = torch.load(FORMAT_1, weights_only=True)["np_torch"]["split"]["holdout"]
    assert torch.equal(callback.holdout_indices, held)
    assert_fresh(model.head, model.state_dict(), rows[0][held[0]])

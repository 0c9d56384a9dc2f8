"""Every checkpoint, and the live model, has the threshold of its own weights."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from scipy import stats
from torch.optim.swa_utils import get_ema_avg_fn

from np_torch import GuaranteeWarning, NotCalibratedError, NPCallback, NPHead, NPMulticlassHead, np_roc
from tests.support import loads_swa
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
    rescore,
)

AVERAGERS = {
    "none": list,
    "swa": lambda: [StochasticWeightAveraging(0.02, swa_epoch_start=2, annealing_epochs=1, device=None)],
    "ema": lambda: [WeightAveraging(avg_fn=get_ema_avg_fn(0.8))],
}


def savers():
    return [
        ModelCheckpoint("best", monitor="val_loss", save_last=True),
        ModelCheckpoint("steps", every_n_train_steps=11, save_top_k=-1),
        ModelCheckpoint("weights", every_n_epochs=2, save_weights_only=True, save_top_k=-1),
    ]


def fit_and_check_every_checkpoint(folder, model, callbacks, x, y, precision="32-true"):
    callback = next(each for each in callbacks if isinstance(each, NPCallback))
    trainer = make_trainer(*callbacks, *savers(), EarlyStopping("val_loss"), max_epochs=3, precision=precision)
    trainer.fit(model, make_loader(x, y, shuffle=True), make_loader(*make_data(64, seed=1)))
    trainer.save_checkpoint("after.ckpt")
    trainer.save_checkpoint("after-weights.ckpt", weights_only=True)
    paths = list(folder.rglob("*.ckpt"))
    assert len(paths) >= 7
    for path in paths:
        assert_checkpoint_fresh(path, x[callback.holdout_indices[0]], precision)
        path.unlink()
    return model


@pytest.mark.parametrize("inside", [False, True], ids=["own head", "module's head"])
@pytest.mark.parametrize(
    ("averager", "ours_first", "precision"),
    [("none", True, precision) for precision in ("32-true", "bf16-mixed", "bf16-true", "64-true")]
    + [pytest.param("swa", first, "32-true", marks=loads_swa) for first in (False, True)]
    + [("ema", first, "32-true") for first in (False, True)]
    + [("ema", True, "bf16-true")],
)
@pytest.mark.filterwarnings("ignore::np_torch.PowerWarning", "ignore:Checkpoint directory")
def test_no_leak_and_no_stale_threshold(tmp_path, averager, ours_first, precision, inside):
    def run(callback, x, y):
        callbacks = [callback, *AVERAGERS[averager]()][:: 1 if ours_first else -1]
        model = ValidatedNet(NPHead() if inside else None)
        fit_and_check_every_checkpoint(tmp_path, model, callbacks, x, y, precision)
        assert (callback.head is model.head) == inside
        assert any("head" in key for key in model.state_dict()) == inside
        return model

    assert assert_no_leak_and_fresh(run, precision=precision).head.certificate.precision == precision


def test_compiled_module():
    def run(callback, x, y):
        model = Net(NPHead())
        make_trainer(callback, ModelCheckpoint(".", "end")).fit(
            torch.compile(model, backend="eager"), make_loader(x, y)
        )
        assert_checkpoint_fresh("end.ckpt", x[callback.holdout_indices[0]])
        Path("end.ckpt").unlink()
        return model

    assert_no_leak_and_fresh(run)


@pytest.mark.parametrize("averager", ["none", "ema"])
def test_saving_disturbs_neither_modes_nor_random_state_nor_weights(averager):
    def run(*extra):
        model = Net()
        model.body[1].eval()
        make_trainer(NPCallback(), *AVERAGERS[averager](), *extra).fit(model, make_loader(*make_data(), shuffle=True))
        assert [part.training for part in model.body] == [True, False, True, True, True]
        return model.state_dict(), torch.rand(1)

    (plain, plain_draw), (saving, saving_draw) = run(), run(ModelCheckpoint(".", every_n_train_steps=1))
    assert_same_weights(plain, saving)
    assert plain_draw == saving_draw


def test_the_callback_replaces_the_heads_settings_and_prints_the_certificate(capsys):
    model = Net(NPHead(alpha=0.2, delta=0.1))
    make_trainer(NPCallback(alpha=0.1, protected_class=1)).fit(model, make_loader(*make_data()))
    assert (model.head.alpha, model.head.delta, model.head.protected_class) == (0.1, 0.1, 1)
    assert (
        capsys.readouterr().out
        == f"NPCallback holds out {model.head.certificate.n} of the 150 rows of class 1.\n{model.head.certificate}\n"
    )


def test_there_is_no_threshold_to_validate_with():
    class Peeking(Net):
        def validation_step(self, batch, batch_idx):
            self.head(self(batch[0]))

    model = Peeking(NPHead().calibrate(torch.arange(100.0)))
    with pytest.raises(NotCalibratedError, match="NPPower"):
        make_trainer(NPCallback()).fit(model, make_loader(*make_data()), make_loader(*make_data(seed=1)))


def test_weights_replaced_after_fit():
    x, y = make_data()
    callback, model = NPCallback(), ValidatedNet()
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader(x, y))
    model.load_state_dict(copy.deepcopy(model.state_dict()))
    assert callback.head.is_calibrated

    model.load_state_dict(Net(seed=1).state_dict())
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        callback.head(x[:, 0])
    with pytest.warns(GuaranteeWarning, match="changed after the fit"):
        trainer.save_checkpoint("replaced.ckpt")
    assert_checkpoint_fresh("replaced.ckpt", x[callback.holdout_indices[0]])
    model.load_state_dict(Net(seed=2).state_dict())
    trainer.test(model, make_loader(x, y), verbose=False)
    assert not callback.head.is_calibrated


def test_weights_replaced_in_on_fit_end():
    class Replacing(Callback):
        def on_fit_end(self, trainer, module):
            module.body[4].bias.data += 1

    x, y = make_data()
    callback, model = NPCallback(), Net()
    make_trainer(callback, Replacing()).fit(model, make_loader(x, y))
    assert_fresh(callback.head, model.state_dict(), x[callback.holdout_indices[0]])


def test_weights_that_another_trainer_fitted_on_all_rows_are_not_certified():
    loader, model, trainer = make_loader(*make_data()), Net(), make_trainer(NPCallback())
    trainer.fit(model, loader)
    make_trainer().fit(model, loader)
    with pytest.warns(UserWarning, match="marked uncalibrated"):
        trainer.save_checkpoint("leaked.ckpt")
    with pytest.raises(NotCalibratedError):
        NPHead.from_checkpoint("leaked.ckpt")


def test_a_fitted_callback_pickles():
    callback = NPCallback()
    make_trainer(callback).fit(
        Net(), make_loader(*make_data(), collate_fn=lambda rows: torch.utils.data.default_collate(rows))
    )
    for twin in (pickle.loads(pickle.dumps(callback)), copy.deepcopy(callback)):
        assert twin.head.certificate == callback.head.certificate
        assert torch.equal(twin.holdout_indices, callback.holdout_indices)


@pytest.mark.parametrize("protected_class", [0, 1])
def test_band_holdout_bounds_the_type_two_error_of_the_shipped_classifier(protected_class):
    class Recording(Net):
        def on_train_batch_start(self, batch, batch_idx):
            seen.update(batch[2].tolist())

    (x, y), seen = make_data(), set()
    callback, model = NPCallback(band_holdout=0.5, protected_class=protected_class), Recording()
    rows = torch.utils.data.TensorDataset(x, y, torch.arange(len(y)))
    make_trainer(callback, ModelCheckpoint(".", "end")).fit(model, torch.utils.data.DataLoader(rows, 32))
    unseen = torch.tensor(sorted(set(range(len(y))) - seen))
    scores, labels = rescore(model.state_dict(), x[unseen]), y[unseen]
    others = scores[labels != protected_class]
    missed = int((callback.head(others) == protected_class).sum())
    certificate = callback.head.certificate

    assert len(others) == certificate.type2_n == 75
    assert certificate.type2_bound == pytest.approx(stats.beta.ppf(0.95, missed + 1, 75 - missed))
    lower, _, threshold = callback.band.at(0.05)
    assert (1 - lower, threshold) == pytest.approx((certificate.type2_bound, certificate.threshold))
    assert callback.band.lower == pytest.approx(np_roc(scores, labels, protected_class=protected_class).lower)
    assert NPHead.from_checkpoint("end.ckpt", alpha=0.3).certificate.type2_bound < certificate.type2_bound


def test_all_checkpoints_of_a_run_share_one_coin():
    saver = ModelCheckpoint(".", every_n_train_steps=1, save_top_k=-1)
    make_trainer(NPCallback(randomize=True, holdout=80), saver).fit(Net(), make_loader(*make_data()))
    certificates = [NPHead.from_checkpoint(path).certificate for path in Path().glob("*.ckpt")]
    assert len(certificates) == 14
    assert len({certificate.rank for certificate in certificates}) == 1
    assert certificates[0].violation_rate == 0.05


def test_multiclass_head():
    x, y = make_data(450, classes=3)

    def run(x):
        callback, model = NPCallback(), Net(NPMulticlassHead([0.1, 0.2], priority=[2, 0, 1]), outputs=3)
        make_trainer(callback, ModelCheckpoint(".", "end", enable_version_counter=False)).fit(model, make_loader(x, y))
        return callback.holdout_indices[0], model

    held, model = run(x)
    assert set(y[held].tolist()) == {0, 2}
    expected = model.head.blank().calibrate(rescore(model.state_dict(), x[held]), y[held])
    assert torch.equal(model.head.threshold, expected.threshold)
    assert NPMulticlassHead.from_checkpoint("end.ckpt").certificate == model.head.certificate
    assert NPMulticlassHead.from_checkpoint("end.ckpt", alpha=[0.3, 0.3]).threshold[0] > expected.threshold[0]
    assert_same_weights(model.state_dict(), run(x.index_add(0, held, x[held]))[1].state_dict())

"""A threshold belongs to one set of weights, and a network remembers the rows that it has seen."""

import copy
import io

import pytest
import torch
from lightning.pytorch.callbacks import BaseFinetuning, EMAWeightAveraging, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from np_torch import (
    GuaranteeWarning,
    NotCalibratedError,
    NPCallback,
    NPClassifier,
    NPHead,
    NPPredictor,
    PowerWarning,
    UnsafeSetupError,
    collect_scores,
)
from tests.heads.test_storage import FORMAT_1
from tests.training.kit import Net, ValidatedNet, assert_fresh, make_data, make_loader, make_trainer

pytestmark = pytest.mark.filterwarnings(
    "error::np_torch.GuaranteeWarning", "ignore:Be aware", "ignore:You defined", "ignore:You.re using"
)

X, Y = make_data()


def fit(model, data=(X, Y), *extra, **options):
    callback = NPCallback(**options)
    trainer = make_trainer(callback, *extra)
    trainer.fit(model, make_loader(*data))
    return callback, trainer


@pytest.mark.parametrize("stage", ["test", "predict", "validate"])
@pytest.mark.parametrize("inside", [False, True])
def test_weight_averaging_loads_other_weights_than_the_checkpoints(stage, inside):
    model, saver = ValidatedNet(NPHead() if inside else None), ModelCheckpoint(".", "end")
    callback, trainer = fit(model, (X, Y), EMAWeightAveraging(decay=0.99), saver)
    getattr(trainer, stage)(model, make_loader(X, Y), ckpt_path="best")
    assert callback.head.threshold != NPHead.from_checkpoint("end.ckpt").threshold
    assert_fresh(callback.head, model.state_dict(), X[callback.holdout_indices[0]])

    callback = NPCallback()
    getattr(make_trainer(callback, EMAWeightAveraging()), stage)(model, make_loader(X, Y), ckpt_path="end.ckpt")
    assert callback.head.certificate == NPHead.from_checkpoint("end.ckpt").certificate  # a new one loads no raw weights


def test_a_change_after_loading_a_file_of_format_1():
    callback, model = NPCallback(), ValidatedNet(NPHead())
    make_trainer(callback).predict(model, make_loader(X, Y), ckpt_path=FORMAT_1)
    assert callback.head.certificate == NPHead.from_checkpoint(FORMAT_1).certificate
    nn.init.ones_(model.body[4].bias)
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        callback.predict(X)


def test_a_head_within_the_module_names_its_weights_in_any_later_trainer():
    fit(first := ValidatedNet(NPHead()))
    model = ValidatedNet(NPHead(), seed=1)
    model.head.load_state_dict(first.head.state_dict())
    make_trainer(NPCallback()).predict(model, make_loader(X, Y))
    assert not model.head.is_calibrated


def test_the_head_follows_to_weights_that_were_calibrated():
    callback, _ = fit(model := Net(), (X, Y), ModelCheckpoint(".", "{epoch}", save_top_k=-1))
    model.load_state_dict(torch.load("epoch=0.ckpt")["state_dict"])
    assert_fresh(callback.head, model.state_dict(), X[callback.holdout_indices[0]])


def test_a_cast_keeps_the_calibration():
    callback, trainer = fit(model := Net())
    before = callback.head.certificate
    model.half()
    trainer.save_checkpoint("half.ckpt")
    assert callback.head.certificate == NPHead.from_checkpoint("half.ckpt").certificate == before


@pytest.mark.parametrize("rename", [lambda key: key.replace("_orig_mod.", ""), lambda key: f"model.{key}"])
def test_a_hook_that_renames_the_saved_keys(rename):
    class Renaming(Net):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["state_dict"] = {rename(key): value for key, value in checkpoint["state_dict"].items()}

    model = Renaming(NPHead())
    model.body = torch.compile(model.body, backend="eager")
    callback, _ = fit(model, (X, Y), ModelCheckpoint(".", "end"))
    predictor, inner = NPPredictor.from_checkpoint("end.ckpt", Net()), NPHead()
    inner.load_state_dict({"state": torch.load("end.ckpt")["state_dict"][rename("head.state")]})
    assert predictor.certificate == inner.certificate == callback.head.certificate


def pickled(network):
    file = io.BytesIO()
    torch.save(network, file)
    assert b"np_torch." not in file.getvalue()
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("carry", [lambda network: network, copy.deepcopy, pickled])
def test_a_trained_network_in_another_wrapper(carry):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(4, 1))
    first, _ = fit(NPClassifier(network), seed=3)
    with pytest.raises(UnsafeSetupError, match="trained earlier"):
        fit(NPClassifier(carry(network)), protected_class=1)
    assert torch.equal(fit(NPClassifier(carry(network)), seed=4)[0].holdout_indices, first.holdout_indices)
    assert not fit(NPClassifier(network, members=2), protected_class=1)[0].head.certificate.warnings

    new = nn.Sequential(nn.Linear(4, 1))
    new.load_state_dict(network.state_dict())
    assert not fit(NPClassifier(new), make_data(seed=1))[0].head.certificate.warnings
    given = make_loader(*make_data(seed=1))
    assert not fit(NPClassifier(copy.deepcopy(network)), protected_class=1, calibration_loader=given)[
        0
    ].head.certificate.warnings

    shuffled, model = (X.flip(0), Y.flip(0)), NPClassifier(carry(network))
    for _ in range(2):  # the doubt stays with the weights
        with pytest.warns(GuaranteeWarning, match="trained earlier"):
            assert fit(model, shuffled)[0].head.certificate.warnings


def test_a_frozen_backbone_remembers_nothing():
    backbone = nn.Linear(4, 4).requires_grad_(False)
    for label in (0, 1):
        callback, _ = fit(NPClassifier(nn.Sequential(backbone, nn.Linear(4, 1))), protected_class=label)
        assert not callback.head.certificate.warnings


class Own(Net):
    def __init__(self, alpha=0.1):
        super().__init__(NPHead(alpha))
        self.save_hyperparameters()


def test_a_modules_own_load_from_checkpoint():
    fit(Own())[1].save_checkpoint("own.ckpt")
    for alpha, category in [(0.02, GuaranteeWarning), (0.2, PowerWarning)]:
        with pytest.warns(category, match=f"alpha=0.1, which replaces the {alpha}"):
            Own.load_from_checkpoint("own.ckpt", alpha=alpha)
    assert not fit(Own.load_from_checkpoint("own.ckpt"))[0].head.certificate.warnings
    with pytest.warns(GuaranteeWarning, match="other rows held out"):
        fit(Own.load_from_checkpoint("own.ckpt"), seed=1)


class Tagged(torch.Tensor):
    pass


def test_only_plain_tensors_are_stored():
    rows = DataLoader([(x.as_subclass(Tagged), y.as_subclass(Tagged)) for x, y in zip(X, Y, strict=True)], 32)
    trainer = make_trainer(NPCallback())
    trainer.fit(model := Net(), rows)
    trainer.save_checkpoint("tagged.ckpt", weights_only=True)
    assert type(torch.load("tagged.ckpt", weights_only=True)["np_torch"]["evidence"]["scores"]) is torch.Tensor
    assert {type(part) for part in collect_scores(model, rows, progress=False)} == {torch.Tensor}


@pytest.mark.parametrize("has_statistics", [True, False])
def test_batch_norm_is_judged_by_its_statistics(has_statistics):
    class Freeze(BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.body[:2], train_bn=not has_statistics)

        def finetune_function(self, *arguments):
            pass

    model = Net()
    model.body[1] = nn.BatchNorm1d(8, track_running_stats=has_statistics)
    if has_statistics:
        callback, _ = fit(model, (X, Y), Freeze())
        assert_fresh(callback.head, model.state_dict(), X[callback.holdout_indices[0]])
    else:
        with pytest.raises(UnsafeSetupError, match="normalises by the batch"):
            fit(model, (X, Y), Freeze())

"""The module's real steps are compared with the callback's scoring. The callback itself calls none of them."""

import functools
import random
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.core.hooks import CheckpointHooks, DataHooks, ModelHooks
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, Sampler, Subset, TensorDataset
from torchmetrics import SumMetric

from np_torch import GuaranteeWarning, NPCallback, NPHead, NPPower, NPPredictor, UnsafeSetupError
from tests.training.callback.test_refusals import assert_refused
from tests.training.kit import Net, ValidatedNet, assert_same_weights, make_data, make_loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")

X, Y = make_data()


def with_step(name, step, head=None):
    return type("Stepped", (Net,), {name: lambda self, batch, batch_idx: step(self, batch)})(head)


def fit(model, **options):
    callback = NPCallback(**options)
    make_trainer(callback).fit(model, make_loader(X, Y))
    return callback


def fit_and_run(name, model, rows=None, **options):
    """Fit, and run the loop of the named step. Return the certificate."""
    callback, rows = NPCallback(**options), rows or make_loader(*make_data(seed=1))
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader(X, Y), rows if name == "validation_step" else None)
    if name != "validation_step":
        getattr(trainer, name.removesuffix("_step"))(model, rows)
    return callback.head.certificate


PREPARATIONS = [lambda x: (x - 1) / 2, lambda x: x.flip(1), lambda x: x.mul_(2)]


@pytest.mark.parametrize("name", ["validation_step", "test_step", "predict_step"])
@pytest.mark.parametrize("prepare", PREPARATIONS)
def test_other_inputs_are_warned_of_until_a_score_fn_prepares_them(name, prepare):
    def build():
        return with_step(name, lambda model, batch: model(prepare(batch[0])))

    with pytest.warns(GuaranteeWarning, match=f"{name}.*score_fn") as caught:
        certificate = fit_and_run(name, build())
    if name == "validation_step":  # what a later loop shows concerns that run alone
        assert certificate.warnings == tuple(str(each.message) for each in caught if each.category is GuaranteeWarning)
        assert "Holds" not in str(certificate)
    assert not fit_and_run(name, build(), score_fn=lambda model, batch: model(prepare(batch[0]))).warnings


@pytest.mark.parametrize("prepare", PREPARATIONS)
def test_without_validation_the_training_step_shows_how_inputs_are_prepared(prepare):
    class Preparing(Net):
        def unpack(self, batch):
            return prepare(batch[0]), batch[1]

    with pytest.warns(GuaranteeWarning, match="training_step.*score_fn"):
        assert fit(Preparing()).head.certificate.warnings
    assert not fit(Preparing(), score_fn=lambda model, batch: model(prepare(batch[0]))).head.certificate.warnings


def test_a_predict_step_for_bare_inputs():
    with pytest.warns(GuaranteeWarning, match="predict_step"):
        fit_and_run("predict_step", with_step("predict_step", lambda model, x: model(x / 255)), DataLoader(X, 32))


@pytest.mark.parametrize("change", [torch.sigmoid, torch.neg, lambda scores: scores / 2])
def test_other_scores_for_the_head_are_refused_until_a_score_fn_gives_them(change):
    def build():
        return with_step("predict_step", lambda model, batch: model.head(change(model(batch[0]))), NPHead())

    callback = fit(model := build())
    with pytest.raises(UnsafeSetupError, match=r"predict_step gives the head.*score_fn"):
        make_trainer(callback).predict(model, make_loader(X, Y))
    callback = fit(model := build(), score_fn=lambda model, batch: change(model(batch[0])))
    assert torch.equal(torch.cat(make_trainer(callback).predict(model, make_loader(X, Y))), callback.predict(X))


def test_a_difference_that_only_trained_weights_show():
    model = with_step("validation_step", lambda model, batch: model(batch[0] * (1 + model.body[4].bias.abs().ceil())))
    nn.init.zeros_(model.body[4].bias)
    with pytest.warns(GuaranteeWarning, match="validation_step"):
        assert fit_and_run("validation_step", model).warnings


@pytest.mark.parametrize(
    "step",
    [
        lambda model, batch: model(batch[0]).sigmoid(),
        lambda model, batch: model.body(batch[0].float().flip(0)),
        lambda model, batch: [model(part) for part in batch[0].split(5)],
        lambda model, batch: model(batch[0][batch[1] == 1]),
        lambda model, batch: (model(-batch[0]), model(batch[0])),
    ],
)
@pytest.mark.parametrize("head", [None, NPHead()])
def test_steps_that_give_no_cause_for_alarm(step, head):
    for name in ("validation_step", "test_step"):
        assert not fit_and_run(name, with_step(name, step, head)).warnings


def test_augmentation_in_training_step_alone():
    class Augmenting(Net):
        def unpack(self, batch):
            return batch[0] + torch.randn_like(batch[0]), batch[1]

        def test_step(self, batch):
            return self.head(self(batch[0]))

    assert not fit_and_run("test_step", Augmenting(NPHead())).warnings


@pytest.mark.parametrize(
    "draw",
    [
        lambda model: torch.randn(4, generator=model.of_torch),
        lambda model: torch.from_numpy(model.of_numpy.normal(size=4)).float(),
        lambda model: model.of_python.random(),
    ],
    ids=["torch", "numpy", "python"],
)
def test_a_models_own_generator_draws_no_warning_and_is_left_where_it_was(draw):
    class Noisy(ValidatedNet):
        def __init__(self):
            super().__init__()
            self.of_torch, self.of_numpy = torch.Generator().manual_seed(0), np.random.default_rng(0)
            self.of_python = random.Random(0)

        def forward(self, x):
            return super().forward(x + 0.1 * draw(self))

    loaders = make_loader(X, Y), make_loader(*make_data(seed=1))
    make_trainer().fit(plain := Noisy(), *loaders)
    make_trainer(NPCallback(calibration_loader=make_loader(*make_data(seed=2)))).fit(ours := Noisy(), *loaders)
    assert_same_weights(plain.state_dict(), ours.state_dict())
    assert not fit_and_run("test_step", Noisy()).warnings


class Busy(Net):
    def __init__(self, head):
        super().__init__(head)
        self.rows, self.power, self.outputs, self.calls = SumMetric(), NPPower(), {"scores": []}, 0

    def validation_step(self, batch, batch_idx):
        self.calls += 1
        self.rows.update(len(batch[1]))
        self.logger.log_metrics({"direct": float(torch.rand(()))})
        self.outputs["scores"].append(self(batch[0]))
        self.power.update(self.outputs["scores"][-1], batch[1])
        self.log("val_mean", batch[0].mean())


@pytest.mark.parametrize("head", [None, NPHead()])
def test_the_check_leaves_no_trace(head):
    def run(name, *callbacks):
        model, logger = Busy(head), CSVLogger(name)
        trainer = make_trainer(*callbacks, logger=logger, num_sanity_val_steps=0)
        trainer.fit(model, make_loader(X, Y, shuffle=True), make_loader(*make_data(seed=1)))
        lines = Path(logger.log_dir, "metrics.csv").read_text().splitlines()
        state = model.calls, model.rows.compute(), len(model.outputs["scores"]), model.power.compute(), torch.rand(1)
        return model, state, lines

    plain, ours = run("plain"), run("ours", NPCallback(calibration_loader=make_loader(*make_data(seed=2))))
    assert_same_weights(plain[0].state_dict(), ours[0].state_dict())
    assert plain[1] == ours[1]
    assert len(ours[2]) == len(plain[2]) + 1  # the calibration's own figures
    assert not any(part._forward_pre_hooks or part._forward_hooks for part in ours[0].modules())


class Bank(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("bank", torch.empty(0, 4))
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.bank = torch.cat([self.bank, batch[0]])

    def forward(self, x):
        return torch.cdist(x, self.bank).min(1).values


@pytest.mark.parametrize("score_fn", [None, lambda model, batch: torch.cdist(batch[0], model.bank).min(1).values])
def test_a_model_that_scores_only_once_trained(score_fn):
    model, callback = Bank(), NPCallback(score_fn=score_fn)
    trainer = make_trainer(callback)
    with pytest.warns(UserWarning, match="cannot score a batch yet"):
        trainer.fit(model, make_loader(X, Y))
    assert callback.head.threshold.item() == pytest.approx(model(X[callback.holdout_indices[0]]).max().item())
    trainer.save_checkpoint("bank.ckpt")
    assert torch.equal(
        NPPredictor.from_checkpoint("bank.ckpt", Bank(), score_fn=score_fn)(2 * X), callback.predict(2 * X)
    )


def test_mistakes_still_show_before_training():
    squares, complete = make_loader(X.reshape(-1, 2, 2), Y), Net()
    del complete.head
    assert_refused(UnsafeSetupError, "score_fn", squares)
    assert_refused(UnsafeSetupError, "score_fn", squares, model=complete, score_fn=lambda model, batch: batch["x"])


def test_a_predict_step_for_unlabelled_tuples():
    def step(model, batch):
        (x,) = batch
        return model.head(model(x / 9))

    with pytest.warns(GuaranteeWarning, match="predict_step"):
        fit_and_run("predict_step", with_step("predict_step", step, NPHead()), DataLoader(TensorDataset(X), 32))


def test_steps_that_run_another_copy_of_the_network():
    model = with_step("test_step", lambda model, batch: model.average(batch[0]))
    model.average = Net().body.requires_grad_(False)
    with pytest.warns(GuaranteeWarning, match="test_step"):
        fit_and_run("test_step", model)


def test_a_step_that_forgets_what_score_fn_and_the_others_do():
    class Forgetful(Net):
        def test_step(self, batch):
            return self(batch[0] / 9)

        def predict_step(self, batch):
            return self.decide(batch[0])

        def decide(self, x):
            return self.head(self(x))

    with pytest.warns(GuaranteeWarning, match="In predict_step"):
        fit_and_run("predict_step", Forgetful(NPHead()), score_fn=lambda model, batch: model(batch[0] / 9))


SCORING_CALLS = {"forward", "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"}
COUNTED = [
    name
    for name in vars(ModelHooks) | vars(DataHooks) | vars(CheckpointHooks)
    if not name.startswith("_") and name not in SCORING_CALLS and callable(getattr(L.LightningModule, name))
] + ["training_step", "validation_step", "test_step", "predict_step"]


@pytest.mark.parametrize(
    "trainer", [{}, {"num_sanity_val_steps": 0, "check_val_every_n_epoch": 2}, {"limit_val_batches": 0}]
)
def test_every_step_hook_and_sampler_runs_as_often_as_without_the_callback(trainer):
    class Shuffled(Sampler):
        def __init__(self, name):
            self.name, self.random = name, np.random.default_rng(0)

        def __len__(self):
            return len(X)

        def __iter__(self):
            calls[self.name] += 1
            return iter(self.random.permutation(len(X)).tolist())

    class Project(ValidatedNet):
        def train_dataloader(self):
            return make_loader(X, Y, sampler=Shuffled("train sampler"))

        def val_dataloader(self):
            return make_loader(*make_data(seed=1), sampler=Shuffled("validation sampler"))

    def counted(name):
        @functools.wraps(getattr(Project, name))
        def call(*args, **kwargs):
            calls[name] += 1
            return getattr(Project, name)(*args, **kwargs)

        return call

    runs = []
    for callbacks in ([], [NPCallback(calibration_loader=make_loader(*make_data(seed=2)))]):
        calls, model = Counter(), type("Counted", (Project,), {name: counted(name) for name in COUNTED})()
        run = make_trainer(*callbacks, ModelCheckpoint(f"run{len(runs)}"), **trainer)
        run.fit(model)
        run.test(model, make_loader(X, Y), verbose=False)
        run.predict(model, make_loader(X, Y))
        runs.append((calls, model.state_dict()))
    assert runs[0][0] == runs[1][0]
    assert runs[0][0]["train sampler"] == 2
    assert_same_weights(runs[0][1], runs[1][1])


@pytest.mark.parametrize("role", ["train", "validation"])
@pytest.mark.parametrize("draws_them", [False, True])
def test_the_real_draws_of_a_users_sampler_are_watched(role, draws_them):
    data = TensorDataset(*make_data(600))
    rows = range(190 if draws_them else 200, 600)
    own = DataLoader(data, batch_sampler=[list(rows[start : start + 50]) for start in range(0, len(rows), 50)])
    other = make_loader(*make_data(seed=1))
    callback, sampler = NPCallback(calibration_loader=DataLoader(Subset(data, range(200)), 32)), own.batch_sampler
    with pytest.raises(UnsafeSetupError, match=f"{role} loader contains") if draws_them else nullcontext():
        make_trainer(callback).fit(ValidatedNet(), *((own, other) if role == "train" else (other, own)))
    assert own.batch_sampler is sampler
    assert callback.head.is_calibrated != draws_them

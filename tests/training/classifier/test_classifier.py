import copy
import io
import subprocess
import sys

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from np_torch import (
    CheckpointError,
    NotCalibratedError,
    NPCallback,
    NPClassifier,
    NPHead,
    TabularNetwork,
    UnsafeSetupError,
    np_roc,
    rank_threshold,
)
from np_torch.training.classifier import classifier as classifier_module
from tests.support import loads_swa

CODES = torch.tensor([16_777_215.0, 12_345_677.0, 70_001.0])
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


def table(rows=360, classes=2, seed=0):
    """Three numeric columns far from the origin, and one of codes."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(rows) % classes
    x = 5 + torch.randn(rows, 4, generator=generator) + 2 * y[:, None]
    x[:, 3] = CODES[torch.randint(3, (rows,), generator=generator)]
    return x, y


def loader(x, y, shuffle=True):
    return DataLoader(TensorDataset(x, y), batch_size=64, shuffle=shuffle)


def classifier(outputs=1, **options):
    torch.manual_seed(0)
    return NPClassifier(
        TabularNetwork(outputs, in_features=4, categorical=[3], hidden=[8], max_categories=4), **options
    )


def make_trainer(callbacks=(), **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return L.Trainer(callbacks=list(callbacks), **{"max_epochs": 2, "enable_checkpointing": saves, **QUIET, **options})


def callback_of(trainer):
    (callback,) = [callback for callback in trainer.callbacks if isinstance(callback, NPCallback)]
    return callback


def assert_thresholds_fit_the_weights(model, x, held_out):
    """Each member's threshold is the order statistic of its own held-out scores under these very weights."""
    with torch.no_grad():
        scores = model.eval()(x).reshape(len(x), -1)
    assert scores.shape[1] == len(held_out)
    for member, rows in enumerate(held_out):
        rank = rank_threshold(len(rows), model.head.alpha, model.head.delta)
        expected = scores[rows, member].sort(descending=model.head.protected_class == 1).values[rank - 1]
        assert model.head.threshold[member].item() == pytest.approx(expected.item(), abs=1e-5)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    model, trainer = classifier(alpha=np.float64(0.1), protected_class=1), make_trainer(max_epochs=10)
    trainer.fit(model, loader(*table()))
    path = tmp_path_factory.mktemp("fitted") / "model.ckpt"
    trainer.save_checkpoint(path)
    return model, callback_of(trainer).holdout_indices, path


def test_fit_adds_a_callback_calibrates_and_learns(fitted):
    model, held_out, _ = fitted
    assert_thresholds_fit_the_weights(model, table()[0], held_out)
    x, y = table(seed=1)
    assert model(x).shape == (360,)
    assert (model.predict(x) == y).float().mean() > 0.85


def test_scaling_comes_from_the_training_rows_alone(fitted):
    model, held_out, _ = fitted
    x, _ = table()
    expected = classifier().network.fit_inputs(np.delete(x.numpy(), held_out[0], axis=0))
    torch.testing.assert_close(dict(model.network.named_buffers()), dict(expected.named_buffers()), rtol=0, atol=0)


def test_scaling_learned_beforehand_from_all_rows_is_replaced(fitted):
    model = classifier(alpha=0.1, protected_class=1)
    model.network.fit_inputs(table()[0])
    make_trainer(max_epochs=1).fit(model, loader(*table()))
    assert torch.equal(model.network.numbers.center, fitted[0].network.numbers.center)


class Doubling(L.LightningDataModule):
    def train_dataloader(self):
        return loader(*table())

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] * torch.tensor([2, 2, 2, 1]), batch[1]


def test_scaling_sees_rows_after_the_transfer_hooks(fitted):
    model = classifier(alpha=0.1, protected_class=1)
    make_trainer(max_epochs=1).fit(model, Doubling())
    torch.testing.assert_close(model.network.numbers.center, 2 * fitted[0].network.numbers.center)


def test_scaling_of_a_long_table_comes_from_evenly_spaced_rows(monkeypatch):
    monkeypatch.setattr(classifier_module, "SAMPLE_ROWS", 100)
    model, (x, y) = classifier(), table()
    trainer = make_trainer(max_epochs=1)
    trainer.fit(model, loader(x, y))
    rows = np.delete(x.numpy(), callback_of(trainer).holdout_indices[0], axis=0)[::3]
    assert torch.equal(model.network.numbers.center, classifier().network.fit_inputs(rows).numbers.center)


@pytest.mark.parametrize(
    ("network", "labels"),
    [
        (lambda: nn.Sequential(nn.Linear(3, 1), nn.Flatten(0)), lambda y: y.bool()),
        (lambda: nn.Linear(3, 1), lambda y: y.float()[:, None]),
        (lambda: nn.Linear(3, 2), lambda y: y.int()),
    ],
)
def test_any_output_shape_and_label_type_trains(network, labels):
    torch.manual_seed(0)
    x, y = table()
    x = x[:, :3] - 6
    model, trainer = NPClassifier(network, lr=0.2), make_trainer(max_epochs=5)
    trainer.fit(model, loader(x, labels(y)), loader(x + 0.01, labels(y), shuffle=False))
    assert (model.predict(x) == y).float().mean() > 0.85
    assert trainer.callback_metrics["val_power"] > 0.7


def test_predict_restores_modes_and_takes_arrays(fitted):
    model, x = copy.deepcopy(fitted[0]).train(), table(seed=1)[0]
    model.network.layers[0].eval()
    modes = [module.training for module in model.modules()]
    labels = model.predict(x.double().numpy())
    assert [module.training for module in model.modules()] == modes
    assert torch.equal(labels, model.head(model.eval()(x)))
    with pytest.raises(NotCalibratedError):
        classifier().predict(x)


def test_validate_test_and_predict_report_the_true_figures(fitted):
    model, (x, y) = fitted[0], table(seed=1)
    trainer, rows = make_trainer(), loader(x, y, shuffle=False)
    scores, labels = model.eval()(x).detach(), model.predict(x)

    (validated,) = trainer.validate(model, rows, verbose=False)
    assert validated["val_power"] == pytest.approx(np_roc(scores, y, alphas=[0.1], protected_class=1).lower[0])
    loss = nn.functional.binary_cross_entropy_with_logits(scores, y.float())
    assert validated["val_loss"] == pytest.approx(loss.item())

    (tested,) = trainer.test(model, rows, verbose=False)
    for label in (0, 1):
        assert tested[f"test_error_class_{label}"] == pytest.approx((labels[y == label] != label).float().mean().item())
    for batches in (rows, DataLoader(x, batch_size=100)):
        assert torch.equal(torch.cat(trainer.predict(model, batches)), labels)


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_logged_loss_is_the_members_mean_smoothed_cross_entropy(outputs):
    x, y = table()
    model = NPClassifier(nn.Linear(3, outputs), members=2, combine="mean", lr=0, label_smoothing=0.2)
    trainer = make_trainer(max_epochs=1, accumulate_grad_batches=2)
    trainer.fit(model, DataLoader(TensorDataset(x[:, :3], y), batch_size=360))
    rows = np.setdiff1d(range(360), callback_of(trainer).holdout_indices)
    logits = torch.cat([nn.functional.pad(network(x[rows, :3]), (2 - outputs, 0)) for network in model.networks])
    expected = nn.functional.cross_entropy(logits, y[rows].repeat(2), label_smoothing=0.2)
    assert trainer.callback_metrics["train_loss"].item() == pytest.approx(expected.item(), rel=1e-5)


def test_a_subclass_may_bring_its_own_steps():
    class Own(NPClassifier):
        def validation_step(self, batch, batch_idx):
            self.log("rows", float(len(batch[1])), reduce_fx="sum")

        test_step = validation_step

    model, trainer = Own(TabularNetwork(in_features=4, categorical=[3])), make_trainer(max_epochs=1)
    trainer.fit(model, loader(*table()), loader(*table(seed=1), shuffle=False))
    assert trainer.test(model, loader(*table(seed=1), shuffle=False), verbose=False) == [{"rows": 360}]


def test_a_checkpoint_loads_without_arguments(fitted):
    model, _, path = fitted
    x = table(seed=1)[0]
    assert torch.load(path, weights_only=True)["hyper_parameters"]["alpha"] == 0.1
    for source in (path, f"file://{path}", io.BytesIO(path.read_bytes())):
        loaded = NPClassifier.load_from_checkpoint(source)
        assert loaded.head.certificate == model.head.certificate
        assert torch.equal(loaded.eval()(x), model.eval()(x))


def test_loading_at_another_alpha_ranks_again_and_another_class_is_refused(fitted):
    _, held_out, path = fitted
    loaded = NPClassifier.load_from_checkpoint(path, alpha=0.2)
    assert loaded.head.certificate.alpha == 0.2
    assert_thresholds_fit_the_weights(loaded, table()[0], held_out)
    with pytest.raises(ValueError, match="train again"):
        NPClassifier.load_from_checkpoint(path, protected_class=0)
    with pytest.raises(ValueError, match="alphas"):
        NPClassifier.load_from_checkpoint(path, alphas=[0.2])


def test_another_network_must_be_given_and_the_callbacks_alpha_is_stored(tmp_path):
    (x, y), model = table(), NPClassifier(nn.Linear(3, 1))
    x = x[:, :3]
    trainer = make_trainer([NPCallback(alpha=0.2)], max_epochs=1)
    trainer.fit(model, loader(x, y))
    trainer.save_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    with pytest.raises(CheckpointError, match="network="):
        NPClassifier.load_from_checkpoint(tmp_path / "a.ckpt")
    loaded = NPClassifier.load_from_checkpoint(tmp_path / "a.ckpt", network=nn.Linear(3, 1))
    assert loaded.hparams.alpha == loaded.head.alpha == 0.2
    assert torch.equal(loaded.predict(x), model.predict(x))


def test_resume_and_a_second_fit_keep_the_scaling(fitted, monkeypatch):
    first, held_out, path = fitted
    monkeypatch.delattr(type(first.network.numbers), "fit")
    resumed, loaded = classifier(alpha=0.1, protected_class=1), NPClassifier.load_from_checkpoint(path)
    make_trainer(max_epochs=12).fit(resumed, loader(*table()), ckpt_path=path)
    make_trainer([NPCallback(seed=5)]).fit(loaded, loader(*table()))
    for model in (resumed, loaded):
        assert torch.equal(model.network.numbers.center, first.network.numbers.center)
        assert not torch.equal(model.network.layers[0].weight, first.network.layers[0].weight)
        assert_thresholds_fit_the_weights(model, table()[0], held_out)


@pytest.mark.parametrize(
    "averaging",
    [lambda: EMAWeightAveraging(decay=0.9), pytest.param(lambda: StochasticWeightAveraging(0.01, 2), marks=loads_swa)],
)
@pytest.mark.filterwarnings("ignore:SWA is currently only supported every epoch")
def test_weight_averaging_keeps_the_scaling_and_the_codes(averaging, tmp_path):
    model, (x, y) = classifier(members=2), table()
    saver = ModelCheckpoint(tmp_path)
    trainer = make_trainer([averaging(), saver], max_epochs=3)
    trainer.fit(model, loader(x, y), loader(*table(seed=1), shuffle=False))
    for kept in (model, NPClassifier.load_from_checkpoint(saver.best_model_path)):
        assert_thresholds_fit_the_weights(kept, x, callback_of(trainer).holdout_indices)
        for network in kept.networks:
            assert (network.categories(x[:, 3:]).sum(dim=1) == 1).all()
            assert (network.numbers.center > 5).all()


@pytest.mark.filterwarnings("ignore:.*tied at the threshold")
@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed", "64-true"])
def test_predict_scores_in_the_precision_of_the_calibration(precision, tmp_path):
    model, (x, y) = classifier(members=3), table()
    trainer = make_trainer(precision=precision, gradient_clip_val=1.0)
    trainer.fit(model, loader(x, y))
    assert model.network.batched
    assert (model.networks[0].categories(x[:, 3:].to(model.dtype)).sum(dim=1) == 1).all()
    fresh = table(3000, seed=1)[0]
    (labels,) = trainer.predict(model, DataLoader(fresh, batch_size=3000))
    assert torch.equal(model.predict(fresh), labels)

    trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.equal(NPClassifier.load_from_checkpoint(tmp_path / "a.ckpt").to(model.dtype).predict(fresh), labels)
    with pytest.raises(UnsafeSetupError, match=precision):
        model.half().predict(fresh)


def test_the_tuner_trains_on_scaled_inputs_and_leaves_no_scaling_behind(tmp_path):
    model, seen = classifier(), []
    model.network.register_forward_hook(lambda network, *_: seen.append(network.numbers.center.min().item()))
    Tuner(make_trainer(default_root_dir=tmp_path)).lr_find(model, loader(*table()), num_training=4, update_attr=False)
    assert min(seen[-4:]) > 5
    assert model.inputs_fitted == 0


def test_a_refused_fit_leaves_no_scaling_behind(fitted):
    model, (x, y) = classifier(alpha=0.1, protected_class=1), table()
    with pytest.raises(UnsafeSetupError, match="validation"):
        make_trainer([NPCallback(seed=9)], num_sanity_val_steps=0).fit(model, loader(x, y), loader(x, y, False))
    make_trainer(max_epochs=1).fit(model, loader(x, y))
    assert torch.equal(model.network.numbers.center, fitted[0].network.numbers.center)


def test_several_classes(tmp_path):
    (x, y), trainer = table(540, classes=3), make_trainer(max_epochs=8)
    model = classifier(3, alphas=np.array([0.1, 0.2]), priority=[2, 1, 0], members=2, combine="mean")
    trainer.fit(model, loader(x, y), loader(*table(90, 3, seed=1), shuffle=False))
    assert model(x).shape == (540, 3)
    assert [bounded.protected_class for bounded in model.head.certificate.classes] == [2, 1]
    assert (model.predict(x) == y).float().mean() > 0.8
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.equal(NPClassifier.load_from_checkpoint(tmp_path / "a.ckpt").predict(x), model.predict(x))
    assert NPClassifier.load_from_checkpoint(tmp_path / "a.ckpt", alphas=[0.2, 0.2]).head.alphas == (0.2, 0.2)
    with pytest.raises(ValueError, match="alphas"):
        NPClassifier.load_from_checkpoint(tmp_path / "a.ckpt", alpha=0.05)


@pytest.mark.slow
def test_a_compiled_module_trains_and_scores():
    model, (x, y) = classifier(members=2, combine="mean"), table(256)
    trainer = make_trainer(max_epochs=1)
    trainer.fit(torch.compile(model, backend="eager", fullgraph=True), loader(x, y), loader(*table(64, seed=1), False))
    assert_thresholds_fit_the_weights(model, x, callback_of(trainer).holdout_indices)


@pytest.mark.slow
def test_network_and_head_run_without_lightning(fitted, tmp_path):
    model, x = fitted[0], table(seed=1)[0]
    torch.save([nn.Sequential(model.network, model.head).eval(), x, model.predict(x)], tmp_path / "rule.pt")
    code = (
        "import sys, torch; rule, x, labels = torch.load(sys.argv[1], weights_only=False); "
        "assert torch.equal(rule(x), labels); assert not {'lightning', 'torchmetrics'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "rule.pt"], check=True)


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return loader(*table())

    def test_dataloader(self):
        return loader(*table(seed=1), shuffle=False)


def test_a_stock_lightning_cli_fits_and_restores(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cli"])
    network = {"class_path": "np_torch.TabularNetwork", "init_args": {"in_features": 4, "categorical": [3]}}
    trainer = {**QUIET, "max_epochs": 1, "default_root_dir": str(tmp_path)}
    config = {"model": {"network": network, "members": 2, "alpha": 0.1}, "trainer": trainer, "seed_everything": 0}
    fit = LightningCLI(NPClassifier, Data, save_config_callback=None, args={"subcommand": "fit", "fit": config})
    path = fit.trainer.checkpoint_callback.best_model_path

    config |= {"model": {"network": network}, "ckpt_path": path}
    test = LightningCLI(NPClassifier, Data, save_config_callback=None, args={"subcommand": "test", "test": config})

    for head in (test.model.head, NPClassifier.load_from_checkpoint(path).head, NPHead.from_checkpoint(path)):
        assert head.certificate == fit.model.head.certificate


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"combine": "median"}, ValueError, "combine"),
        ({"members": 0}, ValueError, "members"),
        ({"label_smoothing": 1}, ValueError, "label_smoothing"),
        ({"lr": -1}, ValueError, "lr"),
        ({"weight_decay": "1e-3"}, TypeError, "weight_decay"),
        ({"priority": [1, 0]}, ValueError, "give alphas"),
        ({"alphas": [0.1, 0.1], "alpha": 0.01}, ValueError, "two classes"),
        ({"alphas": [0.1, 0.1], "protected_class": 1}, ValueError, "priority"),
        ({"alphas": [0.1, 0.1], "members": 3}, ValueError, "mean"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        classifier(**options)


def test_a_batch_without_labels_in_second_place_is_refused():
    x, y = table()
    rows = DataLoader([{"x": row, "y": label} for row, label in zip(x, y, strict=True)], batch_size=64)
    with pytest.raises(TypeError, match=r"\(inputs, labels\)"):
        make_trainer().fit(classifier(), rows)

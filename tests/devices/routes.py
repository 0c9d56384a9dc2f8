"""The main routes on the device that NP_TORCH_DEVICE names: sim, cuda or mps. test_devices.py starts it."""

import csv
import io
import json
import os
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from np_torch import (
    NPROC,
    GuaranteeWarning,
    NotCalibratedError,
    NPCallback,
    NPClassifier,
    NPEnsemble,
    NPHead,
    NPMulticlassHead,
    NPPower,
    NPPredictionWriter,
    NPPredictor,
    TabularBlend,
    TabularNetwork,
    certify,
    collect_scores,
    np_roc,
)
from np_torch.cli.main import main
from tests.devices import simulated
from tests.training import kit
from tests.training.kit import Net, ValidatedNet, assert_same_weights, make_data, make_loader, reference_threshold

pytestmark = pytest.mark.filterwarnings(
    "error::np_torch.GuaranteeWarning", "ignore::np_torch.PowerWarning", "ignore:Be aware", "ignore:You defined"
)

DEVICE = os.environ.get("NP_TORCH_DEVICE", "sim")
X, Y = make_data()
NEW, NEW_Y = make_data(320, seed=1)


@pytest.fixture(autouse=True, params=["with float64", "without float64"])
def _device(request, monkeypatch, tmp_path):
    if DEVICE == "sim":
        simulated.install()
    if request.param == "without float64":
        if DEVICE != "sim":
            pytest.skip("only the simulated device can lose a type")
        monkeypatch.setenv("SIM_NO_FLOAT64", "1")
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(params=[False, True], ids=["float32", "autocast"])
def mixed(request):
    return request.param


def make_trainer(*callbacks, mixed=False, **options):
    place = {"strategy": simulated.Strategy(), "accelerator": "auto"} if DEVICE == "sim" else {"accelerator": DEVICE}
    plugins = [MixedPrecision("bf16-mixed", DEVICE)] if mixed else None
    return kit.make_trainer(*callbacks, plugins=plugins, devices=1, **place, **options)


def rescore(state, x, mixed):
    with torch.random.fork_rng(devices=[]):
        model = Net().eval()
    model.load_state_dict({key: value for key, value in state.items() if key.startswith("body")})
    with torch.no_grad(), torch.autocast(DEVICE, torch.bfloat16) if mixed else nullcontext():
        return torch.cat([model.to(DEVICE)(part.to(DEVICE)) for part in x.split(32)]).cpu()


def assert_fresh(head, state, held_out, mixed):
    assert head.threshold.item() == reference_threshold(rescore(state, held_out, mixed))
    assert (head.certificate.device, head.certificate.precision) == (DEVICE, "bf16-mixed" if mixed else "32-true")


def assert_checkpoint_fresh(path, held_out, mixed):
    assert_fresh(NPHead.from_checkpoint(path), torch.load(path, map_location="cpu")["state_dict"], held_out, mixed)


@pytest.mark.parametrize("addresses", [True, False])
def test_fit_checkpoints_and_resume(mixed, addresses, monkeypatch):
    if not addresses:  # as on lazy and XLA devices
        monkeypatch.setattr(torch.Tensor, "data_ptr", lambda tensor: 0)

    def run(x, folder, epochs=2, **options):
        callback, model = NPCallback(), ValidatedNet(NPHead())
        saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
        trainer = make_trainer(callback, EMAWeightAveraging(decay=0.9), saver, mixed=mixed, max_epochs=epochs)
        trainer.fit(model, make_loader(x, Y), make_loader(NEW, NEW_Y), **options)
        trainer.save_checkpoint(f"{folder}/after.ckpt", weights_only=True)
        (held,) = callback.holdout_indices
        assert_fresh(callback.head, model.state_dict(), x[held], mixed)
        for path in Path(folder).iterdir():
            assert_checkpoint_fresh(path, x[held], mixed)
        return held, model.state_dict()

    held, state = run(X, "first")
    assert_same_weights(state, run(X.index_add(0, held, X[held]), "changed")[1])
    assert torch.equal(run(X, "resumed", 3, ckpt_path="first/epoch=0.ckpt")[0], held)


def test_later_saves_score_on_the_device_of_the_fit(mixed):
    class Placed(Net):
        def on_fit_start(self):
            self.zero = torch.zeros(4, device=self.device)

        def forward(self, x):
            return super().forward(x - self.zero)

    callback, model = NPCallback(), Placed()
    trainer = make_trainer(callback, ModelCheckpoint(".", "{epoch}", save_top_k=-1), mixed=mixed, max_epochs=6)
    trainer.fit(model, make_loader(X, Y))
    trainer.save_checkpoint("after.ckpt")
    assert NPHead.from_checkpoint("after.ckpt").certificate == callback.head.certificate

    model.load_state_dict(torch.load("epoch=0.ckpt", map_location="cpu")["state_dict"])
    trainer.save_checkpoint("early.ckpt")
    assert_checkpoint_fresh("early.ckpt", X[callback.holdout_indices[0]], mixed)
    assert model.device.type == "cpu"

    nn.init.zeros_(model.half().body[4].bias)
    with pytest.warns(UserWarning, match="their fit scored in torch.float32"):
        trainer.save_checkpoint("cast.ckpt")
    with pytest.raises(NotCalibratedError):
        NPHead.from_checkpoint("cast.ckpt")


def test_testing_and_predicting(mixed):
    callback, model = NPCallback(), ValidatedNet()
    trainer = make_trainer(callback, ModelCheckpoint(".", "end"), mixed=mixed)
    trainer.fit(model, make_loader(X, Y))
    labels = callback.head(rescore(model.state_dict(), NEW, mixed))
    (results,) = trainer.test(model, make_loader(NEW, NEW_Y), ckpt_path="best", verbose=False)
    assert results["test_error_class_0"] == pytest.approx(labels[NEW_Y == 0].float().mean().item())

    predictor = NPPredictor.from_checkpoint("end.ckpt", Net()).to(DEVICE)
    reads = torch.ops.sim.reads() if DEVICE == "sim" else None
    predicted = torch.cat([predictor(batch) for batch in make_loader(NEW, NEW_Y)])
    assert reads is None or torch.ops.sim.reads() == reads
    assert predicted.device.type == DEVICE
    assert torch.equal(predicted.cpu(), labels)
    assert reads is None or torch.ops.sim.reads() > reads
    ensemble = NPEnsemble.from_checkpoints(["end.ckpt"], Net).to(DEVICE)
    assert torch.equal(torch.cat([ensemble(part) for part in NEW.split(32)]).cpu(), labels)
    assert (callback.predict(NEW) == labels).float().mean() > 0.97  # back on the CPU, which may round otherwise


def test_no_batch_of_a_bulk_run_waits(mixed):
    callback, model, reads = NPCallback(subgroups=torch.arange(300) // 150, alpha=0.2), ValidatedNet(), []
    make_trainer(callback, mixed=mixed).fit(model, make_loader(X, Y))
    scores, predictor = rescore(model.state_dict(), NEW, mixed), NPPredictor(model, callback.head)
    counter = LambdaCallback(on_predict_batch_end=lambda *_: reads.append(DEVICE == "sim" and torch.ops.sim.reads()))
    for module, callbacks, subgroups in [
        (model, [callback], 1),
        (predictor.to_lightning(), [], 1),
        (NPEnsemble([model], [callback.head]).to_lightning(), [], None),
    ]:
        reads.clear()
        writer = NPPredictionWriter("out", overwrite=True, columns={"truth": 1}, subgroups=subgroups)
        trainer = make_trainer(*callbacks, writer, counter, mixed=mixed and bool(callbacks))
        trainer.predict(module, make_loader(NEW, NEW_Y), return_predictions=False)
        assert reads == reads[:1] * 10  # only the first is checked
        table = pd.read_parquet("out")
        assert table["score"].tolist() == scores.tolist()
        assert table["label"].tolist() == callback.head(scores, subgroups and NEW_Y).tolist()


@pytest.mark.parametrize(
    "options", [{}, {"members": 3}, {"members": 2, "combine": "mean"}, {"alphas": [0.1, 0.1]}], ids=str
)
def test_the_classifier_and_its_members(options, mixed):
    classes = 3 if "alphas" in options else 2
    (x, y), (new, new_y) = make_data(450, classes=classes), make_data(300, 1, classes)
    model = NPClassifier(TabularNetwork(3 if classes == 3 else 1, in_features=4, hidden=[8]), lr=0.05, **options)
    trainer = make_trainer(mixed=mixed)
    trainer.fit(model, make_loader(x, y), make_loader(new, new_y))
    assert classes == 3 or trainer.callback_metrics["val_power"] > 0.2
    (results,) = trainer.test(model, make_loader(new, new_y, batch_size=300), verbose=False)
    trainer.save_checkpoint("model.ckpt")
    labels = NPClassifier.load_from_checkpoint("model.ckpt", map_location="cpu").to(DEVICE).predict(new).cpu()
    assert results["test_error_class_0"] == pytest.approx((labels[new_y == 0] != 0).float().mean().item())


@pytest.mark.parametrize("protected_class", [0, 1])
def test_a_block_of_ties_keeps_its_side(protected_class, mixed):
    for seed in range(4):
        torch.manual_seed(seed)
        y = torch.arange(1000) % 2
        kinds = torch.randint(4, (1000,)) + (y != protected_class)
        model = NPClassifier(
            nn.Sequential(nn.Linear(5, 16), nn.ReLU(), nn.Linear(16, 1)), lr=0.05, protected_class=protected_class
        )
        make_trainer(NPCallback(groups=range(1000)), mixed=mixed).fit(
            model, make_loader(torch.eye(5)[kinds], y, batch_size=100)
        )
        expected = [protected_class] * 4 + [1 - protected_class]
        for dtype in (torch.float32, torch.float16, torch.bfloat16):
            assert model.head(model.network.to(dtype)(torch.eye(5, dtype=dtype))).tolist() == expected


def test_a_default_device(mixed):
    with torch.device(DEVICE):
        callback, model = NPCallback(), ValidatedNet()
        trainer = make_trainer(callback, mixed=mixed)
        trainer.fit(model, make_loader(X.to(DEVICE), Y.to(DEVICE)))
        trainer.save_checkpoint("model.ckpt")
        trainer.test(model, make_loader(NEW, NEW_Y), verbose=False)
        labels = NPPredictor.from_checkpoint("model.ckpt", Net())(NEW[:32])
        classifier = NPClassifier(TabularNetwork(in_features=4, hidden=[8]), members=2)
        make_trainer(mixed=mixed).fit(classifier, make_loader(X, Y), make_loader(NEW, NEW_Y))
        assert classifier.head.is_calibrated
    assert len(callback.audits) == 1
    assert_checkpoint_fresh("model.ckpt", X[callback.holdout_indices[0]], mixed)
    assert torch.equal(labels.cpu(), callback.head(rescore(model.state_dict(), NEW[:32], mixed)))


@pytest.mark.parametrize("place", ["cpu", DEVICE])
def test_pickles_with_map_location(place):
    callback = NPCallback(band_holdout=0.5)
    kit.make_trainer(callback, precision="64-true").fit(Net(), make_loader(X, Y))
    several = NPMulticlassHead([0.1, 0.1]).calibrate(make_data(300, classes=3)[0][:, :3], make_data(300, classes=3)[1])
    for head, scores in [(callback.head, NEW[:, 0]), (several, NEW[:, :3])]:
        file = io.BytesIO()
        torch.save(head.to(DEVICE), file)
        assert DEVICE.encode() + b":0" not in file.getvalue()
        loaded = torch.load(io.BytesIO(file.getvalue()), map_location=place, weights_only=False)
        assert torch.equal(loaded(scores.to(place)).cpu(), head.cpu()(scores))
    assert callback.head.reranked(alpha=0.2).is_calibrated


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_metrics_and_scoring_by_hand(dtype):
    scores, labels = collect_scores(nn.Linear(4, 1).to(DEVICE, dtype), make_loader(X.to(dtype), Y), progress=False)
    assert scores.device.type == labels.device.type == DEVICE
    expected = np_roc(scores.cpu(), Y, alphas=[0.1, 0.3])
    assert np_roc(scores, labels, alphas=[0.1, 0.3]).lower.tolist() == expected.lower.tolist()
    for streaming in (False, True):
        band, power = (
            NPROC(alphas=[0.1, 0.3], streaming=streaming).to(DEVICE),
            NPPower(0.3, streaming=streaming).to(DEVICE),
        )
        band.update(scores, labels), power.update(scores, labels)
        assert band.compute().lower == pytest.approx(expected.lower, abs=0.02 * streaming)
        assert power.compute().item() == pytest.approx(expected.lower[1], abs=0.02)
    head = NPHead().calibrate(scores[labels == 0])
    assert head.audit(scores, labels) == head.audit(scores.cpu(), Y)


@pytest.mark.parametrize("dtype", ["float64", "int64"])
def test_trees_from_a_numpy_table(dtype, monkeypatch):
    monkeypatch.setattr("np_torch.models.growing.ROUNDS", 8)
    table = (3 * X).numpy().astype(dtype)
    blend = TabularBlend(in_features=4).to(DEVICE).fit_inputs(table).fit_trees(table, Y)
    assert blend.eval()(NEW.to(DEVICE)).isfinite().all()


class Masked(nn.Linear):
    shift = 0

    def forward(self, x, mask=1):
        return super().forward(x.float() * mask) + self.shift


@pytest.mark.parametrize("place", ["cpu", DEVICE])
def test_float64_at_calibration_need_not_reach_the_device(place):
    new, mask = NEW.to(place), torch.ones_like(NEW).to(place)
    for batch, given in [((X.double(), Y), new), ((X, torch.ones_like(X), Y.double()), [new, mask])]:
        predictor = certify(model := Masked(4, 1), [batch], label_key=len(batch) - 1)
        expected = predictor.head(model(NEW))
        assert torch.equal(predictor.to(DEVICE)(given).cpu(), expected)
        model.shift = 5  # which only the probe batch can show
        with pytest.warns(GuaranteeWarning, match="trial batch"):
            NPPredictor(model, predictor.head)


def test_integer_scores():
    votes = torch.arange(100).to(DEVICE)
    assert NPHead().calibrate(votes)(votes).sum().item() == 1


def test_the_command_line(mixed, capsys):
    flags = ["--trainer.accelerator", DEVICE]
    if DEVICE == "sim":
        flags = ["--trainer.strategy", json.dumps({"class_path": "tests.devices.simulated.Strategy"})]
    if mixed:
        plugin = {"precision": "bf16-mixed", "device": DEVICE}
        flags += [
            "--trainer.plugins",
            json.dumps({"class_path": "lightning.pytorch.plugins.MixedPrecision", "init_args": plugin}),
        ]
    both_tests = ["--data.test", "0.2", "--data.test_folds", "3"]
    main(["fit", "--data.source", "breast_cancer", "--trainer.max_epochs", "2", *both_tests, *flags])
    fitted, flags = capsys.readouterr().out, [*flags, "--ckpt_path", "lightning_logs/version_0/model.ckpt"]
    assert NPHead.from_checkpoint(flags[-1]).certificate.device == DEVICE
    main(["test", *flags])
    assert capsys.readouterr().out.strip() in fitted
    assert "569 cross-validated rows" in fitted
    main(["predict", "--data.source", "breast_cancer", "--output", "out.csv", *flags])
    assert len(list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))) == 569

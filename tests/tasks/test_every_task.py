"""Each task works wherever two classes do, with no leak and no stale threshold."""

import pickle
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI

from np_torch import NPCallback, NPPredictor
from np_torch.cli.main import main
from tests.tasks.kit import SITES, TASKS, draw, loader
from tests.training.kit import assert_same_weights, make_trainer, rescore

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:Be aware", "ignore:You defined")

each_task = pytest.mark.parametrize("task", TASKS, ids=lambda task: task.name)


def assert_checkpoint_fresh(task, path, x, labels, alpha=None):
    checkpoint = torch.load(path, weights_only=True)
    split, certificate = (
        checkpoint["np_torch"]["split"],
        NPPredictor.from_checkpoint(path, task.build(), alpha=alpha).certificate,
    )
    (held,) = split["holdout"]
    expected = task.thresholds(rescore(checkpoint["state_dict"], x[held]), labels, held, split, alpha or 0.05)
    assert [bound.threshold for bound in certificate.bounds] == pytest.approx(expected, abs=1e-5)
    assert certificate.proved
    assert type(certificate).from_dict(certificate.to_dict()) == certificate
    return held


def fit(task, x, labels, folder, epochs=2, ckpt_path=None, trainer_options=(), **options):
    callback, model = NPCallback(**task.options, **options), task.build()
    saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    trainer = make_trainer(callback, EMAWeightAveraging(decay=0.8), saver, max_epochs=epochs, **dict(trainer_options))
    trainer.fit(model, loader(x, *labels), loader(*draw(task.name, 1)), ckpt_path=ckpt_path)
    trainer.save_checkpoint(f"{folder}/after.ckpt", weights_only=True)
    for path in Path(folder).iterdir():
        assert torch.equal(assert_checkpoint_fresh(task, path, x, labels), callback.holdout_indices[0])
    return callback, model


@each_task
@pytest.mark.slow
def test_checkpoints_ranking_again_and_resume(task):
    x, *labels = draw(task.name)
    callback, model = fit(task, x, labels, "first")
    (held,) = callback.holdout_indices
    assert_checkpoint_fresh(task, "first/after.ckpt", x, labels, alpha=0.2)
    assert_same_weights(model.state_dict(), fit(task, x.index_add(0, held, x[held]), labels, "other")[1].state_dict())
    resumed, _ = fit(task, x, labels, "resumed", 3, "first/epoch=0.ckpt", seed=7)
    assert torch.equal(resumed.holdout_indices[0], held)


@each_task
@pytest.mark.slow
def test_the_predictor_export_and_a_test_run(task):
    (x, *labels), (new, *true) = draw(task.name), draw(task.name, 2)
    callback, model = fit(task, x, labels, "first")
    predictor, expected = (
        NPPredictor.from_checkpoint("first/after.ckpt", task.build()),
        callback.head(model.eval()(new)),
    )
    assert len(expected.unique()) > 1
    torch.compiler.reset()
    program = torch.export.export(predictor, (new[:9],), dynamic_shapes=({0: torch.export.Dim("rows")},)).module()
    compiled = torch.compile(predictor, backend="eager", fullgraph=True)
    for predict in (callback.predict, pickle.loads(pickle.dumps(predictor)), program, compiled):
        assert torch.equal(predict(new), expected)
    assert torch.equal(predictor([new, *true]), expected)

    tester = NPCallback()
    make_trainer(tester).test(task.build(), loader(new, *true), ckpt_path="first/after.ckpt", verbose=False)
    assert tester.head.certificate == callback.head.certificate
    assert tester.audits == (callback.head.audit(model(new), true[0] if true else torch.zeros(len(new))),)


class Data(L.LightningDataModule):
    def __init__(self, task: str):
        super().__init__()
        self.task, self.sites = task, SITES

    def train_dataloader(self):
        return loader(*draw(self.task))

    def test_dataloader(self):
        return loader(*draw(self.task, 1))

    predict_dataloader = test_dataloader


@each_task
@pytest.mark.slow
def test_yaml_alone(task, monkeypatch, capsys):
    options = {
        **task.options,
        **({"subgroups": "sites", "test_subgroups": "sites"} if task.name == "subgroups" else {}),
    }
    config = {
        "model": {
            "class_path": f"{task.module.__module__}.{task.module.__name__}",
            "init_args": {"outputs": task.outputs},
        },
        "data": {"class_path": f"{__name__}.Data", "init_args": {"task": task.name}},
        "trainer": {
            "max_epochs": 1,
            "accelerator": "cpu",
            "callbacks": [{"class_path": "np_torch.NPCallback", "init_args": options}],
        },
    }
    Path("np.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.setattr(sys, "argv", ["cli"])
    path = LightningCLI(args=["fit", "--config", "np.yaml"]).trainer.checkpoint_callback.best_model_path
    x, *labels = draw(task.name)
    assert_checkpoint_fresh(task, path, x, labels)

    main(["fit", "--config", "np.yaml"])
    flags = ["--config", "np.yaml", "--ckpt_path", "lightning_logs/version_1/model.ckpt"]
    main(["test", *flags])
    main(["predict", *flags, "--output", "out.csv"])
    said = capsys.readouterr().out
    assert "Wrote 900 rows" in said
    assert ("'1' in 'south':" in said) == (task.name == "subgroups")


def in_two_processes():
    for task in TASKS:
        x, *labels = draw(task.name)
        callback, _ = fit(task, x, labels, task.name, trainer_options={"strategy": "ddp_fork", "devices": 2})
        assert torch.equal(callback.predict(x), NPPredictor.from_checkpoint(f"{task.name}/after.ckpt", task.build())(x))


@pytest.mark.slow
def test_two_processes():
    code = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import in_two_processes; in_two_processes()"
    subprocess.run([sys.executable, "-c", code, Path(__file__).parents[2]], check=True, timeout=240)

"""The scores and labels that are written are the certified ones: for every task, precision and hook."""

from contextlib import nullcontext
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader

from np_torch import (
    NotCalibratedError,
    NPCallback,
    NPClassifier,
    NPEnsemble,
    NPHead,
    NPPredictionWriter,
    NPPredictor,
    NPTriageHead,
    UnsafeSetupError,
)
from tests.tasks.kit import SITES, TASKS, draw, loader
from tests.training.kit import Net, ValidatedNet, make_data, make_loader, make_trainer, rescore
from tests.training.writer.kit import certificates, make_predictor, read, visible, write

pytestmark = pytest.mark.filterwarnings(
    "error::np_torch.GuaranteeWarning", "ignore::np_torch.PowerWarning", "ignore:You defined"
)

X, Y = make_data()
NEW, NEW_Y = make_data(97, seed=1)  # the last batch has one row


def fit(model, data=None, path="model.ckpt", precision="32-true", **options):
    callback = NPCallback(verbose=False, **options)
    trainer = make_trainer(callback, max_epochs=1, precision=precision)
    trainer.fit(model, make_loader(X, Y) if data is None else data)
    trainer.save_checkpoint(path)
    return callback


def assert_written(scores, head):
    table = read()
    assert table["score"].tolist() == scores.tolist()
    assert table["label"].tolist() == (scores.double() > head.certificate.threshold + head.certificate.margin).tolist()
    assert certificates() == [head.certificate.to_dict()]


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return make_loader(X, Y)

    def predict_dataloader(self):
        return make_loader(NEW, NEW_Y)


class Halving:
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return [batch[0] / 2, *batch[1:]]

    def on_after_batch_transfer(self, batch, dataloader_idx):
        batch[0].add_(1)
        return batch


class HalvingData(Halving, Data):
    pass


class HalvingNet(Halving, ValidatedNet):
    pass


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.name)
def test_every_task(task):
    model, x = task.build(), draw(task.name, 1)[0]
    callback = fit(model, loader(*draw(task.name)), **task.options)
    scores = rescore(model.state_dict(), x)
    predictor = NPPredictor.from_checkpoint("model.ckpt", task.build())
    returned = write(loader(x), "shipped", predictor.to_lightning())
    write(loader(x), "beside", model, [callback])
    assert torch.equal(torch.cat(returned), callback.head(scores))
    for folder in ("shipped", "beside"):
        table = read(folder)
        assert np.stack(table["score"]).tolist() == scores.tolist()
        assert np.stack(table["label"]).tolist() == callback.head(scores).tolist()
        assert certificates(folder) == [callback.head.certificate.to_dict()]


def test_each_row_meets_its_subgroups_threshold():
    task, (x, y) = TASKS[0], draw("subgroups", 1)
    model = task.build()
    callback = fit(model, loader(*draw("subgroups")), **task.options)
    cutoffs = {each.subgroup: each.threshold - each.margin for each in callback.head.certificate.subgroups}
    scores = rescore(model.state_dict(), x)
    expected = [score >= cutoffs[site] for score, site in zip(scores.tolist(), SITES, strict=True)]
    assert expected != callback.head(scores).tolist()

    rows, predictor = DataLoader(list(zip(x, y, SITES.tolist(), strict=True)), 32), NPPredictor(model, callback.head)
    assert torch.cat(make_trainer().predict(predictor.to_lightning(subgroups=2), rows)).tolist() == expected
    for options in (
        {"module": predictor.to_lightning(subgroups=lambda batch: batch[2])},
        {"module": predictor.to_lightning(), "subgroups": -1},
        {"module": model, "callbacks": [callback], "subgroups": 2},
    ):
        write(rows, overwrite=True, **options)
        assert read()["label"].tolist() == expected
        assert read()["subgroup"].tolist() == SITES.tolist()
    with pytest.raises(ValueError, match="no thresholds by subgroup"):
        make_predictor().to_lightning(subgroups=1)


def test_an_ensemble():
    models = [Net(seed=seed) for seed in range(3)]
    heads = [fit(model, path=f"{seed}.ckpt", seed=seed).head for seed, model in enumerate(models)]
    ensemble = NPEnsemble.from_checkpoints([f"{seed}.ckpt" for seed in range(3)], Net)
    write(make_loader(NEW, NEW_Y), module=ensemble.to_lightning())
    scores = torch.stack([rescore(model.state_dict(), NEW) for model in models], dim=1)
    votes = sum(head(scores[:, place]) for place, head in enumerate(heads))
    assert np.stack(read()["score"]).tolist() == scores.tolist()
    assert read()["label"].tolist() == (votes >= 2).tolist()
    assert certificates() == [ensemble.certificate.to_dict()]
    with pytest.raises(ValueError, match="A vote has no thresholds by subgroup"):
        write(module=ensemble.to_lightning(), subgroups=1, overwrite=True)


def test_rows_for_review_and_one_score_from_two_logits():
    head = NPTriageHead([0.05, 0.05]).calibrate([*range(1, 101), *range(51, 151)], [0] * 100 + [1] * 100)
    logits = torch.tensor([[1.0, 101.0], [5.0, 80.0], [0.0, 51.0], [0.0, torch.nan]])
    write(DataLoader(logits, 2), module=NPPredictor(torch.nn.Identity(), head).to_lightning())
    assert read()["score"].tolist() == pytest.approx([100, 75, 51, np.nan], nan_ok=True)
    assert read()["label"].tolist() == [1, -1, 0, -1]
    assert certificates() == [head.certificate.to_dict()]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true", "64-true"])
def test_a_trainers_precision_changes_nothing(precision):
    model = Net()
    callback = fit(model, precision=precision)
    scores, predictor = rescore(model.state_dict(), NEW, precision), NPPredictor.from_checkpoint("model.ckpt", Net())
    for other in {"bf16-mixed", "bf16-true", "64-true"} - {precision}:
        with pytest.raises(UnsafeSetupError, match="Leave precision out"):
            write(make_loader(NEW, NEW_Y), module=predictor.to_lightning(), trainer={"precision": other})
    for options in ({}, {"precision": precision}):
        write(make_loader(NEW, NEW_Y), module=predictor.to_lightning(), trainer=options, overwrite=True)
        assert_written(scores, callback.head)
    write(DataLoader(NEW, 32), module=model, callbacks=[callback], trainer={"precision": precision}, overwrite=True)
    assert_written(scores, callback.head)


def test_a_models_hooks_are_applied_once():
    model = HalvingNet()
    callback = fit(model)
    scores = rescore(model.state_dict(), NEW / 2 + 1)
    shipped = NPPredictor.from_checkpoint("model.ckpt", HalvingNet).to_lightning()
    for data in (make_loader(NEW, NEW_Y), Data()):
        write(data, module=shipped, overwrite=True)
        assert_written(scores, callback.head)
    write(make_loader(NEW, NEW_Y), module=model, callbacks=[callback], overwrite=True)
    assert_written(scores, callback.head)


def test_a_datamodules_hooks_are_applied_once_or_refused():
    model = Net()
    callback = fit(model, HalvingData())
    predictor = NPPredictor.from_checkpoint("model.ckpt", Net, score_fn=lambda net, batch: net(batch[0] / 2 + 1))
    for options in ({"module": predictor.to_lightning()}, {"module": model, "callbacks": [callback]}):
        write(HalvingData(), overwrite=True, **options)
        assert_written(rescore(model.state_dict(), NEW / 2 + 1), callback.head)

    class Augmenting(Data):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] + self.trainer.training, batch[1]]

    model = Net()
    callback = fit(model)
    shipped = NPPredictor(model, callback.head).to_lightning()
    with pytest.raises(UnsafeSetupError, match="The DataModule changes the batches"):
        write(HalvingData(), module=shipped, overwrite=True)
    write(Augmenting(), module=shipped, overwrite=True)
    assert_written(rescore(model.state_dict(), NEW), callback.head)


@pytest.mark.parametrize("first", [False, True], ids=["callback first", "writer first"])
@pytest.mark.parametrize("step", ["none", "probabilities", "argument", "nothing", "other inputs"])
def test_whatever_the_users_step_returns(step, first):
    class Own(Net):
        def forward(self, x, probabilities=False):
            return super().forward(x).sigmoid() if probabilities else super().forward(x)

    model = Own()
    head = fit(model).head
    steps = {
        "probabilities": lambda self, batch: self(batch[0]).sigmoid_(),
        "argument": lambda self, batch: self(batch[0], probabilities=True),
        "nothing": lambda self, batch: "done",
        "other inputs": lambda self, batch: self(batch[0].mul_(3)),
    }
    if step in steps:
        Own.predict_step = steps[step]
    trainer, fresh = make_trainer(*[NPCallback(), NPPredictionWriter("out")][:: -1 if first else 1]), Own(seed=1)
    with pytest.warns(match="are not those of") if step == "other inputs" else nullcontext():
        trainer.predict(fresh, make_loader(NEW, NEW_Y, batch_size=32), ckpt_path="model.ckpt")
    assert_written(rescore(model.state_dict(), NEW), head)
    assert "predict_step" not in {*vars(fresh), *vars(trainer.strategy)}


def test_identifiers_are_not_taken_for_inputs():
    class Masked(Net):
        def forward(self, x, mask=None):
            return super().forward(x)

        def unpack(self, batch):
            return batch["x"], batch["labels"]

    model = Masked()
    callback = fit(model, DataLoader([{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)], 32))
    rows = DataLoader([{"x": x, "id": place} for place, x in enumerate(NEW)], 32)
    for module, callbacks in [(NPPredictor(model, callback.head).to_lightning(), []), (model, [callback])]:
        write(rows, module=module, callbacks=callbacks, columns=["id"], overwrite=True)
        assert_written(rescore(model.state_dict(), NEW), callback.head)


def test_a_score_fn_gets_batches_as_in_training():
    def score_fn(model, batch):
        x, y = batch
        return model(x).squeeze() + 0 * y.squeeze()

    model = Net()
    callback = fit(model, score_fn=score_fn)
    rows = DataLoader([(x, f"row {place}") for place, x in enumerate(NEW)], 32)
    shipped = NPPredictor(model, callback.head, score_fn=score_fn).to_lightning()
    for module, callbacks in [(shipped, []), (model, [callback])]:
        write(rows, module=module, callbacks=callbacks, columns={"name": 1}, overwrite=True)
        assert_written(rescore(model.state_dict(), NEW), callback.head)


def test_a_route_that_is_not_the_calibrations_is_refused():
    model, rows = Net(), make_loader(NEW, NEW_Y)
    fit(model, HalvingData())
    with pytest.warns(match="which this run lacks"), pytest.raises(UnsafeSetupError, match="the model alone"):
        make_trainer(NPCallback(), NPPredictionWriter("out")).predict(Net(), rows, ckpt_path="model.ckpt")

    model, seen = Net(), []
    callback = fit(model)
    model.body.register_forward_hook(lambda *arguments: seen.append(1))
    with pytest.raises(UnsafeSetupError, match="A forward hook"):
        write(rows, module=model, callbacks=[callback])
    write(rows, module=NPPredictor(model, callback.head).to_lightning())
    assert_written(rescore(model.state_dict(), NEW), callback.head)


def test_a_classifier_brings_its_own_callback_and_a_fit_writes_nothing():
    model = NPClassifier(torch.nn.Linear(4, 1), members=3)
    trainer = make_trainer(NPPredictionWriter("out"), max_epochs=1)
    trainer.fit(model, make_loader(X, Y))
    assert not Path("out").exists()
    labels = trainer.predict(model, make_loader(NEW, NEW_Y))
    assert read()["label"].tolist() == torch.cat(labels).tolist()
    assert np.stack(read()["score"]).shape == (len(NEW), 3)


def test_nothing_is_written_without_a_valid_threshold():
    model, rows = ValidatedNet(), make_loader(NEW, NEW_Y)
    with pytest.raises(NotCalibratedError):
        NPPredictor(model, NPHead()).to_lightning()
    with pytest.raises(NotCalibratedError):
        write(rows, module=model, callbacks=[NPCallback()])
    callback = fit(model)
    shipped = NPPredictor.from_checkpoint("model.ckpt", Net).to_lightning()
    with pytest.raises(UnsafeSetupError, match="a Trainer without an NPCallback"):
        write(rows, module=shipped, callbacks=[callback])
    with pytest.raises(UnsafeSetupError, match="Leave ckpt_path out"):
        make_trainer().predict(shipped, rows, ckpt_path="model.ckpt")
    assert callback.head.certificate == shipped.certificate
    for network, module, callbacks in [(shipped.predictor.model, shipped, []), (model, model, [callback])]:
        torch.nn.init.ones_(network.body[0].weight)
        with pytest.raises(NotCalibratedError, match="weights have changed"):
            write(rows, module=module, callbacks=callbacks)
    assert visible() == []


@pytest.mark.filterwarnings("ignore:LightningCLI's args")
def test_lightning_cli_predicts_from_a_checkpoint():
    model = Net()
    head = fit(model, alpha=0.1).head
    Path("predict.yaml").write_text("""
        ckpt_path: model.ckpt
        return_predictions: false
        trainer:
          accelerator: cpu
          logger: false
          callbacks:
            - class_path: np_torch.NPCallback
            - class_path: np_torch.NPPredictionWriter
              init_args: {folder: out, columns: {truth: 1}}
    """)
    LightningCLI(Net, Data, save_config_callback=None, args=["predict", "--config", "predict.yaml"])
    assert_written(rescore(model.state_dict(), NEW), head)
    assert read()["truth"].tolist() == NEW_Y.tolist()

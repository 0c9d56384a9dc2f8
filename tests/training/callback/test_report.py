"""What the callback says: at the start, to the logger, and in a test run."""

import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader

from np_torch import NPCallback, NPClassifier, NPMulticlassHead
from tests.training.kit import ROWS, Net, make_data, make_loader, make_trainer

X, Y = make_data()
NEW, NEW_Y = make_data(500, seed=1)


class WithTestStep(Net):
    def test_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("batches", 1.0, reduce_fx="sum", batch_size=1)


def fit(model, data=(X, Y), logger=False, **options):
    callback = NPCallback(**options)
    trainer = make_trainer(callback, logger=logger)
    trainer.fit(model, make_loader(*data))
    return callback, trainer


def logged(logger):
    rows = csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines())
    return {name: float(value) for row in rows for name, value in row.items() if value}


@pytest.mark.parametrize(
    ("options", "line"),
    [
        (
            {"holdout": 70, "band_holdout": 0.1},
            "holds out 70 of the 150 rows of class 0 and 15 of the 150 rows of class 1.",
        ),
        ({"groups": torch.arange(ROWS) // 2, "holdout": 60}, "with their groups (120 rows in all)"),
        ({"calibration_loader": make_loader(NEW, NEW_Y)}, "the 250 protected rows of calibration_loader"),
    ],
)
def test_the_first_line(options, line, capsys):
    fit(Net(), **options)
    assert line in capsys.readouterr().out.splitlines()[0]
    fit(Net(), verbose=False, **options)
    assert not capsys.readouterr().out


def test_the_logger_gets_the_calibration():
    callback, trainer = fit(Net(), logger=CSVLogger("logs"), alpha=0.1, holdout=70)
    figures = {"np/alpha": 0.1, "np/delta": 0.05, "np/held_out": 70, "np/threshold": callback.head.threshold.item()}
    assert logged(trainer.logger).items() >= figures.items()
    _, trainer = fit(Net(NPMulticlassHead([0.1, 0.2]), 3), make_data(450, classes=3), CSVLogger("logs"))
    assert logged(trainer.logger)["np/alpha/class_1"] == 0.2


@pytest.mark.parametrize("build", [WithTestStep, lambda: NPClassifier(nn.Linear(4, 1))])
def test_a_test_run_reports_both_errors(build, capsys):
    callback, trainer = fit(model := build(), logger=CSVLogger("logs"))
    (results,) = trainer.test(model, make_loader(NEW, NEW_Y))
    wrong = (model.eval()(NEW) > callback.head.threshold) != NEW_Y
    for label in (0, 1):
        count, name = int(wrong[label == NEW_Y].sum()), f"test_error_class_{label}"
        interval = stats.binomtest(count, 250).proportion_ci()
        assert results[name] == pytest.approx(count / 250)
        assert [logged(trainer.logger)[f"{name}_{end}"] for end in ("low", "high")] == pytest.approx(list(interval))
        assert callback.audits[0].rates[label].errors == count
    assert str(callback.audits[0]) in capsys.readouterr().out


def test_the_report_can_be_turned_off():
    callback, trainer = fit(model := WithTestStep(), test_report=False)
    assert trainer.test(model, make_loader(NEW, NEW_Y), verbose=False) == [{"batches": 16}]
    assert callback.audits == ()


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(NEW, 32),
        make_loader(NEW, -torch.ones(500)),
        make_loader(NEW, torch.ones(500)),
        make_loader(NEW[:, :2], NEW_Y),
        DataLoader(["text"] * 500, 32),
    ],
)
def test_the_report_never_fails_a_test_run(loader, capsys):
    _, trainer = fit(model := WithTestStep())
    assert trainer.test(model, loader, verbose=False) == [{"batches": 16}]
    assert "cannot report the errors" in capsys.readouterr().out


def test_a_model_that_was_never_calibrated_is_still_tested():
    assert make_trainer(NPCallback()).test(WithTestStep(), make_loader(NEW, NEW_Y), verbose=False) == [{"batches": 16}]


def test_each_loader_has_its_own_report_and_the_modules_own_names_stand():
    class Own(WithTestStep):
        def on_test_epoch_end(self):
            self.log("test_error_class_1", 7.0, reduce_fx="max")

    callback, trainer = fit(model := Own())
    assert trainer.test(model, make_loader(NEW, NEW_Y), verbose=False)[0]["test_error_class_1"] == 7
    results = trainer.test(model, [make_loader(NEW, NEW_Y), make_loader(NEW + 99, NEW_Y)], verbose=False)
    assert [audit.type1.rate for audit in callback.audits] == pytest.approx(
        [results[place][f"test_error_class_0/dataloader_idx_{place}"] for place in range(2)]
    )
    assert callback.audits[0] != callback.audits[1]


def test_a_forward_hook_sees_each_test_row_once(capsys):
    _, trainer = fit(model := type("Scoring", (Net,), {"test_step": lambda self, batch: self(batch[0])})())
    seen = []
    model.body[0].register_forward_hook(lambda layer, inputs, output: seen.extend(output))
    trainer.test(model, make_loader(NEW, NEW_Y))
    assert len(seen) == len(NEW)
    assert "forward hook" in capsys.readouterr().out


def test_a_second_test_run_has_its_own_results():
    callback, trainer = fit(model := WithTestStep())
    for x in (NEW, NEW + 1):
        (results,) = trainer.test(model, make_loader(x, NEW_Y), verbose=False)
        assert results["test_error_class_0"] == pytest.approx(callback.predict(x[NEW_Y == 0]).float().mean().item())


class Deviating(Net):
    """Its test run gives the network other arguments, another mode or other rows than calibration did."""

    how = None

    def forward(self, x, probabilities=False):
        return super().forward(x).sigmoid() if probabilities else super().forward(x)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (batch[0] + 3, batch[1]) if self.how == "hook" and self.trainer.testing else batch

    def test_step(self, batch, batch_idx):
        self.body[3].train(self.how == "dropout" and batch_idx > 0)
        self(batch[0].neg_() if self.how == "in place" else batch[0], probabilities=self.how == "argument")


@pytest.mark.parametrize("how", ["argument", "dropout", "in place", "hook"])
@pytest.mark.filterwarnings("ignore::np_torch.GuaranteeWarning")
def test_the_report_counts_the_certified_labels_whatever_the_step_does(how):
    callback, trainer = fit(model := Deviating())
    model.how, labels = how, callback.predict(NEW)
    trainer.test(model, make_loader(NEW, NEW_Y, batch_size=50), verbose=False)
    errors = [(labels[label == NEW_Y] != label).sum() for label in (0, 1)]
    assert [rate.errors for rate in callback.audits[0].rates] == errors


@pytest.mark.parametrize("test_report", [True, False])
def test_the_classifier_logs_the_error_that_its_certificate_bounds(test_report):
    x, y = make_data(900, classes=3)
    model = NPClassifier(nn.Linear(4, 3), lr=0.05)
    _, trainer = fit(model, (x / 3, y), alpha=[0.05, 0.1], protected_class=[2, 1], test_report=test_report)
    (results,) = trainer.test(model, make_loader(x, y), verbose=False)
    labels = model.predict(x)
    assert (labels[y == 1] == 2).any()  # a class of higher priority, which is no error
    assert results["test_error_class_1"] == pytest.approx((labels[y == 1] == 0).float().mean().item())
    assert results["test_error_class_0"] == pytest.approx((labels[y == 0] != 0).float().mean().item())


def test_anomalies_labelled_under_another_name(capsys):
    def rows(labels):
        return DataLoader([{"x": NEW[place] + 9 * label, "gt": label} for place, label in enumerate(labels)], 50)

    class Detector(WithTestStep):
        def training_step(self, batch, batch_idx):
            return self(batch["x"]).square().mean()

    for options, reports in [({}, 0), ({"label_key": "gt"}, 1)]:
        callback, model = NPCallback(task="anomaly", **options), Detector()
        trainer = make_trainer(callback)
        trainer.fit(model, rows([0] * 300))
        trainer.test(model, rows([0, 1] * 50), verbose=False)
        assert len(callback.audits) == reports
    assert capsys.readouterr().out.count("label_key='gt'") == 1

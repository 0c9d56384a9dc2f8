"""A predictor that came from np-torch fit saves a file that the commands take."""

import pytest
import torch

from np_torch import NPClassifier, NPPredictor, recalibrate
from np_torch.cli.options import TableOptions
from np_torch.cli.table_data import TableData
from tests.cli.patients import QUICK, RUN, TABLE, patients, read, write

MODEL = RUN / "model.ckpt"


def training_rows(source):
    options = TableOptions(source, label="diagnosis", protected="malignant")
    return TableData(options, None, may_be_new=False).train_dataloader()


@pytest.mark.parametrize("way", ["load", "renew", "recalibrate"])
@pytest.mark.slow
def test_a_saved_predictor_keeps_the_tables_record(run, way):
    write("patients.csv", patients())
    write("new.csv", patients(600, seed=1))
    run("fit", *TABLE, *QUICK)
    predictor = NPPredictor.from_checkpoint(MODEL, NPClassifier, alpha=0.2)
    if way == "renew":
        predictor = predictor.renew(training_rows(write("fresh.csv", patients(600, seed=2))))
    elif way == "recalibrate":
        predictor = recalibrate(MODEL, predictor.model, training_rows("patients.csv"), alpha=0.1)
    predictor.save("saved.ckpt")

    def predict(path):
        run("predict", "--ckpt_path", path, "--data.source", "new.csv", "--output", "out.csv")
        return read("out.csv")

    scores = [float(row["score"]) for row in predict(MODEL)]
    expected = ["benign" if score > predictor.certificate.threshold else "malignant" for score in scores]
    assert [row["prediction"] for row in predict("saved.ckpt")] == expected
    assert "'malignant'" in run("test", "--ckpt_path", "saved.ckpt", "--data.source", "new.csv").out


def test_a_datamodules_own_hyperparameters_are_not_carried_along(run):
    write("patients.csv", patients())
    run("fit", *TABLE, *QUICK, "--model.trees", "false")
    stored = torch.load(MODEL, weights_only=True)
    stored["datamodule_hyper_parameters"]["folder"] = RUN
    torch.save(stored, "objects.ckpt")
    NPPredictor.from_checkpoint("objects.ckpt", NPClassifier.load_from_checkpoint(MODEL)).save("saved.ckpt")
    assert list(torch.load("saved.ckpt", weights_only=True)["datamodule_hyper_parameters"]) == ["np_torch_table"]

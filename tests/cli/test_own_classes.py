import pytest

from np_torch import NPHead
from tests.cli import own_project
from tests.cli.patients import QUICK, RUN, TABLE, certificate, patients, read, write

OWN = "tests.cli.own_project"
DATA = ["--data", f"{OWN}.Data"]
MODEL = ["--ckpt_path", RUN / "model.ckpt"]


def test_an_unchanged_project_is_fitted_tested_and_scored(run):
    classes = ["--model", f"{OWN}.Plain", *DATA]
    run("fit", *classes, *QUICK, "--model.alpha", 0.5, "--callback.alpha", 0.01, "--callback.protected_class", 1)
    assert (certificate()["alpha"], certificate()["protected_class"]) == (0.01, 1)

    x, labels = own_project.loader(1, 201).dataset.tensors
    scores = own_project.Plain.load_from_checkpoint(RUN / "model.ckpt")(x)
    decisions = NPHead.from_checkpoint(RUN / "model.ckpt")(scores)
    out = run("test", "--config", RUN / "config.yaml", *MODEL).out
    assert "at most 1% of '1' rows" in out
    assert f"'0': {int(decisions[labels == 0].sum())} of 101 wrong" in out
    run("predict", *classes, *MODEL, "--output", "out.csv")
    assert [int(row["prediction"]) for row in read("out.csv")] == decisions.tolist()
    assert "Name its classes" in run("test", *MODEL, status=2).err


@pytest.mark.parametrize(
    "model",
    [
        [f"{OWN}.WithHead"],
        ["np_torch.NPClassifier", "--model.network", "np_torch.TabularNetwork", "--model.network.in_features", 2],
    ],
)
def test_a_heads_alpha_is_neither_lost_nor_ignored(run, model):
    classes = ["--model", *model, *DATA]
    run("fit", *classes, *QUICK, "--model.alpha", 0.01)
    kept, changed = run("test", *classes, *MODEL), run("test", *classes, *MODEL, "--model.alpha", 0.05)
    assert ("at most 1% of" in kept.out, "warning" in kept.err) == (True, False)
    assert ("at most 5% of" in changed.out, "checkpoint has alpha=0.01" in changed.err) == (True, True)


def test_an_own_model_on_a_table(run):
    write("patients.csv", patients(400))
    model = ["--model", f"{OWN}.Plain"]
    run("fit", *model, "--model.inputs", 1, *TABLE, *QUICK, "--data.ignore", "[case, size, site]")
    run("predict", *model, *MODEL, "--data.source", "patients.csv", "--output", "out.csv")
    rows = read("out.csv")
    assert all((float(row["score"]) > certificate()["threshold"]) == (row["prediction"] == "benign") for row in rows)
    assert len(rows) == 400


def test_held_out_probabilities_of_two_classes_are_drawn(run):
    classes = ["--model", "tests.cli.own_project.TwoLogits", "--data", "tests.cli.own_project.Data"]
    flags = ["--callback.score_fn", "probabilities", "--callback.band_holdout", 0.3, "--trainer.max_epochs", 2]
    assert "band.png (from the held-out rows)" in run("fit", *classes, *flags).out

"""A second α on the command line, and the word for review."""

import json
from collections import Counter
from itertools import chain
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from np_torch import NPTriageHead
from np_torch.reports.outcomes import Outcomes, Run
from np_torch.reports.picture import draw_run
from np_torch.tables.labels import decision_names
from tests.cli.patients import QUICK, RUN, TABLE, certificate, checkpoint, errors_in, patients, read, write
from tests.heads.test_triage import draw, order_statistics

MODEL = ("--ckpt_path", RUN / "model.ckpt")
NETWORK = (*TABLE, *QUICK, "--model.trees", "false")


def alphas_of(version=0):
    return [bound["alpha"] for bound in certificate(version)["classes"]]


@pytest.mark.slow
def test_fit_predict_audit_and_monitor_agree(run):
    write("patients.csv", patients())
    write("new.csv", patients(600, seed=1))
    said = run("fit", *TABLE, *QUICK, "--model.alpha", 0.03, "--model.other_alpha", 0.04).out
    assert "at most 3% of 'malignant' rows are labelled 'benign'" in said
    assert "at most 4% of 'benign' rows are labelled 'malignant'" in said
    assert (RUN / "band.png").exists()
    held_out = NPTriageHead.from_checkpoint(MODEL[1]).evidence
    lower, upper = order_statistics(held_out.scores[:, 0], held_out.labels, [0.03, 0.04])

    wrote = run("predict", *MODEL, "--data.source", "new.csv", "--output", "out.csv").out
    rows = read("out.csv")
    expected = [
        "malignant" if s < lower else "benign" if s > upper else "review" for s in (float(row["score"]) for row in rows)
    ]
    assert [row["prediction"] for row in rows] == expected
    assert f"{expected.count('review')} 'review'" in wrote

    counts = Counter((row["diagnosis"], row["prediction"]) for row in rows)
    tested, audited = run("test", *MODEL, "--data.source", "new.csv"), run("audit", MODEL[1], "out.csv")
    watched = run("monitor", MODEL[1], "out.csv", "--state", "s.json", "--confidence", 0.999)
    for name, other in [("malignant", "benign"), ("benign", "malignant")]:
        for report in (errors_in(tested.out), audited.out, watched.out):
            (line,) = [line for line in report.splitlines() if line.strip().startswith(f"{name!r}:")]
            assert f" {counts[name, other]} of 300 wrong" in line
            assert f"and {counts[name, 'review']} for review" in line
    assert not audited.err


@pytest.mark.slow
def test_each_alpha_changes_alone_and_a_run_repeats_and_resumes(run):
    write("patients.csv", patients())
    run("fit", *NETWORK, "--model.other_alpha", 0.1, "--data.test_folds", 2)
    for flag, (first, second) in {"--model.alpha": (20, 10), "--model.other_alpha": (5, 20)}.items():
        said = run("predict", *MODEL, "--data.source", "patients.csv", "--output", "out.csv", flag, 0.2).out
        assert (f"{first}% of 'malignant'" in said, f"{second}% of 'benign'" in said) == (True, True)
    assert "for review" in run("test", *MODEL).out

    run("fit", "--config", RUN / "config.yaml", "--data.test_folds", 0)
    assert certificate(1) == certificate()
    run("fit", *MODEL, "--trainer.max_epochs", 3)
    assert alphas_of(2) == [0.05, 0.1]
    assert torch.equal(*(checkpoint(version)["np_torch"]["split"]["holdout"] for version in (0, 2)))
    assert yaml.safe_load(Path("lightning_logs/version_2/config.yaml").read_text())["model"]["other_alpha"] == 0.1


def test_a_model_of_your_own_on_a_table(run):
    scores, labels = draw()
    write(
        "patients.csv",
        [
            {"a": s, "b": 0.5 * s, "c": -s, "d": s * s, "diagnosis": ["malignant", "benign"][y]}
            for s, y in zip(scores.tolist(), labels, strict=True)
        ],
    )
    own = "--model", "tests.training.kit.Net", "--callback.task", "triage", "--callback.alpha", "[0.05, 0.1]"
    assert "10% of 'benign'" in run("fit", *TABLE, *QUICK, *own).out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.alphas", "[0.05, 0.1]"], "--model.other_alpha for the other"),
        (["--callback.task", "triage"], "--model.other_alpha for the other"),
        (["--callback.alpha", "[0.05, 0.1]"], "--model.other_alpha for the other"),
        (["--model.other_alpha", 5], "--model.other_alpha must lie"),
        (["--model.other_alpha", 0.001], "Class 1 is 'benign'. 100 more"),
        (["--model.other_alpha", 0.1, "--model.members", 3], "--model.combine mean"),
    ],
)
def test_refusals(run, flags, message):
    write("patients.csv", patients())
    assert message in run("fit", *NETWORK, *flags, status=2).err


def test_the_shipped_config(run):
    config = Path(__file__).parents[2] / "configs" / "breast_cancer_triage.yaml"
    run("fit", "--config", config, *QUICK, "--model.trees", "false", "--data.test_folds", 0)
    assert alphas_of() == [0.05, 0.05]


def test_one_threshold_cannot_become_two(run):
    write("patients.csv", patients())
    run("fit", *NETWORK, "--data.test", 0)
    assert "training again" in run("fit", *MODEL, "--model.other_alpha", 0.1, status=2).err


@pytest.mark.parametrize(
    ("names", "word"),
    [(["a", "b"], "review"), (["ok", " REVIEW"], "undecided"), (["ｒｅｖｉｅｗed", "Undecided"], "undecided_2")],
)
def test_the_word_for_review_is_no_label(names, word):
    assert decision_names(NPTriageHead([0.05, 0.05]).calibrate(*draw()).certificate, names) == [*names, word]


@pytest.mark.parametrize("higher_is_protected", [False, True])
def test_calibrate_gives_each_alpha_to_its_label(run, higher_is_protected):
    scores, labels = draw()
    names = np.array(["well", "ill"] if higher_is_protected else ["ill", "well"])
    write("s.csv", [{"score": s, "label": name} for s, name in zip(scores.tolist(), names[labels], strict=True)])
    flags = [
        "--protected",
        "ill",
        "--alpha",
        0.02,
        "--other-alpha",
        0.1,
        *["--higher-is-protected"] * higher_is_protected,
    ]
    assert "at most 2% of 'ill' rows are labelled 'well'" in run("calibrate", "s.csv", *flags, "--save", "head.pt").out
    alphas = [0.02 if name == "ill" else 0.1 for name in names]
    assert NPTriageHead.from_checkpoint("head.pt").threshold.tolist() == order_statistics(scores, labels, alphas)
    audit = json.loads(run("audit", "head.pt", "s.csv", "--json").out)
    assert (audit["names"], [rate["alpha"] for rate in audit["rates"]]) == (names.tolist(), alphas)
    assert "protects 'ill'" in run("audit", "head.pt", "s.csv", "--protected", "well", status=2).err


@pytest.mark.parametrize("distance", [2, 8])
@pytest.mark.parametrize("shifts", [[0], [0, 50]])
def test_the_picture_draws_each_row_in_its_zone(distance, shifts):
    runs = []
    for seed, shift in enumerate(shifts):
        scores, labels = draw(400, distance, seed)
        head = NPTriageHead([0.05, 0.1]).calibrate(scores + shift, labels)
        runs.append(Run(head, draw(400, distance, 9)[0] + shift, labels.numpy()))
    axes = draw_run(Outcomes(runs, "test rows", ("ill", "well")), None).axes
    assert len(axes) == 2 + (len(runs) == 1)
    for label, ax in enumerate(axes[:2]):
        decided = Counter(each for run in runs for each in run.head(run.scores)[label::2].tolist())
        (lower, upper), drawn = (line.get_xdata()[0] for line in ax.lines), Counter()
        for bar in chain(*ax.containers):
            middle = bar.get_center()[0]
            drawn[0 if middle < lower else 1 if middle > upper else -1] += bar.get_height()
        assert drawn == decided
        assert f"{decided[-1]} for review" in ax.get_title("left")

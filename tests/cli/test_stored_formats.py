"""What `np-torch fit` wrote in one release gives the same answers in every later one."""

import csv
from pathlib import Path

import pytest
import torch

from tests.cli.patients import QUICK, TABLE, checkpoint, patients, read, write

CHECKPOINT = Path(__file__).parents[1] / "fixtures" / "format1-table.ckpt"


def test_a_table_checkpoint_of_format_1_predicts_as_it_did(run):
    Path("new.csv").write_text("ward,size\nnorth,4\nsouth,-1\neast,\n")
    result = run("predict", "--ckpt_path", CHECKPOINT, "--data.source", "new.csv", "--output", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [float(row["score"]) for row in rows] == pytest.approx([4.419466, -1.822355, 0.877893], abs=1e-4)
    assert [row["prediction"] for row in rows] == ["well", "ill", "ill"]
    assert "rank 59 of 59 held-out 'ill' rows" in result.out


def test_a_table_checkpoint_of_format_2_tests_as_it_did_and_resumes(run):
    path = CHECKPOINT.with_name("format2-table.ckpt")
    assert "'malignant': 4 of 42 wrong" in run("test", "--ckpt_path", path).out
    out = run("fit", "--ckpt_path", path, "--trainer.max_epochs", 4, "--data.test_folds", 2).out
    assert "by one of 2 whole runs" in out
    resumed = torch.load("lightning_logs/version_0/model.ckpt")["np_torch"]["split"]
    assert torch.equal(resumed["holdout"], torch.load(path)["np_torch"]["split"]["holdout"])


def test_a_blend_of_format_3_predicts_as_it_did_and_resumes(run):
    path = CHECKPOINT.with_name("format3-table.ckpt")
    write("new.csv", [patients(1)[0] | {"site": site} for site in ("042", "0042", "")])
    run("predict", "--ckpt_path", path, "--data.source", "new.csv", "--output", "out.csv")
    assert [float(row["score"]) for row in read("out.csv")] == pytest.approx([-0.151833, 2.486424, 2.345179], abs=1e-4)

    codes = {"lung": "042", "skin": "0042", "bone": "V58"}
    write("patients.csv", [row | {"site": codes[row["site"]]} for row in patients(400)])
    run("fit", "--ckpt_path", path, "--trainer.max_epochs", 3)
    assert torch.equal(checkpoint()["np_torch"]["split"]["holdout"], torch.load(path)["np_torch"]["split"]["holdout"])


def test_a_config_may_name_the_progress_bar_by_its_earlier_path(run):
    write("patients.csv", patients())
    bar = "[{class_path: np_torch.cli.trainer.progress.FitProgress, init_args: {title: Learning}}]"
    assert "Learning: 100%" in run("fit", *TABLE, *QUICK, "--trainer.callbacks", bar).err

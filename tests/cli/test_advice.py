"""Advice on the command line names flags, and following it works."""

import ast
import re
from pathlib import Path

import pytest
import torch

import np_torch
from np_torch.cli.lightning_cli import RANGE_OF_ALL_COLUMNS
from np_torch.reports.advice import REWORDED
from tests.cli.patients import QUICK, RUN, TABLE, certificate, checkpoint, patients, write

FIT = ["fit", *TABLE, *QUICK, "--model.trees", "false"]


def test_the_library_still_says_each_phrase_that_is_reworded():
    sources = [
        path for path in Path(np_torch.__file__).parent.rglob("*.py") if path.parent.name not in ("cli", "reports")
    ]
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    said = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    assert [phrase for phrase in [*REWORDED, RANGE_OF_ALL_COLUMNS] if phrase not in said] == []


def test_each_flag_in_the_advice_exists(run):
    flags = set(re.findall(r"--[\w.]*\w", " ".join(REWORDED.values())))
    assert flags <= set(re.findall(r"--[\w.]*\w", run("fit", "--help").out))


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ("--model.combine crossfit", "--model.members 5"),
        ("--model.members 3 --model.combine vote --model.other_alpha 0.1", "--model.combine mean"),
        ("--model.members 3 --model.combine vote --data.subgroup site --model.alpha 0.2", "--model.combine mean"),
        ("--callback.holdout 10", "--callback.holdout auto"),
    ],
)
@pytest.mark.slow
def test_a_refused_fit_works_with_the_flags_that_it_names(run, mistake, advice):
    write("patients.csv", patients())
    assert advice in run(*FIT, *mistake.split(), status=2).err
    run(*FIT, *mistake.split(), *advice.split(), "--trainer.logger", "false", "--trainer.default_root_dir", RUN / "new")
    assert (RUN / "new" / "certificate.json").exists()


@pytest.mark.slow
def test_a_refused_test_works_with_the_flags_that_it_names(run):
    write("patients.csv", patients())
    run(*FIT)
    test = ["test", "--ckpt_path", RUN / "model.ckpt"]
    said = run(*test, "--trainer.precision", "bf16-mixed", status=2).err
    assert "Use --trainer.precision '32-true', or run np-torch fit" in said
    run(*test, "--trainer.precision", "32-true")
    run(*FIT, "--trainer.precision", "bf16-mixed")
    assert certificate(1)["warnings"] == []

    torch.save(checkpoint() | {"folder": Path("here")}, "objects.ckpt")
    assert "--weights_only false" in run("test", "--ckpt_path", "objects.ckpt", status=2).err
    run("test", "--ckpt_path", "objects.ckpt", "--weights_only", "false")

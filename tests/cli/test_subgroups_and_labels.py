"""Subgroups, and several unprotected labels."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from np_torch import NPHead
from tests.training.kit import reference_threshold

CHECKPOINT = ("--ckpt_path", "lightning_logs/version_0/model.ckpt")


def write(name, kinds=("ill", "well"), sites=("North", "South"), rows=1200, seed=0):
    rng = np.random.default_rng(seed)
    kind, site = rng.integers(len(kinds), size=rows), rng.integers(len(sites), size=rows)
    score = rng.normal(3.0 * kind + site)
    lines = [
        f"{value!r},{sites[place]},{kinds[label]}"
        for value, place, label in zip(score.tolist(), site, kind, strict=True)
    ]
    Path(name).write_text("\n".join(["score,site,label", *lines]))
    return score, kind, site


def fit(run, *flags, status=0):
    table = "--data.source", "rows.csv", "--data.label", "label", "--data.protected", "ill"
    return run("fit", *table, "--trainer.max_epochs", 4, *flags, status=status)


@pytest.mark.filterwarnings("ignore")
def test_calibrate_and_audit_by_subgroup(run):
    score, kind, site = write("rows.csv")
    said = run("calibrate", "rows.csv", "--protected", "ill", "--subgroup", "site", "--save", "head.pt").out
    expected = [reference_threshold(torch.from_numpy(score[(kind == 0) & (site == place)])) for place in range(2)]
    assert [each.threshold for each in NPHead.from_checkpoint("head.pt").certificate.subgroups] == expected
    assert "in every subgroup" in said

    score, kind, site = write("new.csv", sites=("north", "SOUTH", "East"), seed=1)
    audit = json.loads(
        run("audit", "head.pt", "new.csv", "--protected", "ill", "--subgroup", "site", "--json", status=3).out
    )
    wrong = {rate["subgroup"]: rate["errors"] for rate in audit["subgroups"] if rate["label"] == 0}
    assert wrong == {
        name: (score[(kind == 0) & (site == place)] > max(expected)).sum()
        for place, name in enumerate(["North", "South", "East"])
    }
    assert audit["unseen"] == ["East"]

    Path("rows.csv").write_text(Path("rows.csv").read_text() + "\n1,West,well")
    assert (
        "subgroup 'West'; got 0"
        in run("calibrate", "rows.csv", "--protected", "ill", "--subgroup", "site", status=2).err
    )


@pytest.mark.parametrize("calibrated", [True, False])
def test_fit_and_test_by_subgroup(run, calibrated):
    write("rows.csv")
    flag = ["--data.subgroup", "site"]
    said = fit(run, *flag * calibrated).out
    assert ("'ill' in 'South':" in said) == ("in every subgroup" in said) == calibrated
    assert "'ill' in 'South':" in run("test", *CHECKPOINT, *flag * (not calibrated)).out
    if calibrated:
        run("predict", *CHECKPOINT, "--data.source", "rows.csv", "--output", "out.csv")
        assert "'ill' in 'South':" in run("audit", CHECKPOINT[1], "out.csv").out
    write("new.csv", sites=("North", "East"), seed=1)
    assert (
        "without a promise: 'East'" in run("test", *CHECKPOINT, "--data.source", "new.csv", *flag).out
    ) == calibrated


def test_several_unprotected_labels_need_their_flag(run):
    _, kind, _ = write("rows.csv", kinds=("ill", "well", "fit", "young"))
    assert "--data.several_unprotected true" in fit(run, status=2).err
    assert "are labelled anything else" in fit(run, "--data.several_unprotected", "true", "--model.lr", 0.05).out
    run("predict", *CHECKPOINT, "--data.source", "rows.csv", "--output", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert np.mean([row["prediction"] == row["label"] for row in rows]) > 0.7
    assert "'young':" in run("audit", CHECKPOINT[1], "out.csv").out
    assert "'young':" in run("test", *CHECKPOINT, "--model.alpha", 0.2).out

    flags = "rows.csv", "--protected", "ill"
    assert "--several-unprotected" in run("calibrate", *flags, status=2).err
    assert "'not ill'" in run("calibrate", *flags, "--several-unprotected", "--save", "head.pt").out
    assert "--several-unprotected" in run("audit", "head.pt", *flags, status=2).err
    assert f"of {(kind > 0).sum()} wrong" in run("audit", "head.pt", *flags, "--several-unprotected").out


def test_numbered_subgroups_are_numbers(run):
    write("rows.csv", sites=("1", "2"))
    run("calibrate", "rows.csv", "--protected", "ill", "--subgroup", "site", "--save", "head.pt")
    assert [each.subgroup for each in NPHead.from_checkpoint("head.pt").certificate.subgroups] == [1, 2]

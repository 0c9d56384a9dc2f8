"""The blend as the default, the network alone, and how codes reach them."""

from pathlib import Path

import numpy as np
import pytest

from np_torch import NPClassifier, TabularBlend, TabularNetwork
from tests.cli.patients import QUICK, RUN, TABLE, certificate, patients, read, write

RELEASED_CONFIG = Path(__file__).parents[1] / "fixtures" / "format2-config.yaml"
CODED = [*TABLE, *QUICK, "--data.categorical", "site", "--data.ignore", "case"]


def coded_patients(lung="042", skin="0042"):
    return [row | {"site": {"lung": lung, "skin": skin, "bone": "V58"}[row["site"]]} for row in patients(400)]


def network_of(version):
    return type(NPClassifier.load_from_checkpoint(f"lightning_logs/version_{version}/model.ckpt").network)


def predict(run, table, version=0):
    model = f"lightning_logs/version_{version}/model.ckpt"
    err = run("predict", "--ckpt_path", model, "--data.source", write("new.csv", table), "--output", "out.csv").err
    return [float(row["score"]) for row in read("out.csv")], err


@pytest.mark.slow
def test_one_flag_gives_the_network_alone_and_a_checkpoint_remembers(run):
    write("patients.csv", patients(400))
    run("fit", *TABLE, *QUICK)
    run("fit", *TABLE, *QUICK, "--model.trees", "false")
    run("fit", "--ckpt_path", "lightning_logs/version_1/model.ckpt", "--trainer.max_epochs", 3)
    assert list(map(network_of, range(3))) == [TabularBlend, TabularNetwork, TabularNetwork]
    assert "--model.trees True" in run("test", "--ckpt_path", RUN / "model.ckpt", "--model.trees=false", status=2).err


@pytest.mark.slow
def test_a_released_config_repeats_its_run_and_a_written_one_takes_the_default(run):
    write("patients.csv", coded_patients())
    assert "--data.codes_as_written false --model.trees false" in run("fit", "--config", RELEASED_CONFIG).err
    assert certificate(0)["threshold"] == pytest.approx(0.062098, abs=1e-4)  # as release 0.2 gave
    assert "earlier release" not in run("fit", "--config", RUN / "config.yaml").err
    assert certificate(1) == certificate(0)

    run("fit", f"--config={RELEASED_CONFIG}", "--model.trees", "true")
    Path("run.yaml").write_text("model: {network: {hidden: [8]}}\ndata: {source: patients.csv, seed: 1}")
    run("fit", "--config", "run.yaml", *CODED)
    assert list(map(network_of, range(4))) == [TabularNetwork, TabularNetwork, TabularBlend, TabularBlend]


@pytest.mark.slow
def test_codes_stay_as_written_and_lost_zeros_are_named(run):
    write("patients.csv", coded_patients())
    run("fit", *CODED)
    run("fit", *CODED, "--data.codes_as_written", "false")
    rows = [patients(1)[0] | {"site": site} for site in ("042", "0042")]
    (first, second), err = predict(run, rows)
    assert (first < second - 0.1, "warning" in err) == (True, False)
    assert np.ptp(predict(run, rows, version=1)[0]) < 1e-5
    assert "has '42' where training had '042'" in predict(run, coded_patients("42", "42"))[1]


def test_subgroups_stay_as_written(run):
    write("patients.csv", [row | {"ward": ("07", "007")[place // 2 % 2]} for place, row in enumerate(patients(800))])
    run("fit", *TABLE, *QUICK, "--data.subgroup", "ward", "--data.ignore", "ward")
    errors = run("test", "--ckpt_path", RUN / "model.ckpt").out.partition("Errors on")[2]
    assert ("'07'" in errors, "'007'" in errors) == (True, True)

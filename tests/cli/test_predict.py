from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import pyarrow as pa
import pytest
import torch
from pyarrow import parquet

from np_torch import NPHead
from np_torch.cli import table_data
from np_torch.cli.main import main
from np_torch.cli.predictions import escape_formulas
from np_torch.tables import delimited
from tests.cli.patients import QUICK, RUN, TABLE, patients, read, write

NEW = patients(600, seed=1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A checkpoint of weights only, whose training file is gone and one of whose labels looks like a formula."""
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        patch.chdir(tmp_path_factory.mktemp("fit"))
        write("patients.csv", [row | {"diagnosis": row["diagnosis"].replace("benign", "=ok")} for row in patients()])
        saver = ["--trainer.callbacks", "ModelCheckpoint", "--trainer.callbacks.save_weights_only", "true"]
        main(["fit", *TABLE, *QUICK, *saver])
        Path("patients.csv").unlink()
        return next((RUN / "checkpoints").iterdir()).resolve()


@pytest.fixture
def predict(run, model):
    def predict(source, *flags, output="out.csv", status=0):
        return run("predict", "--ckpt_path", model, "--data.source", source, "--output", output, *flags, status=status)

    return predict


def scores_in(path):
    return [float(row["score"]) for row in read(path)]


@pytest.mark.parametrize("alpha", [None, 0.2])
def test_one_row_out_for_each_row_in(predict, model, alpha):
    predict(write("new.csv", NEW), *(["--model.alpha", alpha] if alpha else []))
    rows, threshold = read("out.csv"), NPHead.from_checkpoint(model, alpha=alpha).certificate.threshold
    assert [(row["row"], row["case"]) for row in rows] == [(str(n), row["case"]) for n, row in enumerate(NEW, 2)]
    expected = ["'=ok" if score > threshold else "malignant" for score in scores_in("out.csv")]
    assert [row["prediction"] for row in rows] == expected
    assert set(expected) == {"'=ok", "malignant"}


def test_columns_are_matched_by_name_in_chunks_of_any_size(predict, monkeypatch):
    predict(write("new.csv", NEW))
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 500)
    monkeypatch.setattr(table_data, "SCORING_CELLS", 1)
    messy = [
        {"SITE ": row["site"].upper(), "n": n, "Size": row["size"].replace(".", ",") or "NA", "age": row["age"]}
        for n, row in enumerate(NEW)
    ]
    predict(write("messy.csv", messy, delimiter=";"), output="other.csv")
    assert scores_in("other.csv") == pytest.approx(scores_in("out.csv"), abs=1e-5)
    assert [row["n"] for row in read("other.csv")] == list(map(str, range(600)))


def test_parquet_in_and_out(predict):
    predict(write("new.csv", NEW))
    typed = [row | {"age": float(row["age"]), "size": float(row["size"]) if row["size"] else None} for row in NEW]
    parquet.write_table(pa.Table.from_pylist(typed), "new.parquet")
    predict("new.parquet", output="out.parquet")
    written = parquet.read_table("out.parquet")
    assert written["score"].to_pylist() == scores_in("out.csv")
    assert set(written["prediction"].to_pylist()) == {"=ok", "malignant"}


def test_the_users_text_never_becomes_a_formula(predict):
    predict(write("new.csv", [NEW[0] | {"@note": '=HYPERLINK("x")', "Score": "-1.5"}]))
    (row,) = read("out.csv")
    assert (row["'@note"], row["input_Score"]) == ('\'=HYPERLINK("x")', "-1.5")
    risky = ["=1", "+a", "-1+1", "@x", "\t1", " =1", "＝1"]
    assert escape_formulas(pa.array([*risky, "a=b", "-1e5"])).to_pylist() == [
        *(f"'{text}" for text in risky),
        "a=b",
        "-1e5",
    ]


def test_unseen_categories_and_empty_columns_are_scored_and_pointed_out(predict):
    result = predict(write("new.csv", [row | {"site": row["site"][0], "age": ""} for row in NEW]))
    assert "column 'site': none of its values" in result.err
    assert "has no values in 'age'" in result.err
    assert len(read("out.csv")) == 600


def test_a_bad_row_late_in_the_file_leaves_the_old_output(predict, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 500)
    Path("out.csv").write_text("old")
    err = predict(write("new.csv", [*NEW, NEW[0] | {"age": "old"}]), status=2).err
    assert "new.csv, row 602, column 'age': 'old' is not a number" in err
    assert (Path("out.csv").read_text(), len(list(Path().iterdir()))) == ("old", 2)


@pytest.mark.slow
def test_mistakes(run, predict, model):
    write("new.csv", [{"age": 1}])
    assert "lacks columns that the model needs: 'size', 'site'" in predict("new.csv", status=2).err
    assert "also an input" in predict("new.csv", output="new.csv", status=2).err
    assert "--output out.csv" in run("predict", "--ckpt_path", model, status=2).err
    assert "--ckpt_path" in run("predict", "--data.source", "new.csv", status=2).err
    newer = torch.load(model, weights_only=True)
    newer["datamodule_hyper_parameters"]["np_torch_table"]["format"] = 99
    torch.save(newer, "newer.ckpt")
    assert "Upgrade np_torch" in predict("new.csv", "--ckpt_path", "newer.ckpt", status=2).err

"""What `np-torch fit` wrote in the first release gives the same answers in every later one."""

import csv
from pathlib import Path

import pytest

CHECKPOINT = Path(__file__).parents[1] / "fixtures" / "format1-table.ckpt"


def test_a_table_checkpoint_of_format_1_predicts_as_it_did(run):
    Path("new.csv").write_text("ward,size\nnorth,4\nsouth,-1\neast,\n")
    result = run("predict", "--ckpt_path", CHECKPOINT, "--data.source", "new.csv", "--output", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [float(row["score"]) for row in rows] == pytest.approx([4.419466, -1.822355, 0.877893], abs=1e-4)
    assert [row["prediction"] for row in rows] == ["well", "ill", "ill"]
    assert "rank 59 of 59 held-out 'ill' rows" in result.out

"""A column has no type while it holds only None or empty lists, and a Parquet file needs one from its start."""

import os

import duckdb
import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from fsspec.implementations.local import LocalFileSystem

from np_torch import Certificate
from np_torch.training.writer import output
from tests.training.writer.kit import ROWS, assert_rows, certificates, make_predictor, noted, read, write


@pytest.fixture(autouse=True)
def _small_row_groups(monkeypatch):
    monkeypatch.setattr(output, "GROUP_SCORES", 8)


@pytest.mark.parametrize(
    "stages",
    [
        [None, "text"],
        [None, 2**60],
        [None, [1.5]],
        [[], ["text"]],
        [None, [], [[]], [[1]]],
        [{"id": 1, "text": None}, {"id": 2, "text": "text"}],
        ["text", None],
        [["text"], [], None],
        [None],
        [[]],
    ],
    ids=str,
)
def test_a_column_that_is_empty_in_whole_row_groups(stages):
    notes = [stages[min(row // 8, len(stages) - 1)] for row in range(ROWS)]
    write(columns=noted(notes))
    assert_rows(read())
    assert read()["note"].isna().tolist() == [note is None for note in notes]
    assert pq.read_table("out")["note"].to_pylist() == notes
    assert duckdb.sql("select note from 'out/*.parquet' order by row").fetchall() == [(note,) for note in notes]
    assert [Certificate.from_dict(each) for each in certificates()] == [make_predictor().certificate]
    assert len(os.listdir("out")) == 2


def test_a_column_that_is_empty_at_first_in_a_store(tmp_path):
    address, notes = f"memory://{tmp_path.name}", [None] * 20 + ["text"] * (ROWS - 20)
    write(folder=address, columns=noted(notes))
    assert pd.read_parquet(address)["note"].count() == ROWS - 20
    fsspec.filesystem("memory").rm(address, recursive=True)


def test_a_column_that_changes_its_type_later_is_still_refused():
    with pytest.raises(ValueError, match="'note' needs one type"):
        write(columns=noted([None] * 8 + [1] * 8 + ["text"] * 15))


def test_a_failed_rewrite_leaves_no_files(monkeypatch):
    def fail(*args, **kwargs):
        raise OSError("on fire")

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", fail)
    with pytest.raises(OSError, match="on fire"):
        write(columns=noted([None] * 8 + ["text"] * 23))
    assert os.listdir("out") == []


def test_a_rewrite_holds_one_row_group_at_a_time(monkeypatch):
    size, groups, used = 10_000, 40, []
    write_table = pq.ParquetWriter.write_table

    def measure(writer, table):
        used.append(pa.total_allocated_bytes())
        write_table(writer, table)

    monkeypatch.setattr(pq.ParquetWriter, "write_table", measure)
    part = output.Part(LocalFileSystem(), "part.parquet", {})
    for note in [None] * groups + ["text"]:
        part.add({"row": torch.arange(size), "score": torch.rand(size), "note": [note] * size})
    part.close()
    assert len(used) == 2 * groups + 1  # the old groups were written again only once
    assert max(used) - min(used) < 5 * 16 * size  # a row takes 16 bytes
    assert pq.read_table("part.parquet")["note"].null_count == groups * size

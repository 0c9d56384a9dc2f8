"""What readers find in the folder: a whole result, the old one, or none."""

import sys
import threading
from itertools import count
from pathlib import Path

import duckdb
import fsspec
import lightning as L
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from fsspec.implementations.local import LocalFileSystem
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader, Subset

from np_torch import Certificate, NPPredictionWriter, UnsafeSetupError
from np_torch.training.writer import output
from tests.training.kit import Net
from tests.training.writer.kit import (
    DATA,
    VALUES,
    Function,
    Stream,
    assert_rows,
    certificates,
    contents,
    make_predictor,
    noted,
    read,
    visible,
    write,
)

FEW = DataLoader(Subset(DATA, range(6)), 4)


@pytest.fixture(autouse=True)
def _small_row_groups(monkeypatch):
    monkeypatch.setattr(output, "GROUP_SCORES", 8)


def assert_all_readers_see(rows):
    assert_rows(read(), rows)
    assert_rows(pq.read_table("out").to_pandas(), rows)
    for source in ("'out/*.parquet'", "read_parquet('out')"):
        assert_rows(duckdb.sql(f"select * from {source} order by row").df(), rows)


def test_the_result():
    write()
    assert_all_readers_see(range(len(DATA)))
    assert [path.name[:11] for path in sorted(Path("out").iterdir())] == ["_SUCCESS", "part-00000-"]
    assert [str(kind) for kind in pq.read_table("out").schema.types] == ["int64", "float", "int64"]
    assert [Certificate.from_dict(each) for each in certificates()] == [make_predictor().certificate]


def test_no_rows():
    with pytest.warns(UserWarning, match="across ranks is zero"):
        write(DataLoader([]))
    assert_all_readers_see([])
    assert len(certificates()) == 1


@pytest.mark.parametrize("protocol", ["memory", "file"])
def test_an_fsspec_address(protocol, tmp_path):
    address = f"{protocol}://{tmp_path}/a/b/"
    write(folder=address)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(FEW, address)
    write(FEW, address, overwrite=True)
    files, path = fsspec.core.url_to_fs(address)
    assert_rows(pd.read_parquet(path, filesystem=files), range(6))
    assert len(files.ls(path)) == 2
    assert files.exists(f"{path}/_SUCCESS")


@pytest.mark.parametrize("overwrite", [False, True])
def test_other_files_are_never_replaced(overwrite):
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match=r"notes\.txt"):
        write(overwrite=overwrite)
    with pytest.raises(NotADirectoryError, match="is a file"):
        write(folder="out/notes.txt", overwrite=overwrite)
    Path("out/notes.txt").rename("out/_notes.txt")
    write(overwrite=overwrite)
    assert Path("out/_notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("part-0.parquet", "a table"),
        ("part-00000-5f3c2a1e-77aa-4b0c-9d1e-0123456789ab-c000.snappy.parquet", "a table"),
        ("part-00000-0123456789ab.parquet", "a table"),
        ("part-00000-0123456789ab.parquet", "text"),
        ("part-0.parquet", "rows of a result"),
        ("_SUCCESS", "text"),
    ],
)
def test_overwrite_spares_what_the_writer_did_not_write(name, content):
    write()
    if content == "text":
        Path("out", name).write_text("mine")
    else:  # rows that were read from a result keep its certificate
        pq.write_table(pa.table({"id": [1]}) if content == "a table" else pq.read_table("out"), f"out/{name}")
    before = contents()
    with pytest.raises(FileExistsError, match=name):
        write(FEW, overwrite=True)
    assert contents() == before


def test_hidden_files_of_others_stay():
    Path("out").mkdir()
    Path("out/.part-0.parquet.unfinished").write_text("mine")
    write(overwrite=True)
    assert Path("out/.part-0.parquet.unfinished").exists()


@pytest.mark.parametrize("protocol", ["memory", "file"])
@pytest.mark.parametrize("name", ["run[1]", "run?", "run*"])
def test_a_folders_name_is_no_pattern(protocol, name, tmp_path):
    files, columns = fsspec.filesystem(protocol), noted([None] * 20 + ["so the part is rewritten"] * 11)
    write(folder=f"{protocol}://{tmp_path}/run1")
    neighbours = files.ls(f"{tmp_path}/run1", detail=False)
    write(FEW, f"{protocol}://{tmp_path}/{name}")
    write(folder=f"{protocol}://{tmp_path}/{name}", overwrite=True, columns=columns)
    success, part = sorted(files.ls(f"{tmp_path}/{name}", detail=False))
    assert success.endswith("_SUCCESS")
    assert_rows(pq.read_table(pa.py_buffer(files.cat_file(part))).to_pandas())
    assert files.ls(f"{tmp_path}/run1", detail=False) == neighbours


def test_a_result_that_appears_meanwhile_is_kept():
    class Rival(L.Callback):
        def on_predict_start(self, trainer, module):
            write(FEW)

    with pytest.raises(FileExistsError, match="holds a result"):
        write(callbacks=[Rival()])
    assert_all_readers_see(range(6))


@pytest.mark.parametrize("loader", [DataLoader(DATA, 4), DataLoader(Stream(), 4)], ids=["indexed", "stream"])
@pytest.mark.parametrize("options", [{"fast_dev_run": True}, *({"limit_predict_batches": n} for n in (0, 1, 7))])
def test_a_run_cut_short_is_not_finished(loader, options):
    with pytest.warns(UserWarning, match="has no new result"):
        write(loader, trainer=options)
    assert visible() == []
    write(loader, trainer={"limit_predict_batches": 9})  # no overwrite is needed, and this limit cuts nothing
    assert_rows(read())
    assert len(list(Path("out").iterdir())) == 2


def test_a_step_that_ends_the_loop():
    class Stopping(L.Callback):
        def on_predict_batch_start(self, trainer, module, batch, batch_idx):
            if batch_idx == 7:
                raise StopIteration

    with pytest.raises(RuntimeError, match="ended before the loader's last row, after 28 rows"):
        write(callbacks=[Stopping()])
    assert visible() == []


def test_the_old_result_stays_during_a_run_and_after_its_failure():
    class Reading(L.Callback):
        def on_predict_batch_end(self, trainer, module, labels, batch, batch_idx):
            if batch_idx == 5:
                assert len(list(Path("out").iterdir())) == 3
                assert_all_readers_see(range(6))

    write(FEW)
    failing = make_predictor(Function(fails_at=VALUES[-1])).to_lightning()
    with pytest.raises(OSError, match="on fire"):
        write(module=failing, callbacks=[Reading()], overwrite=True)
    assert_all_readers_see(range(6))
    assert len(list(Path("out").iterdir())) == 2


@pytest.mark.parametrize("midway", [False, True])
def test_a_failure_at_any_step_of_publishing_puts_the_old_result_back(midway, monkeypatch):
    write(FEW)
    before = contents()

    def failing(name):
        original = getattr(LocalFileSystem, name)

        def call(files, source, *more):
            is_probe = source.endswith("probe")
            assert is_probe or name != "mv" or not Path("out/_SUCCESS").exists()  # a process may be killed here
            if is_probe or next(calls) != step:
                return original(files, source, *more)
            if midway:  # as an object store may fail: with the target written
                files.cp_file(source, *more) if name == "mv" else original(files, source, *more)
            raise OSError("the disk is full")

        monkeypatch.setattr(LocalFileSystem, name, call)

    failing("mv"), failing("pipe_file")
    for step in range(3):  # noqa: B007
        calls = count()
        with pytest.raises(OSError, match="the disk is full"):
            write(overwrite=True)
        assert contents() == before


def test_steps_go_on_while_rows_are_written(monkeypatch):
    next_step, write_table = threading.Event(), pq.ParquetWriter.write_table

    def write_slowly(*arguments):
        assert next_step.wait(60)
        write_table(*arguments)

    monkeypatch.setattr(pq.ParquetWriter, "write_table", write_slowly)
    write(callbacks=[LambdaCallback(on_predict_batch_start=lambda *given: given[3] == 2 and next_step.set())])
    assert_rows(read())


def test_only_the_main_thread_calls_torch(monkeypatch):
    threads = set()

    class Watched(torch.Tensor):
        @classmethod
        def __torch_function__(cls, *arguments, **options):
            threads.add(threading.current_thread())
            return super().__torch_function__(*arguments, **options)

    monkeypatch.setattr(output, "_copy_if_on_cpu", lambda values: values)  # as on another device
    part = output.Part(fsspec.filesystem("file"), "part.parquet", {})
    for rows in torch.arange(20).as_subclass(Watched).split(4):
        part.add({"row": rows, "score": rows.float(), "mixed": rows if rows[0] % 8 else rows.tolist()})
    part.close()
    assert threads == {threading.main_thread()}
    assert pq.read_table("part.parquet").to_pydict() == {name: list(range(20)) for name in ("row", "score", "mixed")}


def test_a_failure_of_the_writing_thread(monkeypatch):
    def fail(*arguments):
        raise OSError("the disk is full")

    monkeypatch.setattr(pq.ParquetWriter, "write_table", fail)
    for loader in (FEW, DataLoader(DATA, 4)):
        with pytest.raises(OSError, match="the disk is full"):
            write(loader)
        assert visible() == []


def test_without_pyarrow(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"np-torch\[parquet\]"):
        NPPredictionWriter("out")


@pytest.mark.parametrize(
    "options",
    [
        {"folder": ""},
        {"folder": None},
        {"overwrite": "false"},
        {"columns": [1]},
        {"columns": {"id": None}},
        {"columns": ["Label"]},
        {"subgroups": ["north", "south"]},
    ],
    ids=str,
)
def test_bad_arguments(options):
    with pytest.raises((TypeError, ValueError), match=r"must|another name"):
        NPPredictionWriter(**{"folder": "out", **options})


def test_trainers_that_are_refused():
    with pytest.raises(UnsafeSetupError, match="needs a threshold for this Net"):
        write(module=Net())
    with pytest.raises(UnsafeSetupError, match="two NPPredictionWriters"):
        write(callbacks=[NPPredictionWriter("other")])
    assert not Path("out").exists()

"""Real processes: two nodes on loopback, and two that Lightning spawns."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest
from torch.utils.data import DataLoader, Subset

from np_torch import NPCallback
from tests.training.callback.test_ddp import ROOT
from tests.training.kit import Net, make_data, make_loader, make_trainer, rescore
from tests.training.writer.kit import DATA, assert_rows, certificates, contents, read, visible, write
from tests.training.writer.node import NEW

WHOLE = ["plain", "shuffled", "padded", "dropping", "undistributed", "overlapping", "own order", "random rows"]
REFUSED = {
    "exists": "FileExistsError",
    "own folders": "do not all see the same",
    "own data sets": "different data sets",
    "own certificates": "different certificates",
    "own types": "columns have different types",
    "own shuffles": "the same rows in another order",
    "diverging": "began alike, and then differed",
    "constant": "all look alike",
    "sharded model": "got ModelParallelStrategy",
}


def run_nodes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    shared = {**os.environ, "PYTHONPATH": path, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    with open("output.txt", "w") as output:
        command = [sys.executable, "-m", "tests.training.writer.node"]
        nodes = [
            subprocess.Popen(command, env={**shared, "NODE_RANK": rank}, stdout=output, stderr=output) for rank in "01"
        ]
    try:
        assert [node.wait(timeout=200) for node in nodes] == [0, 9], Path("output.txt").read_text()  # a hang fails
    finally:
        for node in nodes:
            node.kill()
    return [json.loads(Path(f"notes-{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.slow
def test_two_nodes():
    model, callback = Net(), NPCallback(verbose=False)
    trainer = make_trainer(callback, max_epochs=1)
    trainer.fit(model, make_loader(*make_data()))
    trainer.save_checkpoint("model.ckpt")
    write(DataLoader(Subset(DATA, range(6)), 4), "old")
    old = contents("old")

    first, second = run_nodes()
    assert {name for name in first if not name.endswith("warns")} == {*REFUSED, "killed"}, first
    for name, message in REFUSED.items():
        assert message in first[name]
        assert message in second[name]
        assert not Path(name).exists() or visible(name) == []
    assert contents("old") == old
    assert visible("one is cut") == []
    assert "stopped the run after 22 rows" in first["one is cut warns"]

    for name in [*WHOLE, "late", "common stream", "sharded stream"]:
        assert_rows(read(name))
        assert len(certificates(name)) == 2, name  # both worked
    assert {name for name in first if "pass identifiers" in first[name]} == {
        "sharded stream warns",
        "own shuffles warns",
    }
    for name, by_rank in {"empty in the first": [None, "text"], "empty in the second": [["text"], []]}.items():
        notes = [by_rank[row // 4 % 2] for row in range(len(DATA))]
        assert_rows(read(name))
        assert certificates(name) == certificates("plain")
        assert pq.read_table(name).sort_by("row")["note"].to_pylist() == notes
        assert duckdb.sql(f"select note from '{name}/*.parquet' order by row").fetchall() == [(note,) for note in notes]
    assert_rows(read("one row"), [0])
    assert_rows(read("no rows"), [])
    for table in map(read, ["uneven shards", "empty shard"]):
        assert table["row"].is_unique
        assert_rows(table.assign(row=table["id"] - 1000).sort_values("row"))
    for (_, table), rows in zip(read("several").groupby("loader"), [1, len(DATA), len(DATA)], strict=True):
        assert_rows(table, range(rows))

    scores = rescore(model.state_dict(), NEW)
    for name, rows in [("frozen", len(NEW)), ("beside", len(NEW)), ("beside, one batch", 32)]:
        assert read(name)["score"].tolist() == pytest.approx(scores[:rows].tolist(), abs=1e-5)
        assert read(name)["label"].tolist() == callback.head(read(name)["score"].to_numpy()).tolist()
        assert certificates(name)[0] == callback.head.certificate.to_dict()


@pytest.mark.slow
def test_spawned_processes():
    write(trainer={"strategy": "ddp_spawn", "devices": 2}, columns={"id": 1})
    assert_rows(read())
    assert len(certificates()) == 2

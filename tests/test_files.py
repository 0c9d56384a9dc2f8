"""A write that fails leaves the older file, on a disk and in a store."""

import io
import os
import resource
import stat
from contextlib import contextmanager

import fsspec
import pytest
import torch
from fsspec.implementations.memory import MemoryFile

from np_torch import NPEnsemble, NPHead, NPPredictor
from np_torch.files import opened, whole_file, write_text

MODEL, HEAD = torch.nn.Sequential(torch.nn.Linear(4, 9000), torch.nn.Linear(9000, 1)), NPHead().calibrate(range(100))
WRITERS = {
    "head": HEAD.save,
    "predictor": NPPredictor(MODEL, HEAD).save,
    "ensemble": NPEnsemble([MODEL], [HEAD]).save,
    "onnx": lambda path: NPPredictor(MODEL, HEAD).to_onnx(path, torch.zeros(2, 4)),
}


def read(source):
    with opened(source) as file:
        return file.read()


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("prefix", ["", "file://"])
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_full_disk_leaves_the_older_file(write, prefix, tmp_path):
    (tmp_path / "shipped").write_bytes(b"older")
    if write is WRITERS["onnx"]:
        write(io.BytesIO())  # so that the exporter's own caches are written while there is room
    with pytest.raises(OSError, match="too large"), room_for(200):
        write(f"{prefix}{tmp_path}/shipped")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"shipped": b"older"}


@pytest.mark.parametrize("older", [None, "older"])
def test_a_broken_upload_leaves_the_store_as_it_was(older, monkeypatch, tmp_path):
    def write_half(file, data):
        io.BytesIO.write(file, data[: len(data) // 2])
        raise ConnectionError

    address, store = f"memory://{tmp_path.name}/head.pt", fsspec.filesystem("memory")
    if older:
        write_text(address, older)
    with monkeypatch.context() as patch:
        patch.setattr(MemoryFile, "write", write_half, raising=False)
        with pytest.raises(ConnectionError):
            HEAD.save(address)
    assert [store.cat(path) for path in store.find(f"/{tmp_path.name}")] == ([b"older"] if older else [])
    HEAD.save(address)
    assert NPHead.from_checkpoint(address).certificate == HEAD.certificate
    assert len(store.find(f"/{tmp_path.name}")) == 1


@pytest.mark.parametrize("name", ["run[1]", "run?", "run*"])
def test_an_address_is_no_pattern(name, tmp_path):
    address, neighbour = (f"memory://{tmp_path.name}/{folder}/a.txt" for folder in (name, "run1"))
    for target, text in [(neighbour, "other"), (address, "older"), (address, "newer")]:
        write_text(target, text)
    assert (read(address), read(neighbour)) == (b"newer", b"other")


def test_an_open_file_gets_nothing_from_a_failed_write():
    def write_and_fail():
        with whole_file(file) as scratch:
            scratch.write_bytes(b"half")
            raise KeyboardInterrupt

    file = io.BytesIO()
    with pytest.raises(KeyboardInterrupt):
        write_and_fail()
    assert not file.getvalue()


def test_a_link_and_the_permissions_stay(tmp_path):
    (real := tmp_path / "real").write_text("older")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to(real)
    write_text(link, "newer")
    assert link.is_symlink()
    assert (read(real), stat.S_IMODE(real.stat().st_mode)) == (b"newer", 0o640)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_text(pipe, "text")
    assert os.read(reader, 10) == b"text"
    os.close(reader)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        HEAD.save(tmp_path / "absent" / "head.pt")

import copy
import io
import pickle
from argparse import Namespace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

from np_torch import CheckpointError, NPHead, NPMulticlassHead, TooFewRowsError
from np_torch.heads import checkpoints, storage

# Written by the first release. It must open in every later one: never replace it.
FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1.ckpt"
SCORES = torch.randn(300, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def head():
    return NPHead(0.1, 0.01, protected_class=1).calibrate(SCORES)


@pytest.mark.parametrize("route", ["torch", "safetensors", "pickle", "deepcopy", "file", "cast"])
def test_round_trips(head, route, tmp_path):
    fresh, path = NPHead(), tmp_path / "head"
    if route == "torch":
        torch.save(head.state_dict(), path)
        fresh.load_state_dict(torch.load(path, weights_only=True))
    elif route == "safetensors":
        save_file(head.state_dict(), path)
        fresh.load_state_dict(load_file(path))
    elif route == "cast":
        fresh.load_state_dict({key: value.bfloat16() for key, value in head.state_dict().items()})
    elif route == "file":
        head.save(path)
        fresh = NPHead.from_checkpoint(path)
    else:
        fresh = copy.deepcopy(head) if route == "deepcopy" else pickle.loads(pickle.dumps(head))
    assert (fresh.alpha, fresh.delta, fresh.protected_class) == (0.1, 0.01, 1)
    assert fresh.certificate == head.certificate
    assert torch.equal(fresh(SCORES), head(SCORES))
    assert {value.dtype for value in head.state_dict().values()} == {torch.uint8}


def test_new_weights_without_a_threshold_withdraw_the_old_one(head):
    model = nn.Sequential(nn.Linear(2, 1), copy.deepcopy(head))
    model.load_state_dict(nn.Sequential(nn.Linear(2, 1)).state_dict(), strict=False)
    head.load_state_dict(NPHead().state_dict())
    assert not model[1].is_calibrated
    assert not head.is_calibrated


def test_a_state_of_another_shape_or_kind_or_with_damage_is_refused(head):
    damaged = head.state_dict()["state"].clone()
    damaged[40] += 1
    before = head.certificate
    for state in (NPHead(members=3).state_dict(), NPMulticlassHead([0.1]).state_dict(), {"state": damaged}):
        with pytest.raises(CheckpointError):
            head.load_state_dict(state)
    assert head.certificate is before


def test_a_head_saved_without_scores_cannot_be_ranked_again(head, tmp_path):
    head.save(tmp_path / "head.pt")
    assert NPHead.from_checkpoint(tmp_path / "head.pt", alpha=0.1).certificate == head.certificate
    with pytest.raises(CheckpointError, match="without its held-out scores"):
        NPHead.from_checkpoint(tmp_path / "head.pt", alpha=0.2)


def test_format_1_opens_whole():
    checkpoint = torch.load(FORMAT_1, weights_only=True)
    scores = checkpoint["np_torch"]["evidence"]["scores"][checkpoint["np_torch"]["evidence"]["labels"] == 0]
    ordered = scores.flatten().sort().values
    head, inner = NPHead.from_checkpoint(FORMAT_1), NPHead()
    inner.load_state_dict({"state": checkpoint["state_dict"]["head.state"]})
    certificate = head.certificate
    assert inner.certificate == certificate
    assert (certificate.alpha, certificate.n, certificate.rank, certificate.type2_n) == (0.05, 100, 99, 75)
    assert certificate.threshold == ordered[98]
    assert NPHead.from_checkpoint(FORMAT_1, alpha=0.1).threshold == ordered[95]
    with pytest.raises(TooFewRowsError, match="at least 299"):
        NPHead.from_checkpoint(FORMAT_1, alpha=0.01)


class RunsCode:
    def __reduce__(self):
        return open, (str(self.target), "w")


def test_other_objects_in_a_checkpoint_are_neither_run_nor_in_the_way(tmp_path):
    trap = RunsCode()
    trap.target = tmp_path / "ran"
    objects = [Fraction(1, 2), tmp_path, np.float64(1), np.arange(3), Namespace(a=1), nn.Linear(1, 1), trap]
    torch.save({**torch.load(FORMAT_1, weights_only=True), "hyper_parameters": objects}, tmp_path / "file.ckpt")
    assert NPHead.from_checkpoint(tmp_path / "file.ckpt").certificate == NPHead.from_checkpoint(FORMAT_1).certificate
    with pytest.raises(CheckpointError, match="add_safe_globals"):
        checkpoints.load_checkpoint(tmp_path / "file.ckpt")
    assert not trap.target.exists()


def saved(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "match"),
    [
        (lambda: FORMAT_1.read_bytes()[:-200], "truncated"),
        (lambda: FORMAT_1.read_bytes()[:200], "truncated"),
        (lambda: b"", "truncated"),
        (lambda: b"class,score\n1,2\n", "not a PyTorch checkpoint"),
        (lambda: saved(torch.zeros(3)), "not an np_torch checkpoint"),
        (lambda: saved({"state_dict": {}}), "holds no np_torch head"),
        (lambda: saved({"np_torch": {"format": 1}}), "damaged"),
        (lambda: saved({"np_torch": {"format": storage.FORMAT + 1}}), "Upgrade np_torch"),
    ],
)
def test_unreadable_files(content, match, tmp_path):
    (tmp_path / "file.ckpt").write_bytes(content())
    with pytest.raises(CheckpointError, match=match):
        NPHead.from_checkpoint(tmp_path / "file.ckpt")

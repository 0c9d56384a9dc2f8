"""Two real CPU processes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from np_torch import NPCallback, NPHead
from tests.training.callback.ddp_worker import HOLDOUT
from tests.training.kit import (
    Net,
    assert_checkpoint_fresh,
    assert_fresh,
    assert_same_weights,
    make_data,
    make_loader,
    make_trainer,
)

ROOT = Path(__file__).parents[3]


def load(name):
    return torch.load(f"{name}.pt", weights_only=True)


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn", "ddp_fork"])
@pytest.mark.slow
def test_two_processes(strategy):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    run = subprocess.run(
        [sys.executable, "-m", "tests.training.callback.ddp_worker", strategy],
        env={**os.environ, "PYTHONPATH": path, "MASTER_ADDR": "127.0.0.1"},
        capture_output=True,
        text=True,
        timeout=400,  # a hang fails the test
    )
    if strategy == "ddp_spawn":
        assert run.returncode == 0, run.stderr
    else:
        assert run.returncode != 0
        assert "rank 1 is on fire" in run.stderr, run.stderr

    x, y = make_data()
    alone = NPCallback(holdout=HOLDOUT)
    make_trainer(alone).fit(Net(), make_loader(x, y))
    held_out, first = x[alone.holdout_indices[0]], load("first-0")
    for place in ["0", "1"] if strategy == "ddp" else ["0", "1", "parent"]:
        result, head = load(f"first-{place}"), NPHead()
        head.load_state_dict(result["head"])
        assert torch.equal(result["held"], alone.holdout_indices)
        assert_same_weights(result["state"], first["state"])
        assert_fresh(head, result["state"], held_out)
    checkpoints = list(Path("first").glob("*.ckpt"))
    assert len(checkpoints) == (3 if strategy == "ddp" else 4)
    for checkpoint in checkpoints:
        assert_checkpoint_fresh(checkpoint, held_out)
    assert run.stdout.count("Neyman-Pearson certificate") == (2 if strategy == "ddp" else 1)

    if strategy == "ddp":
        changed = load("changed-1")["state"]
        assert_same_weights(first["state"], {key: changed[key] for key in first["state"]})
        assert_checkpoint_fresh("changed/after.ckpt", 2 * held_out)
        assert_pooled()


def assert_pooled():
    x, y = make_data(31)
    for rank in range(2):
        pooled = load(f"pooled-{rank}")
        scores, labels = pooled["padded"]
        assert torch.equal(scores.sort().values, x[:, 0].double().sort().values)
        assert torch.equal(labels[scores.argsort()], y[x[:, 0].argsort()])
        assert torch.equal(pooled["lopsided"][0], x.bfloat16())

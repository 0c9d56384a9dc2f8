"""Two real CPU processes that share the scoring, shard the model, or are cut off from each other."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import nn

from np_torch import NotCalibratedError, NPCallback, NPClassifier, NPHead, NPPredictor
from tests.support import IS_TORCH_2_6
from tests.training.callback.shared_scoring_worker import HOLDOUT, NEW_Y, X, Y
from tests.training.callback.test_ddp import ROOT, load
from tests.training.callback.test_resume import AtStep, fail
from tests.training.kit import (
    Net,
    assert_checkpoint_fresh,
    assert_fresh,
    assert_same_weights,
    make_data,
    make_loader,
    make_trainer,
    reference_threshold,
)

GIVEN = make_data(seed=1)


def run(case, status=0):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    with open("output.txt", "w") as output:
        worker = subprocess.Popen(
            [sys.executable, "-m", "tests.training.callback.shared_scoring_worker", case],
            env={**os.environ, "PYTHONPATH": path, "MASTER_ADDR": "127.0.0.1"},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        assert worker.wait(timeout=240) == status, Path("output.txt").read_text()  # a hang fails the test
    finally:
        with suppress(ProcessLookupError):
            os.killpg(worker.pid, signal.SIGKILL)


@pytest.fixture
def held():
    callback = NPCallback(holdout=HOLDOUT)
    make_trainer(callback, max_steps=1).fit(Net(), make_loader(X, Y))
    return callback.holdout_indices[0]


@pytest.mark.slow
def test_the_processes_share_the_scoring(held):
    run("shared")
    first, second = load("shared-0"), load("shared-1")
    assert (len(first["scored"]), len(second["scored"])) == (64, 6)
    assert first["scored"] + second["scored"] == X[held, 0].tolist()
    wrong = first["labels"] != NEW_Y
    assert first["rates"] == second["rates"] == [(wrong[k == NEW_Y].sum(), (k == NEW_Y).sum()) for k in (0, 1)]
    paths = [*Path("ema").iterdir(), "unlike/end.ckpt"]
    assert len(paths) == 3
    for path in paths:
        assert_checkpoint_fresh(path, X[held])
    stream = NPHead.from_checkpoint("stream/end.ckpt")
    scores = NPPredictor.from_checkpoint("stream/end.ckpt", Net()).scores(GIVEN[0][GIVEN[1] == 0])
    assert stream.threshold.item() == pytest.approx(reference_threshold(scores), abs=1e-6)
    with pytest.raises(NotCalibratedError, match="rank 1 cannot score"):
        NPHead.from_checkpoint("brittle/end.ckpt")
    assert "body.0.weight" in torch.load("brittle/end.ckpt")["state_dict"]


@pytest.mark.parametrize("case", ["exception", "interrupt"])
@pytest.mark.slow
def test_a_save_by_one_process_alone(case, held):
    run(case, status=7)
    assert_checkpoint_fresh("cut.ckpt", X[held])


@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
@pytest.mark.slow
@pytest.mark.skipif(IS_TORCH_2_6, reason="FSDP2 of torch 2.6 does not run on the CPU")
def test_a_sharded_model(held):
    run("sharded")
    for name in ("parts", "whole", "parts-resumed", "whole-resumed"):
        paths = list(Path(name).iterdir())
        assert len(paths) == 3
        for path in paths:
            predictor = NPPredictor.from_checkpoint(path, Net())
            assert_fresh(predictor.head, predictor.model.state_dict(), X[held])
        final = NPHead.from_checkpoint(f"{name}/after.ckpt")
        assert NPHead.from_checkpoint(f"{name}-head.pt").certificate == final.certificate
        for rank in range(2):
            assert torch.equal(load(f"{name}-{rank}")["held"][0], held)
            assert torch.equal(load(f"{name}-{rank}")["threshold"], final.threshold)
    assert_same_weights(*(torch.load(f"{name}/after.ckpt")["state_dict"] for name in ("whole", "changed")))
    assert NPHead.from_checkpoint("stream/after.ckpt").certificate.n == load("by-hand-1")["n"] == 150

    model = Net()
    model.body[1] = nn.Identity()
    predictor = NPPredictor.from_checkpoint("tensor/end.ckpt", model)
    assert predictor.head.threshold.item() == pytest.approx(reference_threshold(predictor.scores(X[held])), abs=1e-5)
    with pytest.raises(NotCalibratedError, match="Resume from it"):
        NPHead.from_checkpoint("cut.ckpt")
    assert torch.load("cut.ckpt")["state_dict"]["body.0.weight"].shape == (8, 4)


def test_a_weights_only_save_after_an_exception(held):
    trainer = make_trainer(NPCallback(holdout=HOLDOUT), AtStep(3, fail))
    with pytest.raises(OSError, match="on fire"):
        trainer.fit(Net(), make_loader(X, Y))
    trainer.save_checkpoint("cut.ckpt", weights_only=True)
    assert_checkpoint_fresh("cut.ckpt", X[held])


@pytest.mark.parametrize("averaged", [False, True])
def test_a_save_in_the_middle_of_a_step_of_several_members(averaged):
    def fit(step):
        class Interrupted(nn.Sequential):
            def forward(self, x):
                scores = super().forward(x)
                if self.training and trainer.global_step == step:
                    signal.raise_signal(signal.SIGUSR2)
                return scores

        torch.manual_seed(0)
        model = NPClassifier(Interrupted(nn.Linear(4, 4), nn.Dropout(), nn.Linear(4, 1)), members=3)
        trainer = make_trainer(*[EMAWeightAveraging(decay=0.5)] * averaged)
        before = signal.signal(signal.SIGUSR2, lambda *_: trainer.save_checkpoint("cut.ckpt"))
        trainer.fit(model, make_loader(X, Y))
        signal.signal(signal.SIGUSR2, before)
        assert model.network.batched
        return model

    model = fit(3)
    assert_same_weights(model.state_dict(), fit(None).state_dict())
    saved = NPClassifier.load_from_checkpoint("cut.ckpt", network=model.networks[0]).eval()
    for member, rows in enumerate(torch.load("cut.ckpt")["np_torch"]["split"]["holdout"]):
        assert saved.head.threshold[member].item() == pytest.approx(
            reference_threshold(saved(X[rows])[:, member]), abs=1e-6
        )

"""Whole models that the first release pickled open in every later one. Never replace these fixtures."""

from pathlib import Path

import pytest
import torch

from np_torch import NPCallback, NPEnsemble, UnsafeSetupError
from tests.training.kit import Net, make_loader, make_trainer

FIXTURES = Path(__file__).parent / "fixtures"
X, Y = torch.load(FIXTURES / "format1-rows.pt", weights_only=True)


def unpickle(name):
    return torch.load(FIXTURES / f"format1-{name}.pkl", weights_only=False)


@pytest.mark.parametrize(
    ("name", "predict"),
    [
        ("module", lambda saved: saved["model"].head(saved["model"].eval()(X))),
        ("callback", lambda saved: saved["callback"].head(saved["model"].eval()(X))),
        ("classifier", lambda saved: saved["model"].predict(X)),
        ("ensemble", lambda saved: saved["model"](X)),
    ],
)
def test_it_labels_as_it_did(name, predict):
    saved = unpickle(name)
    assert torch.equal(predict(saved), saved["labels"])


def test_a_saved_ensemble_labels_as_it_did():
    assert torch.equal(NPEnsemble.load(FIXTURES / "format1-ensemble.pt", Net)(X), unpickle("ensemble")["labels"])


@pytest.mark.parametrize("name", ["module", "callback", "classifier"])
def test_it_trains_on_with_the_same_rows_held_out(name):
    saved = unpickle(name)
    callback = saved.get("callback") or NPCallback(seed=8)
    make_trainer(callback).fit(saved["model"].train(), make_loader(X, Y))
    assert torch.equal(callback.holdout_indices, saved["held"])
    assert callback.head.is_calibrated
    with pytest.raises(UnsafeSetupError, match="data changed"):
        make_trainer(NPCallback()).fit(unpickle(name)["model"], make_loader(X.flip(0), Y.flip(0)))

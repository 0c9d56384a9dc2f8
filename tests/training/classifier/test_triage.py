"""Triage in NPClassifier, whether it or the callback names the task."""

import pytest
import torch
from torch import nn

from np_torch import CheckpointError, NPCallback, NPClassifier
from tests.heads.test_triage import order_statistics
from tests.tasks.kit import draw, loader
from tests.training.kit import make_trainer

X, Y = draw("triage")
ALPHAS = [0.02, 0.03]


def network(outputs=1):
    torch.manual_seed(0)
    return nn.Linear(4, outputs)


@pytest.mark.parametrize(
    ("outputs", "own", "options"),
    [
        (1, {"task": "triage", "alphas": ALPHAS}, {}),
        (2, {"task": "triage", "alphas": ALPHAS, "members": 2, "combine": "mean"}, {}),
        (1, {"alpha": 0.3}, {"task": "triage", "alpha": ALPHAS}),
    ],
)
def test_it_trains_tests_and_loads(outputs, own, options):
    model, callback = NPClassifier(network(outputs), lr=0.05, **own), NPCallback(**options)
    trainer = make_trainer(callback)
    trainer.fit(model, loader(X, Y), loader(*draw("triage", 1)))
    assert 0 < trainer.callback_metrics["val_power"] < 1
    (held,) = callback.holdout_indices
    scores = model.eval()(X[held]).detach()
    assert model.head.threshold.tolist() == pytest.approx(order_statistics(scores, Y[held], ALPHAS), abs=1e-5)

    new, true = draw("triage", 2)
    (results,) = trainer.test(model, loader(new, true), verbose=False)
    given = torch.cat(trainer.predict(model, loader(new, true)))
    assert given.unique().tolist() == [-1, 0, 1]
    for label in (0, 1):
        for name, decision in {"error": 1 - label, "review": -1}.items():
            share = (given[true == label] == decision).double().mean().item()
            assert results[f"test_{name}_class_{label}"] == pytest.approx(share)

    trainer.save_checkpoint("model.ckpt")
    for changes, alphas in [({}, ALPHAS), ({"alphas": [0.1, 0.03]}, [0.1, 0.03]), ({"alpha": 0.04}, [0.04, 0.04])]:
        loaded = NPClassifier.load_from_checkpoint("model.ckpt", network=network(outputs), **changes)
        assert loaded.head.threshold.tolist() == pytest.approx(order_statistics(scores, Y[held], alphas), abs=1e-5)


@pytest.mark.parametrize("home", ["classifier", "callback"])
@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"members": 2}, 'combine="mean"'),
        ({"members": 3, "combine": "crossfit"}, 'combine="mean"'),
        ({"randomize": True}, "randomize"),
        ({"protected_class": 1}, "protects both"),
    ],
)
def test_what_triage_cannot_do_is_refused(home, own, message):
    tasks = [{"task": "triage"} if home == place else {} for place in ("classifier", "callback")]
    with pytest.raises(ValueError, match=message):
        make_trainer(NPCallback(**tasks[1])).fit(NPClassifier(network(), **own, **tasks[0]), loader(X, Y))


def test_another_models_weights_do_not_change_the_task():
    with pytest.raises(CheckpointError, match="not an NPTriageHead"):
        NPClassifier(network(), task="triage").load_state_dict(NPClassifier(network()).state_dict())

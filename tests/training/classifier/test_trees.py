"""A blend within NPClassifier: no leak, no stale threshold, and no moved split."""

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.tuner import Tuner

from np_torch import GuaranteeWarning, NPCallback, NPClassifier, NPPredictor, TabularBlend, holdout_splits
from np_torch.models.forest import forests
from tests.support import loads_swa
from tests.training.classifier.test_classifier import (
    assert_thresholds_fit_the_weights,
    callback_of,
    loader,
    make_trainer,
    table,
)
from tests.training.classifier.test_members import unchanged
from tests.trees import few_trees  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")


def blend(outputs=1):
    return TabularBlend(outputs, in_features=4, categorical=[3], hidden=[8], max_categories=4)


def train(x, y, *callbacks, outputs=1, trainer=None, ckpt_path=None, **options):
    torch.manual_seed(0)
    model, trainer = NPClassifier(blend(outputs), **options), make_trainer(callbacks, **trainer or {})
    trainer.fit(model, loader(x, y), ckpt_path=ckpt_path)
    assert all(forest.trees for forest in forests(model).values())
    return model, callback_of(trainer).holdout_indices


def spoiled(x, rows):
    x = x.clone()
    x[rows] = 7 - 3 * x[rows]
    x[rows, 3] = 5
    return x


def same_trees(model, state):
    return all(torch.equal(forest.nodes, state[key]) for key, forest in forests(model).items())


@pytest.mark.parametrize(("members", "combine"), [(1, "vote"), (3, "vote"), (3, "crossfit"), (2, "mean")])
def test_no_tree_sees_its_members_held_out_rows(members, combine):
    (x, y), options = table(), {"members": members, "combine": combine, "alpha": 0.1}
    model, held_out = train(x, y, **options)
    assert members == 1 or model.network.batched
    if combine != "crossfit":
        assert_thresholds_fit_the_weights(model, x, held_out)
    for member, rows in enumerate(held_out):
        other, _ = train(spoiled(x, rows), y, **options)
        expected = [place == member or combine == "mean" for place in range(members)]
        assert unchanged(model, other) == expected
        pairs = zip(model.networks, other.networks, strict=True)
        assert [same_trees(one, two.state_dict()) for one, two in pairs] == expected


@pytest.mark.parametrize("task", ["classes", "labels"])
def test_several_classes_and_labels(task, tmp_path):
    x, y = table(600, classes=3)
    options = {"outputs": 3, "alphas": [0.2, 0.2]}
    if task == "labels":
        y = torch.stack([y > 0, y > 1], dim=1).float()
        y[::7, 1] = torch.nan
        options |= {"outputs": 2, "task": "multilabel"}
    model, held_out = train(x, y, saver := ModelCheckpoint(tmp_path), **options)
    assert unchanged(model, train(spoiled(x, held_out[0]), y, **options)[0]) == [True]
    labels = NPClassifier.load_from_checkpoint(saver.best_model_path).predict(x)
    assert torch.equal(labels, model.predict(x))
    assert (labels == y)[~y.isnan()].float().mean() > 0.6


@pytest.mark.parametrize(
    ("averaging", "precision"),
    [
        (lambda: EMAWeightAveraging(decay=0.999), "32-true"),
        (lambda: EMAWeightAveraging(decay=0.9, use_buffers=False), "bf16-mixed"),
        pytest.param(lambda: StochasticWeightAveraging(0.01, 1), "64-true", marks=loads_swa),
    ],
)
def test_averaging_and_resuming_keep_the_trees(averaging, precision, tmp_path):
    (x, y), trainer = table(), {"precision": precision}
    grown = train(x, y, trainer={"max_steps": 1})[0].state_dict()
    model, _ = train(x, y, averaging(), saver := ModelCheckpoint(tmp_path), trainer=trainer)
    assert same_trees(model, grown)
    assert same_trees(model, torch.load(saver.best_model_path, weights_only=True)["state_dict"])
    NPPredictor.from_checkpoint(saver.best_model_path, NPClassifier(blend()))(x)
    if precision != "64-true":  # the oldest torch cannot load SWA's scheduler
        assert same_trees(train(x, y, averaging(), ckpt_path=saver.best_model_path)[0], grown)


def test_trees_from_before_the_fit_or_from_the_tuner_do_not_stay(tmp_path):
    def tuned(x):
        torch.manual_seed(0)
        model, trainer = NPClassifier(blend().fit_trees(x, y)), make_trainer([NPCallback()], default_root_dir=tmp_path)
        Tuner(trainer).lr_find(model, loader(x, y), num_training=3, update_attr=False)
        trainer.fit(model, loader(x, y))
        return model

    x, y = table()
    (split,) = holdout_splits(y)
    assert unchanged(tuned(x), tuned(spoiled(x, torch.from_numpy(split.holdout)))) == [True]


def test_growing_again_is_noticed():
    x, y = table()
    model, _ = train(x, y)
    model.predict(x)
    model.network.fit_trees(x, y)
    with pytest.warns(GuaranteeWarning, match="other weights"):
        model.predict(x)


class Seeded(NPClassifier):
    def on_fit_start(self):
        torch.manual_seed(self.global_rank)
        super().on_fit_start()

    def on_train_end(self):
        assert same_trees(self, self.trainer.strategy.broadcast(self.state_dict()))


def test_two_processes_share_their_trees():
    x, y = table()
    trainer = make_trainer(devices=2, strategy="ddp_fork")
    trainer.fit(model := Seeded(blend()), loader(x, y))
    assert model.network.boosted.trees
    assert_thresholds_fit_the_weights(model, x, callback_of(trainer).holdout_indices)

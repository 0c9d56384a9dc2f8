"""No leak and no stale threshold, member by member."""

import copy

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateFinder, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from np_torch import NPCallback, NPClassifier, TabularNetwork, UnsafeSetupError, holdout_splits
from tests.training.classifier.test_classifier import (
    assert_thresholds_fit_the_weights,
    callback_of,
    classifier,
    loader,
    make_trainer,
    table,
)

MEMBERS = 3


def normed_network(momentum=0.1):
    network = TabularNetwork(in_features=4, categorical=[3], hidden=[8], max_categories=4)
    network.layers.insert(1, nn.BatchNorm1d(8, momentum=momentum))
    return network


def train(x, y, *, momentum=0.1, combine="vote", groups=None, callbacks=(), ckpt_path=None, **options):
    torch.manual_seed(0)
    model = NPClassifier(normed_network(momentum), members=MEMBERS, combine=combine, alpha=0.1)
    trainer = make_trainer([NPCallback(groups=groups), *callbacks], **options)
    trainer.fit(model, loader(x, y), ckpt_path=ckpt_path)
    return model, callback_of(trainer).holdout_indices


def spoiled(x, rows):
    x = x.clone()
    x[rows] = 3 * x[rows].flip(0).remainder(1000).round()
    return x


def unchanged(model, other):
    """Say for each member whether all its weights and buffers are bit-identical."""
    return [
        all(map(torch.equal, one.state_dict().values(), two.state_dict().values()))
        for one, two in zip(model.networks, other.networks, strict=True)
    ]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": None},
        {"gradient_clip_val": 0.01, "accumulate_grad_batches": 2},
        {"groups": torch.arange(360.0).pow(0.9).long()},
    ],
    ids=["batched", "looped", "clipped", "unequal batches"],
)
def test_a_member_never_sees_its_own_held_out_rows(options):
    x, y = table()
    model, held_out = train(x, y, **options)
    assert model.network.batched == ("momentum" not in options)
    assert not model.head.certificate.proved
    assert_thresholds_fit_the_weights(model, x, held_out)
    for member in range(MEMBERS):
        other, _ = train(spoiled(x, held_out[member]), y, **options)
        assert unchanged(model, other) == [place == member for place in range(MEMBERS)]


def test_no_member_of_a_mean_sees_the_held_out_rows():
    x, y = table()
    model, held_out = train(x, y, combine="mean")
    assert model.head.members == 1
    assert model.head.certificate.proved
    assert_thresholds_fit_the_weights(model, x, held_out)
    assert all(unchanged(model, train(spoiled(x, held_out[0]), y, combine="mean")[0]))
    assert not torch.equal(model.networks[0].layers[0].weight, model.networks[1].layers[0].weight)


def test_resume_neither_leaks_nor_leaves_a_checkpoint_stale(tmp_path):
    def interrupted(x, folder):
        train(x, y, callbacks=[ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=5)])
        return train(x, y, ckpt_path=folder / "step=5.ckpt", max_epochs=3)

    x, y = table()
    model, held_out = interrupted(x, tmp_path / "plain")
    paths = list((tmp_path / "plain").iterdir())
    assert len(paths) == 2
    for kept in [model, *(NPClassifier.load_from_checkpoint(path, network=normed_network) for path in paths)]:
        assert_thresholds_fit_the_weights(kept, x, held_out)
    other, _ = interrupted(spoiled(x, held_out[2]), tmp_path / "spoiled")
    assert unchanged(model, other) == [False, False, True]


@pytest.mark.slow
def test_two_processes_neither_leak_nor_return_a_stale_threshold(tmp_path):
    x, y = table()
    held_out = [torch.from_numpy(split.holdout) for split in holdout_splits(y, 0.1, members=MEMBERS)]
    options = {"devices": 2, "gradient_clip_val": 0.01}
    saver = ModelCheckpoint(tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PL_GLOBAL_SEED", "0")
        model, used = train(x, y, callbacks=[saver], strategy="ddp_spawn", **options)
        other, _ = train(spoiled(x, held_out[1]), y, strategy="ddp_fork", **options)
    assert torch.equal(used, torch.stack(held_out))
    assert unchanged(model, other) == [False, True, False]
    for kept in (model, NPClassifier.load_from_checkpoint(saver.best_model_path, network=normed_network)):
        assert_thresholds_fit_the_weights(kept, x, held_out)


@pytest.mark.parametrize("clip", [None, 0.05])
def test_a_member_of_a_mean_trains_as_it_would_alone(clip):
    torch.manual_seed(0)
    x, y = table()
    x = x[:, :3]
    together = NPClassifier(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)), members=2, combine="mean")
    alone = NPClassifier(copy.deepcopy(together.networks[1]))
    for model in (together, alone):
        make_trainer(gradient_clip_val=clip).fit(model, loader(x, y, shuffle=False))
    torch.testing.assert_close(together.networks[1].state_dict(), alone.network.state_dict())


def test_voters_can_share_a_calibration_loader():
    model, (x, y) = classifier(members=2), table(seed=1)
    callback = NPCallback(calibration_loader=loader(x, y, shuffle=False))
    make_trainer([callback, EarlyStopping("train_loss")]).fit(model, loader(*table()))
    assert_thresholds_fit_the_weights(model, x, [torch.where(y == 0)[0]] * 2)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"callbacks": [EarlyStopping("train_loss")]},
        lambda: {"callbacks": [LearningRateFinder(num_training_steps=3)]},
        lambda: {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))},
    ],
)
def test_what_couples_voters_is_refused(options, tmp_path):
    with pytest.raises(UnsafeSetupError, match='combine="mean"'):
        train(*table(), default_root_dir=tmp_path, **options())

"""Every protected row both trains and calibrates: in one fit, in separate jobs, and by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateFinder, ModelCheckpoint
from scipy import stats
from torch import nn

from np_torch import (
    CheckpointError,
    GuaranteeWarning,
    NotCalibratedError,
    NPCallback,
    NPClassifier,
    NPEnsemble,
    NPHead,
    NPPredictor,
    PowerWarning,
    TabularNetwork,
    TooFewRowsError,
    UnsafeSetupError,
    holdout_splits,
)
from np_torch.cli.main import main
from tests.support import assert_rate_at_most
from tests.training.callback.test_refusals import assert_refused
from tests.training.kit import (
    Net,
    assert_same_weights,
    make_data,
    make_loader,
    make_trainer,
    reference_threshold,
    rescore,
)

X, Y = make_data(128)  # 64 protected rows, which three folds cannot share evenly
NEW = make_data(500, seed=1)[0]
PROTECTED = torch.where(Y == 0)[0].tolist()


@pytest.mark.parametrize("protected_class", [0, 1])
def test_by_hand(protected_class):
    scores = torch.randn(200, generator=torch.Generator().manual_seed(0))
    head = NPHead(members=3, protected_class=protected_class).calibrate(scores, out_of_fold=True)
    threshold = reference_threshold(scores, protected_class=protected_class)
    assert head.threshold.tolist() == [threshold] * 3
    beyond = NEW[:, :3] * 2 < threshold if protected_class else NEW[:, :3] * 2 > threshold
    assert torch.equal(head(NEW[:, :3] * 2) != protected_class, beyond.sum(dim=1) >= 2)
    assert (head.certificate.proved, head.certificate.n) == (False, 200)
    assert "Not proved: out-of-fold scores are not independent" in str(head.certificate)
    assert not NPHead().calibrate(scores, out_of_fold=True).certificate.proved
    with pytest.raises(ValueError, match=r"\(N,\) scores"):
        NPHead(members=3).calibrate(NEW[:, :3], out_of_fold=True)
    for folds in (2, 4, 6):
        with pytest.warns(GuaranteeWarning, match="a tied vote"):
            assert NPHead(members=folds).calibrate(scores, out_of_fold=True).certificate.warnings
    assert not any(NPHead(members=folds).calibrate(scores, out_of_fold=True).certificate.warnings for folds in (5, 10))


def test_the_violation_rate_of_a_difference_of_means():
    rng, y, failed, runs = np.random.default_rng(0), np.repeat([0, 1], 124), 0, 400
    population = rng.normal(size=(4000, 10))
    for run in range(runs):
        x, splits = rng.normal(0.5 * y[:, None], size=(248, 10)), holdout_splits(y, folds=5, seed=run)
        directions = np.array([x[each.train].T @ stats.zscore(y[each.train]) / 248 for each in splits])
        scores = np.concatenate([x[each.holdout] @ own for each, own in zip(splits, directions, strict=True)])
        failed += NPHead(members=5).calibrate(scores, out_of_fold=True)(population @ directions.T).sum() > 200
    assert_rate_at_most(failed, runs, 0.05)


def in_one_fit(x=X, epochs=2, ckpt_path=None, **options):
    torch.manual_seed(0)
    callback, model = (
        NPCallback(**options),
        NPClassifier(TabularNetwork(in_features=4, hidden=[8]), members=3, combine="crossfit"),
    )
    saver = ModelCheckpoint(".", "end", enable_version_counter=False)
    make_trainer(callback, saver, max_epochs=epochs, gradient_clip_val=0.1).fit(
        model, make_loader(x, Y), ckpt_path=ckpt_path
    )
    return model.eval(), [fold.unique() for fold in callback.holdout_indices]


@pytest.mark.filterwarnings("ignore:Be aware")
def test_in_one_fit():
    model, folds = in_one_fit()
    assert sorted(torch.cat(folds).tolist()) == PROTECTED
    assert sorted(map(len, folds)) == [21, 21, 22]
    scores = torch.cat([model(X[fold])[:, member] for member, fold in enumerate(folds)]).detach()
    assert model.head.threshold.tolist() == pytest.approx([reference_threshold(scores)] * 3, abs=1e-6)
    assert (model.head.certificate.n, model.head.certificate.proved) == (64, False)
    assert torch.equal(NPClassifier.load_from_checkpoint("end.ckpt").predict(NEW), model.predict(NEW))
    assert NPHead.from_checkpoint("end.ckpt", alpha=0.2).threshold[2].item() == pytest.approx(
        reference_threshold(scores, 0.2), abs=1e-6
    )
    assert all(map(torch.equal, in_one_fit(epochs=3, ckpt_path="end.ckpt", seed=4)[1], folds))
    for member, fold in enumerate(folds):
        changed, _ = in_one_fit(X.index_add(0, fold, X[fold]))
        assert_same_weights(model.networks[member].state_dict(), changed.networks[member].state_dict())
        assert not torch.equal(model.networks[member - 1](NEW), changed.networks[member - 1](NEW))


def test_what_one_fit_refuses():
    def build(outputs=1):
        return NPClassifier(nn.Linear(4, outputs), members=3, combine="crossfit")

    for options in (
        {"holdout": 60},
        {"band_holdout": 0.5},
        {"subgroups": Y},
        {"calibration_loader": make_loader(X, Y)},
    ):
        assert_refused(ValueError, f"Leave out {next(iter(options))}", make_loader(X, Y), model=build(), **options)
    assert_refused(TooFewRowsError, "at least 299", make_loader(X, Y), model=build(), alpha=0.01)
    assert_refused(UnsafeSetupError, "Labels must be 0 or 1", make_loader(*make_data(classes=3)), model=build(3))
    assert_refused(UnsafeSetupError, "each with its own fold", make_loader(X, Y), folds=3)
    with pytest.raises(UnsafeSetupError, match="training loss of all members"):
        make_trainer(LearningRateFinder()).fit(build(), make_loader(X, Y))
    with pytest.raises(ValueError, match="members=5"):
        NPClassifier(nn.Linear(4, 1), combine="crossfit")
    for options in ({"fold": 0}, {"folds": 3, "fold": 3}, {"folds": 1, "fold": 0}):
        with pytest.raises(ValueError, match="fold"):
            NPCallback(**options)


def job(fold, path=None, data=(X, Y), **options):
    callback, model = NPCallback(**{"folds": 3, "fold": fold, **options}), Net(seed=fold or 0)
    trainer = make_trainer(callback, ModelCheckpoint("each", "{epoch}"))
    trainer.fit(model, make_loader(*data))
    trainer.save_checkpoint(path or f"{fold}.ckpt", weights_only=True)
    return model.state_dict(), callback.holdout_indices[0]


@pytest.mark.filterwarnings("error::UserWarning:tests", "error:.*calibrat")
def test_in_separate_jobs():
    jobs, paths = [job(fold) for fold in range(3)], ["2.ckpt", "0.ckpt", "1.ckpt"]
    assert sorted(torch.cat([held for _, held in jobs]).tolist()) == PROTECTED
    with pytest.raises(NotCalibratedError, match=r"NPEnsemble\.from_checkpoints"):
        NPPredictor.from_checkpoint("0.ckpt", Net())
    scores = torch.cat([rescore(state, X[held]) for state, held in jobs])
    for alpha in (None, 0.2):
        threshold = reference_threshold(scores, alpha or 0.05)
        NPEnsemble.from_checkpoints(paths, Net, alpha=alpha).save("pooled.pt")
        ensemble = NPEnsemble.load("pooled.pt", Net)
        assert (ensemble.certificate.threshold, ensemble.certificate.n) == ((threshold,) * 3, 64)
        assert torch.equal(ensemble(NEW).bool(), sum(rescore(state, NEW) > threshold for state, _ in jobs) >= 2)
    assert "cross-fitting is supported by simulation only" in str(ensemble.certificate)
    state, held = jobs[1]
    assert_same_weights(state, job(1, "changed.ckpt", (X.index_add(0, held, X[held]), Y))[0])

    job(1, "seed.ckpt", seed=1), job(None, "plain.ckpt", make_data(), folds=None)
    for last, match in [
        ([], "missing"),
        (["0.ckpt"], "repeated"),
        (["changed.ckpt"], "other data"),
        (["seed.ckpt"], "same data, folds and seed"),
        (["plain.ckpt"], "without folds"),
    ]:
        with pytest.raises(CheckpointError, match=match):
            NPEnsemble.from_checkpoints([*paths[:2], *last], Net)


def test_jobs_with_groups_and_folds_that_stand_alone():
    (x, y), patients = make_data(600), torch.arange(600) // 2
    jobs = [job(fold, data=(x, y), groups=patients) for fold in range(3)]
    assert sorted(patients[torch.cat([held for _, held in jobs])].tolist()) == patients[y == 0].unique().tolist()
    assert NPHead.from_checkpoint("0.ckpt").certificate.proved
    certificate = NPEnsemble.from_checkpoints([f"{fold}.ckpt" for fold in range(3)], Net).certificate
    assert (certificate.n, certificate.grouped, certificate.proved) == (len(patients[y == 0].unique()), True, False)
    changed = torch.where(torch.isin(patients, patients[jobs[0][1]])[:, None], -x, x)
    assert_same_weights(jobs[0][0], job(0, data=(changed, y), groups=patients)[0])


def test_it_is_offered_where_few_rows_would_train():
    with pytest.warns(PowerWarning, match='only 5 train.*combine="crossfit"'):
        make_trainer(NPCallback()).fit(Net(), make_loader(X, Y))
    assert_refused(TooFewRowsError, "folds=5", make_loader(*make_data(118)))
    make_trainer().fit(
        model := NPClassifier(nn.Linear(4, 1), members=5, combine="crossfit"), make_loader(*make_data(118))
    )
    assert model.head.certificate.n == 59


@pytest.mark.slow
def test_the_command_line(capsys):
    config = Path(__file__).parents[2] / "configs" / "crossfit.yaml"
    main(["fit", "--config", str(config), "--data.source", "breast_cancer", "--trainer.max_epochs", "2"])
    assert "Guarantee (not proved for cross-fitting)" in capsys.readouterr().out
    certificate = json.loads(Path("lightning_logs/version_0/certificate.json").read_text())
    assert (certificate["n"], certificate["cross_fitted"], len(certificate["threshold"])) == (170, True, 5)
    main(["test", "--ckpt_path", "lightning_logs/version_0/model.ckpt", "--model.alpha", "0.1"])
    assert "170 out-of-fold 'malignant' rows" in capsys.readouterr().out
    main(
        [
            "fit",
            "--data.source",
            "breast_cancer",
            "--trainer.max_epochs",
            "1",
            "--callback.folds",
            "5",
            "--callback.fold",
            "0",
        ]
    )
    assert "Pool all folds" in capsys.readouterr().out


def test_two_folds_are_warned_of():
    with pytest.warns(GuaranteeWarning, match="two folds"):
        make_trainer().fit(model := NPClassifier(nn.Linear(4, 1), members=2, combine="crossfit"), make_loader(X, Y))
    job(0, folds=2), job(1, folds=2)
    with pytest.warns(GuaranteeWarning, match="two folds"):
        assert (
            NPEnsemble.from_checkpoints(["0.ckpt", "1.ckpt"], Net).certificate.warnings
            == model.head.certificate.warnings
        )

import json
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from np_torch import (
    NPCallback,
    NPClassifier,
    NPHead,
    NPMulticlassHead,
    NPPredictor,
    TooFewRowsError,
    UnsafeSetupError,
    holdout_splits,
)
from tests.tasks.kit import ROWS, SITES, OneClass, draw, loader
from tests.training.callback.test_refusals import assert_refused
from tests.training.kit import Net, ValidatedNet, assert_same_weights, make_loader, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore:You defined")

X, Y = draw("subgroups")
SCORES = np.concatenate([np.arange(59.0), 100 + np.arange(93.0)])  # their thresholds are 58 and 191


def calibrated(values=("a", "b"), sign=1):
    return NPHead(protected_class=int(sign < 0)).calibrate(sign * SCORES, subgroups=np.repeat(values, [59, 93]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("values", "unseen", "form"), [(("a", "b"), "c", list), ((7, 3), 5, torch.tensor), ((7.0, 3.0), np.nan, np.array)]
)
def test_the_shared_and_the_own_thresholds(values, unseen, form, sign):
    head = pickle.loads(pickle.dumps(calibrated(values, sign)))
    scores, subgroups = (
        sign * torch.tensor([58, 59, 191, 192, 191, 192]),
        form([values[0]] * 2 + [values[1]] * 2 + [unseen] * 2),
    )
    assert head.threshold.item() == 191 * sign
    assert (head(scores) ^ (sign < 0)).tolist() == [0, 0, 0, 1, 0, 1]
    assert (head(scores, subgroups) ^ (sign < 0)).tolist() == [0, 1, 0, 1, 0, 1]
    assert {each.subgroup: each.n for each in head.certificate.subgroups} == dict(zip(values, (59, 93), strict=True))


def test_own_thresholds_export_and_stay_on_their_device():
    predictor, inputs = (
        NPPredictor(nn.Identity(), calibrated((7, 3))).eval(),
        (torch.tensor([59.0, 59.0]), torch.tensor([7, 3])),
    )
    assert torch.export.export(predictor, inputs).module()(*inputs).tolist() == [1, 0]
    assert predictor.head(*(part.to("meta") for part in inputs)).is_meta


def test_bad_subgroups():
    for error, match, call in [
        (ValueError, "one value for each", lambda: calibrated()([1.0], ["a", "b"])),
        (ValueError, "one value for each", lambda: calibrated((1, 2))([1.0], torch.ones(2))),
        (TypeError, "calibrated as", lambda: calibrated()([1.0], torch.ones(1))),
        (ValueError, "no thresholds by subgroup", lambda: NPHead().calibrate(SCORES)([1.0], ["a"])),
        (ValueError, "missing values", lambda: calibrated(("a", None))),
        (ValueError, "A vote", lambda: NPHead(members=3).calibrate(np.tile(SCORES, (3, 1)).T, subgroups=[0] * 152)),
        (
            TooFewRowsError,
            r"'b'; got 20.*alpha=0\.14",
            lambda: NPHead().calibrate(SCORES, subgroups=["a"] * 132 + ["b"] * 20),
        ),
    ]:
        with pytest.raises(error, match=match):
            call()


def test_an_audit_by_subgroup():
    scores, labels, subgroups = (
        [0.0] * 90 + [100.0] * 10 + [200.0] * 20,
        [0] * 110 + [1] * 10,
        ["b"] * 80 + ["a"] * 20 + ["c"] * 20,
    )
    for own, wrong in [(False, 0), (True, 10)]:
        audit = calibrated().audit(scores, labels, subgroups=subgroups, own_thresholds=own)
        found = {rate.subgroup: (rate.errors, rate.rows, rate.alpha) for rate in audit.subgroups if rate.label == 0}
        assert found == {"a": (wrong, 20, 0.05), "b": (0, 80, 0.05), "c": (10, 10, None)}
        assert (audit.unseen, audit.contradicts) == (("c",), own)
    assert "without a promise: 'c'" in str(audit)
    assert json.loads(json.dumps(audit.to_dict()))["subgroups"][0]["subgroup"] == "a"
    plain = NPHead().calibrate(SCORES[:59]).audit(scores, labels, subgroups=subgroups)
    assert [(rate.errors, rate.alpha) for rate in plain.subgroups[::2]] == [(10, None), (0, None), (10, None)]
    assert plain.unseen == ()


def test_small_subgroups_are_all_named_before_training():
    sites = np.where(
        np.arange(ROWS) < 41, "small", np.where((np.arange(ROWS) > 880) & (Y == 1).numpy(), "empty", SITES)
    )
    match = r"(?s)0 rows of class 0 in subgroup 'empty'.*21 rows of class 0 in subgroup 'small'.*alpha=0\.14.*merge"
    assert_refused(TooFewRowsError, match, make_loader(X, Y), subgroups=sites)
    make_trainer(NPCallback(alpha=0.14, subgroups=np.where(sites == "empty", "south", sites))).fit(
        Net(), make_loader(X, Y)
    )


def test_what_is_not_supported():
    x, y = draw("many")
    assert_refused(
        UnsafeSetupError, "subgroups works with two", make_loader(x, y), model=Net(outputs=5), subgroups=SITES
    )
    assert_refused(
        UnsafeSetupError, "subgroups works", make_loader(X, Y), model=Net(NPMulticlassHead([0.1]), 2), subgroups=SITES
    )
    assert_refused(
        UnsafeSetupError,
        'combine="mean"',
        make_loader(X, Y),
        model=NPClassifier(nn.Linear(4, 1), members=3),
        subgroups=SITES,
    )
    assert_refused(ValueError, "each of the 900 rows", make_loader(X, Y), subgroups=SITES[1:])
    for call in (lambda **options: holdout_splits(Y, **options), NPCallback):
        with pytest.raises(ValueError, match="no fair sample"):
            call(subgroups=SITES, band_holdout=0.5)
    make_trainer(NPCallback(subgroups=SITES)).fit(model := Net(), make_loader(X, Y))
    assert_refused(UnsafeSetupError, "subgroups or protected class differ", make_loader(X, Y), model=model)


def test_together_with_groups():
    patients = torch.arange(ROWS) // 3  # each has both classes, and both sites

    def run(x):
        callback, model = NPCallback(groups=patients, subgroups=SITES, holdout=60), Net()
        make_trainer(callback).fit(model, make_loader(x, Y))
        return callback, model.state_dict()

    callback, state = run(X)
    (held,) = callback.holdout_indices
    assert [len(patients[held[SITES[held] == site]].unique()) for site in ("north", "south")] == [60, 60]
    assert [(each.n, each.grouped) for each in callback.head.certificate.subgroups] == [(60, True)] * 2
    assert_same_weights(state, run(torch.where(torch.isin(patients, patients[held])[:, None], -X, X))[1])


def test_rows_that_were_set_aside_and_anomalies():
    x, y = draw("subgroups", 1)
    callback, model = NPCallback(calibration_loader=make_loader(x, y), subgroups=SITES), Net()
    make_trainer(callback).fit(model, make_loader(X, Y))
    expected = NPHead().calibrate(model.eval()(x)[y == 0], subgroups=SITES[y == 0])
    assert torch.equal(callback.predict(X, SITES), expected(model(X), SITES))
    make_trainer(callback := NPCallback(task="anomaly", subgroups=SITES)).fit(OneClass(), loader(X))
    assert len(callback.head.certificate.subgroups) == 2


@pytest.mark.parametrize("calibrated_by", [None, SITES])
@pytest.mark.parametrize("given", [SITES, SITES.tolist(), lambda batch: np.array(["north", "south"])[batch[2]]])
@pytest.mark.parametrize("build", [ValidatedNet, lambda: NPClassifier(nn.Linear(4, 1))])
def test_a_test_run_gives_errors_by_subgroup(calibrated_by, given, build):
    callback, model, (x, y) = (
        NPCallback(subgroups=calibrated_by, test_subgroups=given, label_key=1),
        build(),
        draw("subgroups", 1),
    )
    trainer = make_trainer(callback, max_epochs=1)
    trainer.fit(model, make_loader(X, Y))
    rows = torch.utils.data.TensorDataset(x, y, torch.from_numpy(SITES == "south").long())
    (results,) = trainer.test(model, torch.utils.data.DataLoader(rows, 64), verbose=False)
    wrong = (callback.predict(x) != y).float()
    for site in ("north", "south"):
        assert results[f"test_error_class_1/subgroup_{site}"] == pytest.approx(
            wrong[(site == SITES) & (y == 1).numpy()].mean().item()
        )

import json
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from np_torch import (
    Certificate,
    NotCalibratedError,
    NPHead,
    PowerWarning,
    TooFewRowsError,
    rank_threshold,
    violation_rate,
)
from tests.support import assert_rate_at_most, assert_rate_near

SCORES = np.random.default_rng(0).normal(size=500)
NEW = np.random.default_rng(1).normal(size=2000) * 2
FLOATS = [torch.float16, torch.bfloat16, torch.float32, torch.float64]


def test_simulation_1_of_the_paper():
    rng, ours, naive, rates = np.random.default_rng(0), 0, 0, []
    for _ in range(1000):
        scores = rng.normal(size=rng.binomial(1000, 0.5))
        certificate = NPHead().calibrate(scores).certificate
        rates.append(certificate.violation_rate)
        ours += stats.norm.sf(certificate.threshold) > 0.05
        naive += stats.norm.sf(np.quantile(scores, 0.95, method="inverted_cdf")) > 0.05
    assert_rate_near(ours, 1000, np.mean(rates))
    assert_rate_near(naive, 1000, 0.5)


@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.filterwarnings("ignore::np_torch.PowerWarning")
def test_the_bound_holds_with_ties(protected_class):
    rng, levels, violations = np.random.default_rng(0), np.arange(17), 0
    for _ in range(1000):
        head = NPHead(protected_class=protected_class).calibrate(rng.choice(levels, 100))
        violations += (head(levels) != protected_class).double().mean() > 0.05
    assert_rate_at_most(violations, 1000, 0.05)


def test_the_randomised_rank_spends_all_of_delta():
    rng, violations = np.random.default_rng(0), 0
    assert violation_rate(rank_threshold(90), 90, 0.05) < 0.01
    for _ in range(3000):
        violations += NPHead(randomize=True).calibrate(rng.random(90), rng=rng).threshold.item() < 0.95
    assert_rate_near(violations, 3000, 0.05)


def test_the_coin_ignores_global_seeds():
    def rank():
        torch.manual_seed(0)
        np.random.seed(0)
        return NPHead(randomize=True).calibrate(SCORES[:76]).certificate.rank

    # The coin is near fair here, so a correct head fails this less than once in 10^15 runs.
    assert {rank() for _ in range(100)} == {75, 76}


def test_the_threshold_is_the_order_statistic_and_the_comparison_is_strict():
    head = NPHead().calibrate(SCORES)
    threshold = np.sort(SCORES)[484 - 1]
    assert head.threshold.tolist() == [threshold]
    assert head([threshold, np.nextafter(threshold, 9)]).tolist() == [0, 1]
    assert head(NEW).dtype == torch.int64


def test_monotone_in_alpha_and_delta():
    levels = [0.02, 0.05, 0.1, 0.3, 0.8]
    thresholds = np.array([[NPHead(a, d).calibrate(SCORES).threshold.item() for d in levels] for a in levels])
    assert (np.diff(thresholds, axis=0) < 0).all()
    assert (np.diff(thresholds, axis=1) <= 0).all()


@pytest.mark.parametrize("increasing", [np.exp, np.tanh, lambda x: x**3 - 1e6])
def test_unchanged_by_order_and_by_increasing_maps(increasing):
    shuffled = np.random.default_rng(2).permutation(SCORES)
    assert torch.equal(NPHead().calibrate(increasing(shuffled))(increasing(NEW)), NPHead().calibrate(SCORES)(NEW))


def test_mirrored_by_protected_class():
    new = np.r_[NEW, SCORES]
    assert torch.equal(NPHead(protected_class=1).calibrate(-SCORES)(-new), 1 - NPHead().calibrate(SCORES)(new))


def test_input_forms_agree_and_stay_unchanged():
    frozen = SCORES.copy()
    frozen.flags.writeable = False
    tensor = torch.tensor(SCORES, requires_grad=True)
    logits = np.c_[np.zeros(500), SCORES]
    forms = [frozen, SCORES[::-1], SCORES.astype(">f8"), SCORES.tolist(), tensor, tensor[:, None], list(tensor), logits]
    assert {NPHead().calibrate(form).threshold.item() for form in forms} == {np.sort(SCORES)[483]}
    assert np.array_equal(tensor.detach(), frozen)


def test_more_scores_than_float32_can_count():
    n = 2**24 + 1
    assert NPHead(0.001).calibrate(torch.arange(n, 0, -1)).threshold.item() == 16760653


@pytest.mark.parametrize("cast", FLOATS)
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("protected_class", [0, 1])
def test_no_cast_moves_the_threshold_or_blurs_the_comparison(cast, dtype, protected_class):
    for threshold in [2.34, 2.34375, 2.34375 - 1e-12, 2.34375 + 1e-12, -1e-60, 1e60]:
        head = NPHead(0.5, 0.5, protected_class=protected_class).calibrate([threshold]).to(cast)
        scores = torch.tensor([2.328125, 2.34, 2.34375, 2.359375, 0, -torch.inf, torch.inf], dtype=torch.float64)
        scores = scores.to(dtype)
        expected = [score >= threshold if protected_class else score > threshold for score in scores.tolist()]
        assert head.threshold.item() == threshold
        assert head(scores).tolist() == expected


def test_low_precision_logits_are_subtracted_exactly():
    logits = torch.tensor([[-0.0078125, 100.0]], dtype=torch.bfloat16)
    assert NPHead(0.5, 0.5).calibrate([100.0])(logits).item() == 1


@pytest.mark.parametrize("protected_class", [0, 1])
def test_nan_falls_on_the_protected_side(protected_class):
    assert NPHead(protected_class=protected_class).calibrate(SCORES)([np.nan]).item() == protected_class


@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize(
    ("scores", "error", "match"),
    [
        (np.r_[SCORES, np.nan], ValueError, "1 of the 501.*row 500"),
        (np.r_[-np.nan, SCORES].astype("float32"), ValueError, "NaN"),
        (np.zeros((100, 3)), ValueError, r"got \(100, 3\)"),
        (np.zeros((100, 1, 1)), ValueError, "shape"),
        (1.0, ValueError, "shape"),
        (SCORES[:58], TooFewRowsError, "at least 59"),
        ([], TooFewRowsError, "got 0"),
        (["1.0"] * 100, TypeError, "numbers"),
        (None, TypeError, "numbers"),
    ],
)
def test_a_failed_calibration_leaves_the_earlier_one(scores, error, match, protected_class):
    head = NPHead(protected_class=protected_class).calibrate(SCORES)
    before = head.certificate
    with pytest.raises(error, match=match):
        head.calibrate(scores)
    assert head.certificate is before
    assert head.threshold.item() == before.threshold


def test_settings_are_checked_and_read_only():
    for options in [{"alpha": 0}, {"delta": 1.5}, {"protected_class": 2}, {"members": 0}]:
        with pytest.raises(ValueError, match=next(iter(options))):
            NPHead(**options)
    with pytest.raises(AttributeError):
        NPHead().alpha = 0.01


@pytest.mark.parametrize("use", [lambda head: head([0.0]), lambda head: head.threshold, lambda head: head.certificate])
def test_an_uncalibrated_head_raises(use):
    with pytest.raises(NotCalibratedError, match="calibrate"):
        use(NPHead())


def test_power_warnings():
    with pytest.warns(PowerWarning, match="tied") as caught:
        NPHead().calibrate(SCORES.round())
    assert caught[0].filename == __file__
    for protected_class, sign in enumerate([1, -100]):
        with pytest.warns(PowerWarning, match="probabilities"):
            NPHead(protected_class=protected_class).calibrate(torch.tensor(SCORES * 20 * sign).float().sigmoid())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        NPHead().calibrate(torch.tensor(SCORES).bfloat16())
        NPHead().calibrate(np.maximum(SCORES, 0))  # ties far from the threshold cost nothing


@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize("members", [2, 5])
def test_the_vote(members, protected_class):
    rng = np.random.default_rng(0)
    held_out, new = rng.normal(size=(200, members)), 3 * rng.normal(size=(300, members))
    head = NPHead(members=members, protected_class=protected_class).calibrate(held_out)
    singles = [NPHead(protected_class=protected_class).calibrate(column) for column in held_out.T]
    share = np.mean([single(column) != protected_class for single, column in zip(singles, new.T, strict=True)], axis=0)
    assert head.threshold.tolist() == [single.threshold.item() for single in singles]
    assert head.vote_share(new).numpy() == pytest.approx(share)
    assert np.array_equal(head(new) != protected_class, share >= 0.5)
    assert (head.certificate.proved, singles[0].certificate.proved) == (False, True)
    assert "simulation only" in str(head.certificate)


def test_the_certificate():
    certificate = NPHead(0.1, 0.01, protected_class=1).calibrate(torch.tensor(SCORES).float()).certificate
    assert (certificate.n, certificate.precision) == (500, "float32")
    assert certificate.violation_rate == pytest.approx(stats.binom.cdf(500 - certificate.rank, 500, 0.1))
    assert "at least 99%, at most 10% of class 1 rows are labelled 0" in str(certificate)
    infinite = NPHead().calibrate(np.r_[SCORES[:58], np.inf]).certificate
    for each in (certificate, infinite):
        assert Certificate.from_dict(json.loads(json.dumps(each.to_dict(), allow_nan=False))) == each


@pytest.mark.parametrize("protected_class", [0, 1])
def test_a_margin_moves_the_decision_to_the_cautious_side(protected_class):
    head = NPHead(protected_class=protected_class).calibrate(SCORES, margin=0.25)
    threshold = NPHead(protected_class=protected_class).calibrate(SCORES).threshold
    assert torch.equal(head.threshold, threshold)
    outwards = torch.tensor([0.2, 0.3]) * (-1 if protected_class else 1)
    assert head(threshold + outwards).tolist() == [protected_class, 1 - protected_class]
    with pytest.raises(ValueError, match="margin"):
        head.calibrate(SCORES, margin=-1)

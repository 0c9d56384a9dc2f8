import re

import numpy as np
import pytest
import torch

from np_torch import InfeasibleError, NPHead, NPMulticlassHead, TooFewRowsError
from tests.support import assert_rate_at_most

MEANS = np.array([-1.5, 0.0, 1.5])


def sample(rng, rows, means=MEANS):
    """The true logits of overlapping Gaussians, with `rows` rows of each class."""
    labels = np.repeat(np.arange(len(means)), rows)
    x = rng.normal(means[labels])
    return -((x[:, None] - means) ** 2) / 2, labels


def population(means):
    """Logits on a fine grid, and each class's probability of each point: errors without sampling noise."""
    x = np.linspace(-10, 10, 8001)
    logits = -((x[:, None] - means) ** 2) / 2
    return logits, np.exp(logits) / np.exp(logits).sum(axis=0)


@pytest.mark.parametrize(
    ("alphas", "priority", "error", "means"),
    [
        ([0.05, 0.1], [0, 1, 2], "lower_priority", MEANS),
        ([0.1, 0.05], [2, 0, 1], "lower_priority", MEANS),
        ([0.2, 0.5], [0, 1, 2], "any", MEANS),
        ([0.05, 0.1, 0.1], [3, 2, 1, 0], "lower_priority", np.arange(4) * 1.5 - 2),
    ],
)
def test_each_class_keeps_its_bound_and_uses_most_of_it(alphas, priority, error, means):
    rng, (grid, mass), errors = np.random.default_rng(0), population(means), []
    for _ in range(300):
        head = NPMulticlassHead(alphas, 0.1, priority=priority, error=error).calibrate(*sample(rng, 600, means))
        place = np.argsort(priority)[head(grid)]
        wrong = [place != at if error == "any" else place > at for at in range(len(alphas))]
        errors.append([mass[rows, label].sum() for rows, label in zip(wrong, priority, strict=False)])
    for column, alpha in zip(np.transpose(errors), alphas, strict=True):
        assert_rate_at_most((column > alpha).sum(), 300, 0.1)
        assert column.mean() > 0.7 * alpha


@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize("error", ["lower_priority", "any"])
def test_two_classes_agree_with_the_binary_head(protected_class, error):
    generator = torch.Generator().manual_seed(0)
    logits, labels = 30 * torch.randn(400, 2, generator=generator), torch.arange(400) % 2
    new = torch.cat([logits, torch.full((1, 2), torch.nan)])
    head = NPMulticlassHead([0.05], priority=[protected_class, 1 - protected_class], error=error)
    binary = NPHead(protected_class=protected_class).calibrate(logits[labels == protected_class])
    assert torch.equal(head.calibrate(logits, labels)(new), binary(new))


def test_an_infeasible_request_names_the_class_and_an_alpha_that_works():
    rows = sample(np.random.default_rng(0), 500)
    with pytest.raises(InfeasibleError, match="Class 1") as caught:
        NPMulticlassHead([0.05, 0.05], error="any").calibrate(*rows)
    least = float(re.search(r"would do for it is ([\d.]+)\.", str(caught.value))[1])
    assert NPMulticlassHead([0.05, least], error="any").calibrate(*rows).is_calibrated
    with pytest.raises(InfeasibleError):
        NPMulticlassHead([0.05, least - 0.002], error="any").calibrate(*rows)


def test_state_and_casts():
    logits, labels = sample(np.random.default_rng(0), 200)
    head = NPMulticlassHead([0.1, 0.2], 0.01, priority=[1, 2, 0]).calibrate(logits, labels)
    fresh = NPMulticlassHead([0.5, 0.5]).half()
    fresh.load_state_dict(head.state_dict())
    assert fresh.certificate == head.certificate
    assert (fresh.alphas, fresh.delta, fresh.priority) == ((0.1, 0.2), 0.01, (1, 2, 0))
    assert torch.equal(fresh.bfloat16()(logits), head(logits))
    assert head([[0, np.nan, 0]]).item() == 1
    assert "at most 20% of class 2 rows go to a class of lower priority" in str(head.certificate)


def test_bad_rows_leave_the_earlier_calibration():
    logits, labels = sample(np.random.default_rng(0), 100)
    head = NPMulticlassHead([0.05, 0.05]).calibrate(logits, labels)
    before = head.certificate
    for rows, error, match in [
        ((logits[:150], labels[:150]), TooFewRowsError, "59 held-out rows of class 1; got 50"),
        ((logits[:, :2], labels), ValueError, r"\(N, 3\)"),
        ((logits, labels + 1), ValueError, "from 0 to 2"),
        ((logits, labels[1:]), ValueError, "one label for each row"),
        ((np.where(logits < -9, np.nan, logits), labels), ValueError, "NaN"),
    ]:
        with pytest.raises(error, match=match):
            head.calibrate(*rows)
    assert head.certificate is before


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"alphas": 0.05}, TypeError),
        ({"alphas": []}, ValueError),
        ({"alphas": [0.1, 1]}, ValueError),
        ({"alphas": [0.1, 0.1], "priority": [0, 1, 1]}, ValueError),
        ({"alphas": [0.1], "error": "all"}, ValueError),
    ],
)
def test_bad_settings(options, error):
    with pytest.raises(error):
        NPMulticlassHead(**options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_same_logits_get_the_same_labels_in_either_dtype(dtype):
    torch.manual_seed(0)
    labels = torch.arange(600) % 3
    for _ in range(10):  # a row lies on each threshold
        logits = torch.randn(600, 3) + 2 * torch.eye(3)[labels]
        head = NPMulticlassHead([0.05, 0.1]).calibrate(logits.to(dtype), labels)
        assert torch.equal(head(logits), head(logits.double()))

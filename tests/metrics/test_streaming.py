import numpy as np
import pytest
import torch

from np_torch import NPROC, np_roc
from np_torch.metrics.samples import BAD_LABEL, BinnedScores, add_to_bins, empty_counts
from np_torch.statistics.ranks import upper_bound
from tests.metrics.samples import ALPHAS, awkward_rows, gaussian_rows


def streamed(scores, labels, **options):
    metric = NPROC(streaming=True, **options)
    metric.update(scores, labels)
    return metric.compute()


def round_up_to_12_bits(scores):
    """The bins by arithmetic instead of bits, within float32's range of exponents."""
    with np.errstate(over="ignore", invalid="ignore"):
        step = 2.0 ** (np.maximum(np.frexp(scores)[1], -125) - 12)
        rounded = np.where(np.isfinite(scores), np.ceil(scores / step) * step, scores)
        rounded = np.where((scores > 0) & (rounded == 0), step, rounded)
    largest = 2.0**128 - 2.0**116
    return np.where(rounded > largest, np.inf, np.where(scores > -np.inf, np.maximum(rounded, -largest), scores))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize("draw", [gaussian_rows, awkward_rows])
def test_is_the_band_of_the_rounded_scores_and_its_thresholds_fit_the_raw_ones(draw, protected_class, dtype):
    (scores, labels), sign = draw(dtype=dtype), -1 if protected_class else 1
    band, raw = streamed(scores, labels, protected_class=protected_class), sign * scores.double().numpy()
    assert band == np_roc(sign * round_up_to_12_bits(raw), labels, protected_class=protected_class)

    other = raw[labels != protected_class]
    missed = (other[:, None] <= sign * band.threshold).sum(axis=0)
    assert band.lower == pytest.approx(1 - upper_bound(missed, len(other), 0.05))
    assert (sign * band.threshold >= sign * np_roc(scores, labels, protected_class=protected_class).threshold).all()
    assert (band.threshold.astype(np.float32) == band.threshold).all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("protected_class", [0, 1])
def test_half_precision_loses_nothing(dtype, protected_class):
    rows = awkward_rows(dtype)
    assert streamed(*rows, protected_class=protected_class) == np_roc(*rows, protected_class=protected_class)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_needs_no_range_and_costs_little_power(scale):
    scores, labels = gaussian_rows(50_000, 50_000)
    exact = np_roc(scores, labels, alphas=ALPHAS)
    assert streamed(scale * scores, labels, alphas=ALPHAS).lower == pytest.approx(exact.lower, abs=2e-3)


def test_the_state_is_fixed_and_counts_past_32_bits():
    scores, labels = gaussian_rows()
    metric = NPROC(streaming=True, alphas=[0.05])
    metric.update(scores, labels)
    for _ in range(25):
        metric.merge_state(metric)
    band = metric.compute()
    assert sum(state.nbytes for state in metric.metric_state.values()) == 16 * 2**20
    assert (band.n_protected, band.n_other) == (300 * 2**25, 200 * 2**25)
    # So many copies leave no doubt: 14 of each 300 may lie above the threshold, as 15 would be the full 5%.
    assert band.threshold[0] == round_up_to_12_bits(scores[labels == 0].sort().values.numpy())[-15]
    assert band.lower[0] == pytest.approx((scores[labels == 1] > band.threshold[0]).float().mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    ("scores", "labels", "message"),
    [([np.nan, 1.0, -np.nan], [0, 1, 1], "2 of the 3 scores are NaN"), ([1.0, 2.0], [0, BAD_LABEL], "1 of the 2")],
)
def test_bad_rows_counted_on_an_accelerator_raise_later(scores, labels, message):
    counts = empty_counts()
    add_to_bins(counts, torch.tensor(scores), torch.tensor(labels, dtype=torch.int8), 0)
    with pytest.raises(ValueError, match=message):
        BinnedScores(counts)


def test_refuses_what_would_outgrow_its_state():
    with pytest.raises(ValueError, match="ranks"):
        NPROC(streaming=True, alphas="ranks")
    with pytest.raises(ValueError, match="one member"):
        NPROC(streaming=True, members=2)
    with pytest.raises(ValueError, match="one member"):
        NPROC(streaming=True).update(torch.zeros(4, 3), [0, 0, 1, 1])

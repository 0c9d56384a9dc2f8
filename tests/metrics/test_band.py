import json
import pickle

import numpy as np
import pytest

from np_torch import CheckpointError, NPROCBand, np_roc
from tests.metrics.samples import gaussian_band, gaussian_rows


def drawn_band(alpha, lower, upper, protected_class=0):
    return NPROCBand(
        alpha=np.array(alpha),
        lower=np.array(lower),
        upper=np.array(upper),
        threshold=np.arange(len(alpha), 0.0, -1),
        delta=0.05,
        protected_class=protected_class,
        n_protected=100,
        n_other=100,
    )


BAND = drawn_band([0.1, 0.2, 0.5], [0.2, 0.5, 0.75], [0.4, 0.6, 0.9])


@pytest.mark.parametrize(
    ("alpha", "point"),
    [(0.05, (0, 0.4, np.inf)), (0.1, (0.2, 0.4, 3)), (0.15, (0.2, 0.6, 3)), (0.5, (0.75, 0.9, 1)), (0.7, (0.75, 1, 1))],
)
def test_bounds_at_one_alpha(alpha, point):
    assert BAND.at(alpha) == point


@pytest.mark.parametrize("protected_class", [0, 1])
def test_off_the_grid_the_band_only_widens(protected_class):
    rows, sign = gaussian_rows(), -1 if protected_class else 1
    exact = np_roc(*rows, protected_class=protected_class)
    lower, upper, threshold = np_roc(*rows, alphas=[0.03, 0.2], protected_class=protected_class).resample(exact.alpha)
    assert (lower <= exact.lower).all()
    assert (upper >= exact.upper).all()
    assert (sign * threshold[:, 0] >= sign * exact.threshold).all()


@pytest.mark.parametrize(("type2", "alpha"), [(0.9, 0.1), (0.5, 0.2), (0.49, 0.5), (0.25, 0.5), (0.2, None)])
def test_least_alpha(type2, alpha):
    assert BAND.least_alpha(type2) == alpha


def test_least_alpha_at_every_rank_is_exact():
    rows = gaussian_rows()
    least = np_roc(*rows, alphas="ranks").least_alpha(0.3)
    below, at = 1 - np_roc(*rows, alphas=[least * (1 - 1e-9), least]).lower
    assert at <= 0.3 < below
    assert np_roc(*rows).least_alpha(0.3) == np.ceil(least * 1000) / 1000


def test_areas():
    assert BAND.areas() == pytest.approx((0.1 * 0.2 + 0.3 * 0.5 + 0.5 * 0.75, 0.1 * 0.4 + 0.1 * 0.6 + 0.3 * 0.9 + 0.5))


def test_areas_close_in_on_the_true_area():
    lower, upper = gaussian_band(50_000, 50_000, shift=2**0.5).areas()
    assert 0.8413 - 0.01 < lower < upper < 0.8413 + 0.01  # Φ(1), within the band's width and four standard errors


def test_dominance_ranges():
    grid = [0.1, 0.2, 0.3, 0.4, 0.5]
    first = drawn_band(grid, [0.3, 0.4, 0.5, 0.5, 0.9], [0.4, 0.5, 0.6, 0.6, 1.0])
    second = drawn_band(grid, [0.0, 0.1, 0.4, 0.7, 0.7], [0.1, 0.2, 0.5, 0.8, 0.8])
    third = drawn_band(grid, [0.0] * 5, [0.2, 0.45, 0.45, 0.45, 0.45])
    assert first.dominates(second) == [(0.1, 0.2), (0.5, 0.5)]  # at 0.3 the bands touch
    assert second.dominates(first) == [(0.4, 0.4)]
    assert first.dominates(second, third) == [(0.1, 0.1), (0.5, 0.5)]
    assert first.dominates(first) == []


def test_crossing_bands_lead_on_either_side_whatever_their_grids():
    narrow, wide = gaussian_band(3000, 3000), gaussian_band(2000, 2500, spread=3, seed=1, alphas="ranks")
    crossing = 0.0668  # both have power 1/2 at the threshold 1.5
    assert max(last for _, last in wide.dominates(narrow)) < crossing < narrow.dominates(wide)[0][0]
    assert any(first <= 0.01 <= last for first, last in wide.dominates(narrow))
    assert any(first <= 0.2 and last >= 0.9 for first, last in narrow.dominates(wide))


@pytest.mark.parametrize("setting", [{"delta": 0.1}, {"protected_class": 1}])
def test_bands_that_mean_different_things_are_not_mixed(setting):
    first, second = gaussian_band(), gaussian_band(**setting)
    with pytest.raises(ValueError, match=f"different {next(iter(setting))}"):
        first.dominates(second)
    with pytest.raises(ValueError, match=f"different {next(iter(setting))}"):
        NPROCBand.average([first, second])


def test_average_weighs_each_split_once():
    bands = [gaussian_band(200 + seed, 100 - seed, seed=seed) for seed in range(3)]
    nested = NPROCBand.average([NPROCBand.average(bands[:2]), bands[2]])
    assert nested.lower == pytest.approx(np.mean([band.lower for band in bands], axis=0))
    assert (nested.members, nested.n_protected, nested.n_other) == (3, 200, 98)
    assert NPROCBand.average(iter(bands[:1])) == bands[0]


def test_average_of_rank_bands_of_different_sizes_is_exact():
    by_rank, on_grid = (
        NPROCBand.average(gaussian_band(n, seed=n, alphas=alphas) for n in (80, 130)) for alphas in ("ranks", None)
    )
    np.testing.assert_allclose(by_rank.resample(on_grid.alpha)[:2], [on_grid.lower, on_grid.upper])


def test_refuses_bad_arguments():
    with pytest.raises(ValueError, match="got none"):
        NPROCBand.average([])
    with pytest.raises(TypeError, match="got dict"):
        BAND.dominates(BAND.to_dict())
    with pytest.raises(ValueError, match="alpha"):
        BAND.at(5)
    with pytest.raises(ValueError, match="type2"):
        BAND.least_alpha(20)


@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize("splits", [1, 2])
def test_round_trips_through_strict_json(protected_class, splits):
    band = NPROCBand.average(gaussian_band(seed=seed, protected_class=protected_class) for seed in range(splits))
    assert np.isinf(band.threshold).any()
    for copy in (
        NPROCBand.from_dict(json.loads(json.dumps(band.to_dict(), allow_nan=False))),
        pickle.loads(pickle.dumps(band)),
    ):
        for name, value in vars(band).items():
            np.testing.assert_array_equal(getattr(copy, name), value, strict=True)


def test_reads_format_1():
    stored = {"format": 1, "delta": 0.1, "protected_class": 1, "n_protected": 30, "n_other": 20, "alpha": [0.01, 0.1]}
    stored |= {"lower": [0.0, 0.5], "upper": [0.6, 0.8], "threshold": ["-inf", 2.5]}
    band = NPROCBand.from_dict(stored)
    assert (band.at(0.01), band.at(0.1), band.to_dict()) == ((0, 0.6, -np.inf), (0.5, 0.8, 2.5), stored)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2"),
        ({"format": None}, "to_dict"),
        ({"lower": [0.1]}, "differ in length"),
        ({"upper": [0.1, 2, 0.3]}, "outside 0 to 1"),
        ({"threshold": [1, None, 2]}, "damaged"),
        ({"threshold": [[1, 2], [1], [2]]}, "damaged"),
        ({"threshold": [1, "nan", 2]}, "damaged"),
        ({"delta": "0.05"}, "damaged"),
    ],
)
def test_refuses_foreign_or_damaged_json(change, message):
    with pytest.raises(CheckpointError, match=message):
        NPROCBand.from_dict(BAND.to_dict() | change)

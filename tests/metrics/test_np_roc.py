import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special, stats

from np_torch import NPHead, NPROCBand, TooFewRowsError, min_sample_size, np_roc, rank_threshold
from np_torch.metrics import samples
from np_torch.statistics.band_bounds import band_of, default_alphas
from tests.metrics.samples import ALPHAS, awkward_rows, gaussian_rows
from tests.support import assert_rate_at_most, assert_rate_near

REFERENCE = json.loads(Path(__file__).with_name("bands.json").read_text())
DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16]


def reference_rows(name):
    case = REFERENCE[name]
    return case["scores0"] + case["scores1"], [0] * len(case["scores0"]) + [1] * len(case["scores1"])


@pytest.mark.parametrize("name", ["continuous", "tied"])
@pytest.mark.parametrize("protected_class", [0, 1])
def test_matches_the_reference_bands(name, protected_class):
    case, (scores, labels) = REFERENCE[name], map(np.array, reference_rows(name))
    if protected_class:
        scores, labels = -scores, 1 - labels
    band = np_roc(scores, labels, delta=case["delta"], alphas=case["alphas"], protected_class=protected_class)
    assert band.alpha.tolist() == case["alphas"]
    assert band.lower == pytest.approx(case["lower"], abs=1e-9)
    assert band.upper == pytest.approx(case["upper"], abs=1e-9)


def test_every_rank_matches_r_nproc_within_its_outward_rounding():
    case = REFERENCE["continuous"]
    band = np_roc(*reference_rows("continuous"), delta=case["delta"], alphas="ranks")
    r = {name: np.array(values[::-1]) for name, values in case["r_nproc_2_1_5_by_rank"].items()}
    for rounding in (
        r["type1_bound"] - band.alpha,
        r["type2_upper"] - (1 - band.lower),
        (1 - band.upper) - r["type2_lower"],
    ):
        assert rounding.min() >= 0
        assert rounding.max() <= 0.001
    assert band.threshold.tolist() == sorted(case["scores0"], reverse=True)
    assert [rank_threshold(120, alpha, case["delta"]) for alpha in band.alpha] == list(range(120, 0, -1))


def test_the_steps_between_ranks_are_the_exact_band():
    rows = gaussian_rows()
    exact = np_roc(*rows)
    lower, upper, threshold = np_roc(*rows, alphas="ranks").resample(exact.alpha)
    np.testing.assert_array_equal([lower, upper, threshold[:, 0]], [exact.lower, exact.upper, exact.threshold])


@pytest.mark.parametrize("n", [1, 300])
def test_every_rank_at_a_tiny_delta_is_still_a_band(n):
    band = np_roc(*gaussian_rows(n), delta=1e-20, alphas="ranks")
    assert band.alpha.max() < 1
    assert NPROCBand.from_dict(band.to_dict()) == band


def test_a_quantile_that_scipy_cannot_compute_is_refused(monkeypatch):
    monkeypatch.setattr(special, "betaincinv", lambda *_: np.nan)  # as some releases give at δ = 1e-300
    with pytest.raises(ValueError, match="too small"):
        np_roc(*gaussian_rows(), delta=1e-300)


def test_default_grid_holds_the_decimals_that_people_type():
    grid = np_roc(*gaussian_rows()).alpha
    assert (np.diff(grid) > 0).all()
    assert grid[0] == 1e-6
    assert {float(f"0.{step:03}") for step in range(1, 1000)} | {1e-5, 2e-5, 1e-4, 5e-4} <= set(grid)


@pytest.mark.filterwarnings("ignore::np_torch.errors.PowerWarning")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize("draw", [gaussian_rows, awkward_rows])
def test_describes_the_classifier_of_nphead(draw, protected_class, dtype):
    scores, labels = draw(dtype=dtype)
    band = np_roc(scores, labels, alphas=ALPHAS, delta=0.1, protected_class=protected_class)
    protected, other = scores[labels == protected_class], scores[labels != protected_class]
    for alpha, lower, threshold in zip(ALPHAS, band.lower, band.threshold, strict=True):
        if len(protected) < min_sample_size(alpha, 0.1):
            assert (lower, threshold) == (0, -np.inf if protected_class else np.inf)
            continue
        head = NPHead(alpha, 0.1, protected_class=protected_class).calibrate(protected)
        found = int((head(other) != protected_class).sum())
        assert threshold == head.threshold.item()
        assert lower == pytest.approx(stats.beta.ppf(0.1, found, len(other) - found + 1) if found else 0, abs=1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize("sample", [samples.SiftedScores, samples.DeviceScores])
@pytest.mark.parametrize("grid", [np.array([1e-6, *ALPHAS, 1 - 1e-9]), default_alphas()], ids=["few", "default"])
def test_the_paths_for_many_scores_and_for_accelerators_agree(sample, protected_class, dtype, grid):
    for scores, labels in (awkward_rows(dtype), gaussian_rows(40_000, 30_000, dtype=dtype)):
        band = band_of([sample(scores, labels.to(torch.int8), protected_class)], grid, 0.05, protected_class)
        assert band == np_roc(scores, labels, alphas=grid, protected_class=protected_class)


def test_many_scores_take_the_sifting_path(monkeypatch):
    scores, labels = gaussian_rows()
    scores = torch.stack([scores, scores**3, scores + labels], dim=1)
    expected = np_roc(scores, labels)
    monkeypatch.setattr(samples, "MANY_ROWS", 100)
    assert isinstance(samples.member_samples(scores, labels, 0)[0], samples.SiftedScores)
    assert np_roc(scores, labels) == expected


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_the_same_band():
    scores, labels = awkward_rows(torch.float32)
    assert np_roc(scores.cuda(), labels.cuda()) == np_roc(scores, labels)


def test_float64_scores_are_not_rounded():
    scores, labels = 1 + 1e-13 * np.arange(200), np.arange(200) >= 100
    point = np_roc(scores, labels).at(0.05)
    assert (point.threshold, point.lower) == (scores[98], pytest.approx(0.05**0.01))


def test_every_form_of_input_gives_one_band():
    scores, labels = gaussian_rows()
    expected, kept = np_roc(scores, labels, alphas=ALPHAS), scores.clone()
    forms = [
        (scores.tolist(), labels.tolist()),
        (scores.numpy()[::-1], labels.numpy()[::-1].astype(bool)),
        (scores[:, None], labels[:, None].float()),
        (scores.clone().requires_grad_(), labels.to(torch.bfloat16)),
        (torch.stack([-scores / 2, scores / 2], dim=1), labels.to(torch.uint8)),
    ]
    for form in forms:
        assert np_roc(*form, alphas=torch.tensor(ALPHAS, dtype=torch.float64)) == expected
    np_roc(scores, labels, protected_class=1)
    assert torch.equal(scores, kept)


def test_alphas_keep_their_order():
    rows = gaussian_rows()
    mixed, ordered = np_roc(*rows, alphas=[0.3, 0.05, 0.3, 0.1]), np_roc(*rows, alphas=[0.05, 0.1, 0.3])
    assert mixed.lower.tolist() == ordered.lower[[2, 0, 2, 1]].tolist()
    assert (mixed.areas(), mixed.at(0.2)) == (ordered.areas(), ordered.at(0.2))
    assert np_roc(*rows, alphas=0.1).lower.tolist() == [ordered.lower[1]]


@pytest.mark.parametrize(("splits", "members"), [(2, 2), (3, None), (3, 3)])
def test_columns_average_as_splits(splits, members):
    base, labels = gaussian_rows()
    scores = base[:, None] + torch.randn(len(base), splits, generator=torch.Generator().manual_seed(0))
    band, each = np_roc(scores, labels, members=members), [np_roc(column, labels) for column in scores.T]
    for averaged in (band, NPROCBand.average(each)):
        assert averaged.members == splits
        assert averaged.lower == pytest.approx(sum(one.lower for one in each) / splits)
        assert averaged.upper == pytest.approx(sum(one.upper for one in each) / splits)
        assert (
            averaged.at(0.05).threshold == NPHead(members=splits).calibrate(scores[labels == 0]).certificate.threshold
        )


@pytest.mark.parametrize(
    ("scores", "labels", "options", "error", "message"),
    [
        ([1.0, np.nan, 2.0], [0, 1, 1], {}, ValueError, "1 of the 3 .* NaN, the first in row 1"),
        ([[0.0, 1.0, np.nan], [1.0, 1.0, 1.0]], [0, 1], {}, ValueError, "NaN"),
        ([[np.inf, np.inf], [1.0, 1.0]], [0, 1], {}, ValueError, "NaN"),
        ([1.0, 2.0], [0, 0], {}, TooFewRowsError, "2 of class 0 and 0 of class 1"),
        ([1.0, 2.0], [1, 1], {}, TooFewRowsError, "0 of class 0 and 2 of class 1"),
        ([], [], {}, TooFewRowsError, "both classes"),
        ([1.0, 2.0], [0, 1, 1], {}, ValueError, "2 scores and 3 labels"),
        ([1.0, 2.0], [-1, 1], {}, ValueError, "row 0 has -1"),
        ([1.0, 2.0], [0, 0.9], {}, ValueError, "row 1 has 0.9"),
        ([1.0, 2.0], ["ham", "spam"], {}, TypeError, "Labels"),
        (["1", "2"], [0, 1], {}, TypeError, "Scores"),
        (np.zeros((2, 2, 2)), [0, 1], {}, ValueError, "shape"),
        (np.zeros((2, 3)), [0, 1], {"members": 2}, ValueError, r"\(N, 2\)"),
        ([1.0, 2.0], [0, 1], {"members": 0}, ValueError, "members"),
        ([1.0, 2.0], [0, 1], {"delta": 5}, ValueError, "delta"),
        ([1.0, 2.0], [0, 1], {"protected_class": 2}, ValueError, "protected_class"),
        ([1.0, 2.0], [0, 1], {"alphas": [0, 0.5]}, ValueError, "strictly between"),
        ([1.0, 2.0], [0, 1], {"alphas": [0.5, np.nan]}, ValueError, "strictly between"),
        ([1.0, 2.0], [0, 1], {"alphas": []}, ValueError, "at least one"),
        ([1.0, 2.0], [0, 1], {"alphas": "all"}, ValueError, "ranks"),
        ([1.0, 2.0], [0, 1], {"alphas": ["0.1"]}, TypeError, "alphas"),
    ],
)
def test_refuses_bad_input(scores, labels, options, error, message):
    with pytest.raises(error, match=message):
        np_roc(scores, labels, **options)


@pytest.mark.parametrize("step", [None, 1.0], ids=["continuous", "tied"])
def test_each_side_covers_the_true_power(step):
    rng, trials, delta, alphas = np.random.default_rng(1), 1500, 0.1, [0.05, 0.2, 0.5]
    labels = np.repeat([0, 1], [150, 400])
    scores = rng.normal(size=(trials, len(labels))) + 1.5 * labels
    # Rounded up to whole numbers, `score > t` is the same event as before, so the true rates keep their formula.
    bands = [np_roc(row if step is None else np.ceil(row), labels, delta=delta, alphas=alphas) for row in scores]
    lower, upper, threshold = (np.array([getattr(b, name) for b in bands]) for name in ("lower", "upper", "threshold"))
    power, type1 = stats.norm.sf(threshold - 1.5), stats.norm.sf(threshold)
    for misses in (power < lower, power > upper, type1 > alphas):
        for count in misses.sum(axis=0):
            assert_rate_at_most(count, trials, delta)

    # Nor is the lower side needlessly wide: it fails as often as the binomial law says that it must.
    bounds = np.append(0, stats.beta.ppf(delta, np.arange(1, 401), np.arange(400, 0, -1)))
    chance = stats.binom.sf(np.searchsorted(bounds, power[:, 0], side="right") - 1, 400, power[:, 0])
    assert_rate_near((power < lower)[:, 0].sum(), trials, chance.mean())


@pytest.mark.slow
def test_imports_no_framework_and_no_plotting():
    code = (
        "import sys; from np_torch import np_roc, plot_bands; np_roc([0, 1], [0, 1]);"
        "print([name for name in ('lightning', 'torchmetrics', 'matplotlib', 'pandas') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"

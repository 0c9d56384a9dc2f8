import io
import sys

import numpy as np
import pytest
from matplotlib import image, pyplot
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from examples import band_picture
from np_torch import NPROC, NPPower, plot_bands
from tests.metrics.samples import gaussian_band, gaussian_rows


@pytest.fixture
def ax():
    return Figure().subplots()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_draws_the_steps_and_marks_alpha(ax):
    band = gaussian_band(alphas=[0.3, 0.1])
    assert plot_bands(band, ax=ax, alpha=0.1) is ax
    lower, upper, marks, rule = ax.lines
    assert lower.get_drawstyle() == upper.get_drawstyle() == "steps-post"
    assert lower.get_xydata()[:3].tolist() == [[0, 0], [0.1, band.lower[1]], [0.3, band.lower[0]]]
    assert upper.get_xydata()[:3].tolist() == [[0, band.upper[1]], [0.1, band.upper[0]], [0.3, 1]]
    assert marks.get_xydata().tolist() == [[0.1, band.lower[1]], [0.1, band.upper[1]]]
    assert (rule.get_xdata(), legend_of(ax)) == ([0.1, 0.1], ["NP-ROC band", "α = 0.1"])


def test_bars_show_the_dominance_ranges(ax):
    narrow, wide = gaussian_band(2000, 2000), gaussian_band(2000, 2000, spread=3)
    plot_bands({"narrow": narrow, "wide": wide}, ax=ax)
    assert legend_of(ax) == ["narrow", "wide", "narrow is better", "wide is better"]
    for bars, ranges in zip(ax.collections[2::2], [narrow.dominates(wide), wide.dominates(narrow)], strict=True):
        np.testing.assert_allclose([path.get_extents().intervalx for path in bars.get_paths()], ranges)
    assert [line.is_dashed() for line in ax.lines] == [False, False, True, True]  # colour is not the only cue


def test_bands_of_different_delta_are_drawn_but_not_compared(ax):
    bands = [gaussian_band(), gaussian_band(delta=0.2)]
    with pytest.raises(ValueError, match=r"different delta.*dominance=False"):
        plot_bands(bands, ax=ax)
    assert not ax.lines
    assert "δ = 0.05, 0.2" in plot_bands(bands, ax=ax, dominance=False).get_xlabel()


def test_log_axis_starts_where_the_rows_begin_to_tell(ax):
    plot_bands(gaussian_band(40_000, 2000), ax=ax, log_alpha=True)
    assert ax.get_xscale() == "log"
    assert 1e-5 < ax.get_xlim()[0] < 7.5e-5  # 40,000 rows support an α of 7.5e-5


@pytest.mark.parametrize("protected_class", [0, 1])
@pytest.mark.parametrize("tied", [False, True])
def test_overlay_is_the_vertical_average_of_the_folds_roc_curves(ax, protected_class, tied):
    folds = [gaussian_rows(100 + seed, 100, seed=seed) for seed in range(3)]
    folds = [(scores.round() if tied else scores, labels) for scores, labels in folds]
    plot_bands(gaussian_band(protected_class=protected_class), ax=ax, roc_cv=folds)
    rates, drawn = ax.lines[-1].get_data()
    curves = [roc_curve(y != protected_class, -s if protected_class else s)[:2] for s, y in folds]
    assert drawn == pytest.approx(np.mean([np.interp(rates + 1e-12, *curve) for curve in curves], axis=0), abs=1e-6)


def test_names_stay_text(ax):
    names = ["_hidden", r"$\bad{$", "<b>5% & more</b>"]
    plot_bands(dict.fromkeys(names, gaussian_band()), ax=ax).figure.savefig(io.BytesIO())
    assert legend_of(ax) == names


def test_refuses_what_it_cannot_draw(ax):
    band, folds = gaussian_band(), [gaussian_rows()]
    for bands, options, error, message in [
        ([], {}, ValueError, "got none"),
        ([0.5], {}, TypeError, "got float"),
        (band, {"alpha": 5}, ValueError, "alpha"),
        ([band, band], {"roc_cv": folds}, ValueError, "must be a dict"),
        ({"a": band}, {"roc_cv": {"b": folds}}, ValueError, "names 'b'"),
        (band, {"roc_cv": []}, ValueError, "at least one"),
        (band, {"roc_cv": folds[0]}, ValueError, "pair"),
        (band, {"roc_cv": [gaussian_rows(10, 0)]}, ValueError, "both classes"),
    ]:
        with pytest.raises(error, match=message):
            plot_bands(bands, ax=ax, **options)


def test_says_when_matplotlib_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_bands(gaussian_band())


def test_the_metrics_plot(ax):
    roc, power = NPROC(), NPPower()
    roc.update(*gaussian_rows())
    assert roc.plot(ax=ax, log_alpha=True) == (ax.figure, ax)
    values = [power(*gaussian_rows(seed=seed)) for seed in range(3)]
    pyplot.switch_backend("agg")
    assert power.plot(values)[1].lines[0].get_ydata().tolist() == [value.item() for value in values]
    assert legend_of(roc.plot([gaussian_band(), gaussian_band()])[1]) == ["Band 1", "Band 2"]
    pyplot.close("all")


def test_the_readme_picture(tmp_path, capsys):
    band_picture.main([str(tmp_path / "band.png")])
    assert image.imread(tmp_path / "band.png").shape[:2] == (462, 704)
    assert "Model A is better for alpha in [(0.1" in capsys.readouterr().out

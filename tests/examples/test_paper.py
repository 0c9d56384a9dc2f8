"""The paper's experiments in their quick mode, against closed forms and the paper's own figures."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib.image import imread
from packaging.version import Version
from scipy import integrate, special, stats

import np_torch
from examples.paper import application_1, application_2, simulation_1, simulation_2, simulation_s1, simulation_s2
from examples.paper.common import naive_threshold, read_table
from examples.paper.methods import ESTIMATORS, fit_members
from examples.paper.populations import POPULATIONS
from tests.support import FALSE_ALARM, assert_rate_at_most, assert_rate_near

ROOT = Path(__file__).parents[2]
Z = stats.norm.isf(FALSE_ALARM / 2)
needs_new_lasso = pytest.mark.skipif(Version(sklearn.__version__) < Version("1.8"), reason="needs scikit-learn 1.8")


@pytest.fixture
def quick(tmp_path):
    """Run a script's quick mode, and check that it drew something."""

    def run(script, *arguments):
        figure = tmp_path / "figure.png"
        result = script.main(["--quick", "--figure", str(figure), *map(str, arguments)])
        assert np.ptp(imread(figure)[..., :3], axis=2).max() > 0.5, "the figure has no coloured mark"
        return result

    return run


def write_table(path, label, rows, protected, spellings):
    """Write two shifted normal predictors, with the protected rows first."""
    is_protected = np.arange(rows) < protected
    table = pd.DataFrame(np.random.default_rng(0).normal(2.0 * is_protected, size=(2, rows)).T, columns=["a", "b"])
    table.assign(country="Erewhon", **{label: np.where(is_protected, *spellings)}).to_csv(path, index=False)
    return path


def count_violations(thresholds):
    return np.sum(np.array(thresholds) < stats.norm.isf(0.05))


def test_scripts_use_only_top_level_names():
    used = set()
    for path in (ROOT / "examples" / "paper").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("np_torch"):
                assert node.module == "np_torch", path
                used |= {alias.name for alias in node.names}
    assert {"NPHead", "np_roc"} <= used <= set(np_torch.__all__)


@pytest.mark.slow
def test_a_script_runs_as_a_module_and_repeats_itself(tmp_path, capsys):
    arguments = ["--quick", "--seed", "3", "--figure", str(tmp_path / "figure.svg")]
    command = [sys.executable, "-X", "utf8", "-m", "examples.paper.simulation_1", *arguments]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", check=True).stdout
    simulation_1.main(arguments)
    assert "| NP " in printed
    assert printed == capsys.readouterr().out


@pytest.mark.parametrize(("n", "alpha", "above"), [(100, 0.05, 5), (119, 0.05, 5), (19, 0.05, 0), (100, 0.29, 29)])
def test_naive_threshold_is_the_least_that_fits_the_sample(n, alpha, above):
    assert naive_threshold(np.arange(n, 0, -1), alpha) == n - above


def test_simulation_1_only_the_np_threshold_keeps_the_bound(quick):
    naive, folded, umbrella = quick(simulation_1)
    trials = len(naive.thresholds)
    assert np.mean(naive.exact_rates) == pytest.approx(0.5, abs=0.03)
    assert_rate_near(count_violations(naive.thresholds), trials, np.mean(naive.exact_rates))
    assert_rate_near(count_violations(folded.thresholds), trials, 0.5)
    assert_rate_near(count_violations(umbrella.thresholds), trials, np.mean(umbrella.exact_rates))
    assert max(umbrella.exact_rates) <= 0.05


def test_simulation_s1_the_roc_curve_misleads_and_the_lower_curve_does_not(quick):
    top, foot, lower_curve = quick(simulation_s1)
    trials = len(top.thresholds)
    assert top.test_errors == foot.test_errors
    assert 0.04 < np.mean(top.test_errors) <= max(top.test_errors) <= 0.05
    assert_rate_near(count_violations(top.thresholds), trials, 0.5)
    assert 0.25 * trials < count_violations(foot.thresholds) < count_violations(top.thresholds)
    assert_rate_at_most(count_violations(lower_curve.thresholds), trials, 0.05)
    assert_rate_at_most(lower_curve.overstated.sum(), trials, 0.05)
    assert np.mean(lower_curve.powers_shown) > 0.4


def test_simulation_2_each_method_leads_on_its_side_of_the_crossing(quick):
    first, second = quick(simulation_2).values()
    crossing = stats.norm.sf(1)  # both oracle rules are then "above 1", with power one half
    assert any(low <= 0.03 <= high for low, high in second.dominates(first))
    assert any(low <= 0.6 <= high for low, high in first.dominates(second))
    assert all(high < crossing for _, high in second.dominates(first))
    assert all(low > crossing for low, _ in first.dominates(second))
    assert 0.16 < first.least_alpha(0.5) < 0.3


def exact_errors(model, cut):
    """The errors of "the first feature is above `cut`", by integration in one or two dimensions."""
    if model == "LDA":
        return stats.norm.sf(cut), stats.norm.cdf(cut - 2)
    others, weights = special.roots_hermitenorm(200)

    def density(first, sign):
        chance = weights @ special.expit(sign * (3 * first + np.hypot(2.4, 1.8) * others)) / weights.sum()
        return 2 * chance * np.exp(-(first**2) / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(density, cut, 10, args=(-1,))[0], integrate.quad(density, -10, cut, args=(1,))[0]


@pytest.mark.parametrize("model", POPULATIONS)
def test_quadrature_and_samples_agree_with_exact_errors(model):
    population, rng, exact = POPULATIONS[model], np.random.default_rng(0), exact_errors(model, 1.0)
    quadratures = [population.quadrature(simulation_s2.POINTS, rng) for _ in range(50)]
    estimates = np.array([each.errors(each.points[:, 0] > 1.0) for each in quadratures])
    assert (np.abs(estimates.mean(axis=0) - exact) < Z * stats.sem(estimates)).all()
    noise_of_as_many_test_rows = np.sqrt(exact[0] * (1 - exact[0]) / (simulation_s2.POINTS / 2))
    assert estimates[:, 0].std() < noise_of_as_many_test_rows / 2
    x, y = population.sample(100_000, rng)
    for label, error in enumerate(exact):
        assert_rate_near(np.sum((x[y == label, 0] > 1.0) != label), np.sum(y == label), error)


@pytest.mark.parametrize("method", simulation_s2.DATA_SETS)
@pytest.mark.slow
def test_simulation_s2_agrees_with_the_paper(method, capsys):
    sizes = ["1"] if method in ("forest", "adaboost") else ["1", "5"]  # trees are slow to fit
    table = simulation_s2.main(["--quick", "--methods", method, "--members", *sizes])
    assert capsys.readouterr().out.count("\n| LR ") == len(sizes)
    if method == "network":  # not in the paper: it should be about as good as the model's own form
        logistic = pd.read_csv(ROOT / "examples/paper/published_s2.csv", comment="#").query("method == 'logistic'")
        table = table.dropna(axis=1).merge(logistic, on=["model", "members"], suffixes=("", "_paper"))
    assert len(table) == 2 * len(sizes)
    for row in table.itertuples():
        assert abs(row.type1 - row.type1_paper) < Z * row.type1_sd_paper / row.data_sets**0.5
        assert abs(row.type2 - row.type2_paper) < Z * row.type2_sd_paper / row.data_sets**0.5
        assert_rate_at_most(round(row.violations * row.data_sets / 100), row.data_sets, 0.05)


def test_simulation_s2_first_members_do_not_depend_on_the_rest():
    arguments = ["--methods", "lda", "--data-sets", "3", "--members", "1"]
    alone, among_others = simulation_s2.main(arguments), simulation_s2.main([*arguments, "15"])
    pd.testing.assert_frame_equal(alone, among_others.query("members == 1").reset_index(drop=True))


def test_simulation_s2_reports_a_miss():
    errors = np.broadcast_to([0.051, 0.33], (100, 1, 2, 2))
    cells = simulation_s2.verdicts(simulation_s2.summarise("lda", {"LR": errors}, (1,)))
    assert cells["Type I gap"] == "+2.32, MISSES 0.2"
    assert cells["Type II gap"] == "-0.48, within 1"
    assert cells["Most violations"] == "100.0, MISSES 10.0"


def test_each_member_is_calibrated_on_rows_it_never_saw():
    # A forest learns random labels by heart: it would score its own protected training rows far below 0.
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 5)), np.arange(300) % 2
    fitted = fit_members("forest", x, y, alpha=0.1, delta=0.1, members=2, seed=0)
    assert fitted.holdout_scores.shape == (75, 2)
    assert (fitted.holdout_scores.mean(axis=0) > 0.05).all()


@needs_new_lasso
@pytest.mark.slow
def test_application_1_protects_the_onsets(quick, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "large_forest", ESTIMATORS["forest"])  # a fifth of the time
    bands = quick(application_1, write_table(tmp_path / "table.csv", "mkl.start.1", 400, 59, (1, 0)))
    assert "400 rows, 59 onsets, 2 predictors" in capsys.readouterr().out
    assert list(bands) == ["Random forest", "Penalised LR", "SVM", "Network", "Forest, ties broken"]
    for band in bands.values():
        assert (band.n_protected, band.n_other, band.delta) == (30, 171, 0.1)
        assert band.at(0.073).lower == 0  # 30 rows support no α below 1 − 0.1^(1/30)
    assert bands["Penalised LR"].at(0.3).lower > 0.9
    gain = bands["Forest, ties broken"].lower - bands["Random forest"].lower
    assert gain.mean() > 0
    assert bands["Network"].at(0.3).lower > 0.8


@needs_new_lasso
@pytest.mark.slow
def test_application_2_on_the_breast_cancer_data(quick, capsys):
    means = quick(application_2).groupby(["cutoff", "method"]).mean()
    assert "569 rows, 212 protected, 30 predictors" in capsys.readouterr().out
    assert (means.type1["NP"] < 0.1).all()
    assert (means.type2["NP"] < 0.2).all()
    assert (means.type1["NP"] < means.type1["naive"]).all()
    assert means.type1["naive", "forest"] > 0.1


@needs_new_lasso
def test_application_2_on_a_table_by_path(quick, tmp_path, capsys):
    path = write_table(tmp_path / "table.csv", "risk", 240, 100, ("high", "low"))
    results = quick(application_2, path, "--label", "risk", "--protected", "high", "--drop", "country", "--splits", 2)
    assert "240 rows, 100 protected, 2 predictors" in capsys.readouterr().out
    assert len(results) == 2 * 3 * 3
    assert results.query("cutoff == 'NP'").type1.mean() < 0.1
    assert results.query("cutoff == 'default'").type2.mean() < 0.2


def test_chance_of_a_test_violation_matches_a_simulation():
    rng, certificate = np.random.default_rng(0), np_torch.NPHead(0.1, 0.1).calibrate(range(80)).certificate
    thresholds = np.sort(rng.random((20_000, 80)))[:, certificate.rank - 1]
    count = np.sum(rng.binomial(50, 1 - thresholds) > 5)
    assert_rate_near(count, 20_000, application_2.chance_of_test_violation(certificate, 50))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,z\n1,0\n2,1\n", "no column 'y'"),
        ("a,y\n1,0\n2,2\n", "must hold '1' and one other"),
        ("a,y\n1,0\n2,1\n3,2\n", "must hold '1' and one other"),
        ("a,y\n1,\n2,1\n", "must hold '1' and one other"),
        ("a,b,y\n1,,0\n2,3,1\n", r"\['b'\] lack some"),
        ("a,b,y\nx,2,0\n2,3,1\n", r"\['a'\] lack some"),
    ],
)
def test_an_unusable_table_is_refused(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "table.csv", "y", "1", [])


@pytest.mark.parametrize(
    ("script", "arguments", "message"),
    [
        (application_1, "absent.csv", "absent.csv"),
        (application_1, "few.csv", "rows of class 0"),
        (application_2, "few.csv", "together"),
        (application_2, "few.csv --label mkl.start.1 --protected 1 --drop country", "rows of class 0"),
        (simulation_1, "--figure absent/figure.png", "folder that exists"),
        (simulation_s2, "--data-sets 1", "at least 2"),
    ],
)
def test_bad_arguments_end_with_a_message(script, arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_table("few.csv", "mkl.start.1", 40, 4, (1, 0))
    with pytest.raises(SystemExit, match="2"):
        script.main(arguments.split())
    assert message in capsys.readouterr().err

"""The monitor, against the rule written out in plain numbers, and against streams whose error rates are known."""

import json
import pickle
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from np_torch import (
    CheckpointError,
    GuaranteeWarning,
    NotCalibratedError,
    NPHead,
    NPMonitor,
    NPMulticlassHead,
    NPMultilabelHead,
    NPTriageHead,
    plot_monitor,
)
from np_torch.statistics.betting import Game
from tests.support import assert_rate_at_most

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*deprecated.*use '")  # pyparsing, called by matplotlib 3.8

RIGHT, WRONG = 0.0, 1000.0


def binary(alpha=0.05):
    return NPHead(alpha).calibrate(range(100))


def triage():
    return NPTriageHead([0.05, 0.1]).calibrate([*range(100), *range(50, 150)], [0] * 100 + [1] * 100)


def by_site():
    return NPHead().calibrate([*range(100), *range(50, 150)], subgroups=["north"] * 100 + ["south"] * 100)


def rows(count, errors):
    return [WRONG] * errors + [RIGHT] * (count - errors), [0] * count


def reference_evidence(updates, q):
    def reserve(n):
        return 0.5 / (1 + n * q / 5) ** 0.5 if n else 1

    odds = np.array([1.25, 1.6, 2.2, 3.5, 8]) * q / (1 - q)
    p, stakes, n = odds / (1 + odds), np.zeros(5), 0
    for m, e in updates:
        stakes = (stakes + (reserve(n) - reserve(n + m)) / 5) * (p / q) ** e * ((1 - p) / (1 - q)) ** (m - e)
        n += m
    return stakes.sum() + reserve(n)


@pytest.mark.parametrize(("label_rates", "q"), [(None, 0.05), ({0: 0.1, 1: 0.8}, 0.04 / (0.04 + 0.095))])
def test_the_evidence_follows_the_rule(label_rates, q):
    monitor, updates = NPMonitor(binary(), label_rates=label_rates), [(0, 0), (100, 4), (1, 1), (0, 0), (250, 31)]
    assert monitor.evidence == 1
    for done, update in enumerate(updates, 1):
        assert monitor.update(*rows(*update)).evidence == pytest.approx(reference_evidence(updates[:done], q))


def test_several_bounds_share_the_capital():
    monitor = NPMonitor(triage())
    monitor.update([200] * 9 + [75] * 41 + [0] * 50 + [0] * 3 + [75] * 27, [0] * 100 + [1] * 30)
    expected = reference_evidence([(100, 9)], 0.05) + reference_evidence([(30, 3)], 0.1)
    assert monitor.evidence == pytest.approx(expected / 2)
    assert "41 for review" in str(monitor)


@pytest.mark.parametrize("shares", [(0.75, 0.05, 0.2), (0.95, 0.05, 0), (0, 0.05, 0.95)])
@pytest.mark.parametrize("label_rates", [(1, 1, 1), (0.05, 0.5, 1), (1, 0.02, 0.3)])
def test_at_a_rate_of_alpha_the_game_is_exactly_fair(shares, label_rates):
    game = Game(0.05, np.array([False, True, False]), np.array(label_rates))
    chances = np.multiply(shares, label_rates)
    chances = [*chances, 1 - chances.sum()]  # or no label
    stakes, mean = game.play(np.full(5, -np.inf), 0, np.array([7, 1, 2])), 0
    for outcome in product(range(4), repeat=3):
        counts = np.bincount(outcome, minlength=4)[:3]
        capital = np.exp(game.log_capital(game.play(stakes, 10, counts), 10 + counts.sum()))
        mean += np.prod([chances[each] for each in outcome]) * capital
    assert mean == pytest.approx(np.exp(game.log_capital(stakes, 10)))


def test_false_alarms_are_rare_where_repeated_audits_have_many():
    rng, head, runs, alarms, audits = np.random.default_rng(0), binary(), 100, 0, 0
    for _ in range(runs):
        monitor, errors = NPMonitor(head), rng.binomial(100, 0.05, 30)
        for count in errors:
            monitor.update(*rows(100, count))
        alarms += monitor.contradicts
        audits += (stats.binom.sf(errors - 1, 100, 0.05) <= 0.05).any()
    assert_rate_at_most(alarms, runs, 0.05)
    assert audits > runs / 3


def test_an_alarm_says_from_when_and_lasts():
    monitor = NPMonitor(binary())
    for week in range(1, 41):
        monitor.update(*rows(100, 4 if week <= 30 else 10), period=f"week {week}")
        assert ("no proof" in str(monitor)) != monitor.contradicts
    (alarm,) = monitor.alarms
    assert (alarm.since.update, alarm.since.period) == (31, "week 31")
    assert reference_evidence([(100, 4)] * 30 + [(100, 10)] * (alarm.raised.update - 30), 0.05) >= 20
    assert reference_evidence([(100, 4)] * 30 + [(100, 10)] * (alarm.raised.update - 31), 0.05) < 20
    monitor.update(*rows(10_000, 0))
    assert monitor.evidence < 1
    assert NPMonitor.from_dict(monitor.to_dict(), binary()).alarms == (alarm,)
    assert "class 0, from about update 31 ('week 31')" in str(monitor)


def test_label_rates_correct_for_checking_flagged_rows_more_often():
    rng, rates = np.random.default_rng(0), {0: 0.05, 1: 1.0}
    naive, corrected, drifted = NPMonitor(binary()), *(NPMonitor(binary(), label_rates=rates) for _ in range(2))
    for monitor, rate in [(naive, 0.04), (corrected, 0.04), (drifted, 0.1)]:
        flagged = rng.random(20_000) < rate
        labels = np.where(flagged | (rng.random(20_000) < 0.05), 0, np.nan)
        if monitor is naive:
            with pytest.warns(GuaranteeWarning, match="label_rates"):
                monitor.update(WRONG * flagged, labels)
        else:
            assert monitor.update(WRONG * flagged, labels).rates[0] == pytest.approx(rate, rel=0.2)
        assert monitor.skipped == np.isnan(labels).sum()
    assert [monitor.contradicts for monitor in (naive, corrected, drifted)] == [True, False, True]


def test_many_reviewed_rows_do_not_hide_a_drift():
    monitor = NPMonitor(triage(), label_rates={0: 0.05, 1: 1, -1: 1})
    reading = monitor.update([200] * 800 + [75] * 3200 + [0] * 200, [0] * 4200)
    assert reading.rates == (pytest.approx(0.1), None)
    assert monitor.contradicts


@pytest.mark.parametrize(
    "labels",
    [[0, None, 1], torch.tensor([[0], [torch.nan], [1]]), pd.array([0, None, 1]), pd.Series([False, pd.NA, True])],
)
def test_labels_that_have_not_arrived(labels):
    monitor = NPMonitor(binary())
    monitor.update([WRONG] * 3, labels)
    assert (monitor.skipped, monitor.watches[0].rows, monitor.watches[0].errors) == (1, 1, 1)


def test_every_kind_of_head_counts_as_its_audit():
    rng = np.random.default_rng(0)
    classes, findings = rng.integers(4, size=2000), rng.integers(2, size=(2000, 4)).astype(float)
    findings[::7, 2] = np.nan
    logits, scores = rng.normal(4 * np.eye(4)[classes]), rng.normal(np.nan_to_num(findings))
    cases = [
        (NPHead(protected_class=1, members=4).calibrate(scores), scores, classes % 2),
        (NPMulticlassHead([0.1, 0.2], priority=[2, 0], classes=4).calibrate(logits, classes), logits, classes),
        (NPMulticlassHead([0.1, 0.2, 0.3], error="any").calibrate(logits, classes), logits, classes),
        (NPMultilabelHead([0.1] * 4, protected_class=1).calibrate(scores, findings), scores, findings),
        (NPTriageHead([0.1, 0.2]).calibrate(scores[:, 0], findings[:, 0]), scores[:, 0], findings[:, 0]),
    ]
    for head, held_out, labels in cases:
        monitor, noisy = NPMonitor(head), rng.normal(held_out, 2)
        monitor.update(noisy, labels)
        expected = [(rate.errors, rate.rows) for rate in head.audit(noisy, labels).rates if rate.alpha]
        assert [(watch.errors, watch.rows) for watch in monitor.watches] == expected
        assert monitor.contradicts
        assert str(NPMonitor.from_dict(json.loads(json.dumps(monitor.to_dict())), head)) == str(monitor)


def test_an_alarm_names_the_subgroup():
    scores, sites = [120.0] * 30 + [0.0] * 1970, ["north"] * 100 + ["south"] * 1900
    shared, own = NPMonitor(by_site()), NPMonitor(by_site(), own_thresholds=True)
    for monitor in (shared, own):
        monitor.update(scores, [0] * 2000, subgroups=sites)
    assert not shared.contradicts
    assert [str(alarm.bound) for alarm in own.alarms] == ["class 0 in subgroup 'north'"]

    with pytest.warns(UserWarning, match=r"\['east'\] are not watched"):
        shared.update(*rows(100, 100), subgroups=["east"] * 99 + [None])
    with pytest.warns(UserWarning, match="Without subgroups"):
        shared.update(*rows(10, 0))
    assert (shared.unseen, [watch.rows for watch in shared.watches]) == (99, [2011, 100, 1900])


def test_the_state_goes_on_exactly_and_does_not_grow():
    head, options = triage(), {"confidence": 0.99, "label_rates": {0: 0.5, 1: 1, -1: 1}}
    kept, stored, sizes = NPMonitor(head, **options), NPMonitor(head, **options), []
    for seed in range(50):
        text = json.dumps(stored.to_dict(), allow_nan=False)
        stored, rng = NPMonitor.from_dict(json.loads(text), triage()), np.random.default_rng(seed)
        update = rng.uniform(0, 150, 10 ** (seed % 5)), rng.integers(2, size=10 ** (seed % 5))
        assert stored.update(*update) == kept.update(*update)
        sizes.append(text.count(","))
    assert len(set(sizes[10:])) == 1
    assert pickle.loads(pickle.dumps(kept)).to_dict() == stored.to_dict()


def test_a_state_of_format_1():
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / "monitor-format1.json").read_text())
    monitor = NPMonitor.from_dict(stored, triage())
    assert monitor.evidence == pytest.approx(stored["evidence"])
    assert monitor.to_dict()["watches"] == stored["watches"]
    assert [(alarm.bound.protected_class, alarm.since.period) for alarm in monitor.alarms] == [(1, "b.csv")]


def test_a_state_is_tied_to_its_certificate():
    head = binary()
    monitor = NPMonitor(head)
    monitor.update(*rows(100, 5))
    stored = monitor.to_dict()
    (watch,) = stored["watches"]
    for other in (binary(0.1), NPHead().calibrate(range(1, 101)), triage()):
        with pytest.raises(CheckpointError, match="another certificate"):
            NPMonitor.from_dict(stored, other)
    damage = [{"watches": []}, {"updates": None}, {"watches": [watch | {"log_stakes": [None] * 5}]}]
    for changes, message in [({"format": 2}, "Upgrade"), ({"format": None}, "not the"), *product(damage, ["damaged"])]:
        with pytest.raises(CheckpointError, match=message):
            NPMonitor.from_dict(stored | changes, head)
    head.calibrate(range(200))
    with pytest.raises(ValueError, match="calibrated again"):
        monitor.update(*rows(100, 5))


def test_bad_input_changes_nothing():
    monitor = NPMonitor(binary())
    before = monitor.to_dict()
    for labels, message in [([0], "one label for each"), ([0, 2], "0 or 1"), ([1, -1], "NaN"), (["0", None], "Map")]:
        with pytest.raises((ValueError, TypeError), match=message):
            monitor.update([0, 0], labels)
    assert monitor.to_dict() == before
    for rates, message in [({1: 1}, "each of"), ({0: 0, 1: 1}, "random sample"), ([1, 1], "must map")]:
        with pytest.raises((ValueError, TypeError), match=message):
            NPMonitor(binary(), label_rates=rates)
    with pytest.raises(NotCalibratedError):
        NPMonitor(NPHead())


def test_the_picture_takes_any_name_and_any_evidence(tmp_path):
    monitor = NPMonitor(binary())
    readings = [monitor.update(*rows(*update)) for update in [(100, 5), (0, 0), (10_000, 10_000)]]
    figure = plot_monitor(monitor, readings, names=["$\\bad$", "b"])
    figure.savefig(tmp_path / "a.png", dpi=40)
    np.testing.assert_equal(figure.axes[0].lines[0].get_ydata(), [0.05, np.nan, 1])


@pytest.mark.slow
def test_it_imports_little():
    code = (
        "import sys; from np_torch import NPHead, NPMonitor, NPPredictor, NPTriageHead, plot_monitor;"
        "assert not {'lightning', 'torchmetrics', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])

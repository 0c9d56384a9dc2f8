"""How often each bound fails, on populations whose true errors are known."""

import numpy as np
import pytest
import torch
from scipy import stats

from np_torch import NPCallback, NPHead, NPMulticlassHead, NPMultilabelHead, holdout_splits, violation_rate
from np_torch.statistics.split import draw_splits
from tests.support import assert_rate_at_most, assert_rate_near
from tests.tasks.kit import OneClass, loader
from tests.training.kit import make_trainer

RUNS = 1500
EXACT = violation_rate(59, 59, 0.05)


@pytest.mark.parametrize("shifts", [(0, 0, 0), (0, 1, 2)])
@pytest.mark.slow
def test_subgroups(shifts):
    rng, shifts = np.random.default_rng(0), np.array(shifts)
    shared, own = 0, np.zeros(3, dtype=int)
    for run in range(RUNS):
        sites = rng.choice(3, 900, p=[0.6, 0.25, 0.15])
        (split,) = holdout_splits(np.zeros(900), holdout=59, subgroups=sites, seed=run)
        scores = rng.normal(shifts[sites])[split.holdout]
        certificate = NPHead().calibrate(scores, subgroups=sites[split.holdout]).certificate
        shared += (stats.norm.sf(certificate.threshold - shifts) > 0.05).any()
        own += stats.norm.sf([each.threshold for each in certificate.subgroups] - shifts) > 0.05
    assert_rate_at_most(shared, RUNS, 0.05)
    for count in own:
        assert_rate_near(count, RUNS, EXACT)


@pytest.mark.slow
def test_several_labels_of_which_a_rare_one_makes_the_other_easier():
    rng, head = np.random.default_rng(0), NPMultilabelHead([0.05, 0.05], protected_class=1)
    own, pooled = np.zeros(2, dtype=int), 0
    for run in range(RUNS):
        rare = rng.random(1000) < 0.12
        labels = np.stack([rare | (rng.random(1000) < 0.5), rare], axis=1).astype(np.int64)
        scores = rng.normal(np.stack([3.0 * rare, 0 * rare], axis=1))
        (split,) = draw_splits(labels, head.task, 0.05, holdout=59, members=1, seed=run, groups=None, band_holdout=0)
        known = np.stack([np.isin(split.holdout, rows) for rows in split.by_bound], axis=1)
        cases = [np.where(known, 1.0, np.nan), labels[split.holdout]]
        (first, second), (biased, _) = (
            head.calibrate(scores[split.holdout], case).threshold.tolist() for case in cases
        )
        share = 0.12 / (0.12 + 0.88 * 0.5)
        missed = [share * stats.norm.cdf(t - 3) + (1 - share) * stats.norm.cdf(t) for t in (first, biased)]
        own += [missed[0] > 0.05, stats.norm.cdf(second) > 0.05]
        pooled += missed[1] > 0.05
    for count in own:
        assert_rate_near(count, RUNS, EXACT)
    assert pooled > stats.binom.isf(1e-4, RUNS, 0.05)  # why each label has rows of its own


def test_one_class_among_ten():
    torch.manual_seed(0)
    population, head, failed = (
        torch.randn(4000, 10) + 2 * torch.eye(10)[8],
        NPMulticlassHead([0.05], priority=[8], classes=10),
        0,
    )
    for _ in range(RUNS):
        head.calibrate(population[torch.randint(4000, (59,))], [8] * 59)
        failed += (head(population) != 8).sum() > 200
    assert_rate_near(failed, RUNS, EXACT)


@pytest.mark.filterwarnings("ignore:You defined")
@pytest.mark.slow
def test_anomalies_through_whole_fits():
    torch.manual_seed(0)
    population, failed, runs = torch.randn(20_000, 4), 0, 100
    for run in range(runs):
        callback = NPCallback(alpha=0.2, delta=0.3, task="anomaly", holdout=30, seed=run, verbose=False)
        model, x = OneClass(seed=run), torch.randn(60, 4)
        make_trainer(callback, max_epochs=1).fit(model, loader(x))
        failed += callback.predict(population).float().mean() > 0.2
    assert_rate_near(failed, runs, callback.head.certificate.violation_rate)

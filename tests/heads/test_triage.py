"""The head with a zone for review, against a sort and the binomial law."""

import json
import pickle

import numpy as np
import onnxruntime
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch import nn

from np_torch import GuaranteeWarning, NPTriageHead, TooFewRowsError, TriageCertificate, plot_triage, violation_rate
from np_torch.statistics.triage import review_shares
from tests.support import assert_rate_at_most, assert_rate_near
from tests.training.kit import reference_threshold


def draw(rows=1000, distance=2.0, seed=0):
    labels = np.arange(rows) % 2
    return torch.from_numpy(np.random.default_rng(seed).normal(distance * labels)), torch.from_numpy(labels)


def order_statistics(scores, labels, alphas):
    lower = reference_threshold(scores[labels == 1], alphas[1], protected_class=1)
    return [lower, reference_threshold(scores[labels == 0], alphas[0])]


def test_the_thresholds_and_the_strict_rule():
    scores, labels = draw()
    head = NPTriageHead([0.02, 0.1]).calibrate(scores, labels)
    lower, upper = order_statistics(scores, labels, [0.02, 0.1])
    assert head.threshold.tolist() == [lower, upper]
    edges = [-np.inf, np.nextafter(lower, -9), lower, np.nan, upper, np.nextafter(upper, 9), np.inf]
    assert head(edges).tolist() == [0, 0, -1, -1, -1, 1, 1]
    assert head(edges).dtype == torch.int64
    assert torch.equal(head(torch.stack([0 * scores, scores], dim=1)), head(scores))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_narrow_scores_are_compared_exactly(dtype):
    head = NPTriageHead([0.05, 0.05]).calibrate(*draw())
    lower, upper = head.threshold.tolist()
    near = head.threshold.to(dtype)
    scores = torch.cat([near, near.nextafter(near + 1), near.nextafter(near - 1)])
    assert head.to(dtype)(scores).tolist() == [0 if s < lower else 1 if s > upper else -1 for s in scores.tolist()]


def test_crossed_thresholds_meet_in_the_middle_and_margins_widen_the_zone():
    scores, labels = draw(distance=8)
    middle = sum(order_statistics(scores, labels, [0.05, 0.05])) / 2
    head, probes = NPTriageHead([0.05, 0.05]), middle + np.array([-0.6, -0.4, 0, 0.4, 0.6])
    assert head.calibrate(scores, labels).threshold.tolist() == [middle, middle]
    assert head(probes).tolist() == [0, 0, -1, 1, 1]
    assert head.calibrate(scores, labels, margin=0.5)(probes).tolist() == [0, -1, -1, -1, 1]


@pytest.mark.parametrize("ends", [(-np.inf, np.inf), (3.0, np.inf), (-np.inf, -3.0), (np.inf, -np.inf)])
@pytest.mark.filterwarnings("ignore::np_torch.PowerWarning")
def test_infinite_scores(ends):
    labels = np.arange(200) % 2
    scores = np.array(ends)[labels]
    head = NPTriageHead([0.05, 0.05]).calibrate(scores, labels)
    assert not (head(scores).numpy() == 1 - labels).any()
    stored = json.loads(json.dumps(head.certificate.to_dict(), allow_nan=False))
    assert TriageCertificate.from_dict(stored) == head.certificate


@pytest.mark.parametrize("distance", [1.0, 3.5])
def test_how_often_each_bound_fails(distance):
    head, runs, failed = NPTriageHead([0.05, 0.1]), 1000, np.zeros(2, dtype=int)
    for seed in range(runs):
        lower, upper = head.calibrate(*draw(186, distance, seed)).threshold.tolist()
        failed += [stats.norm.sf(upper) > 0.05, stats.norm.cdf(lower - distance) > 0.1]
    for count, bound in zip(failed, head.certificate.bounds, strict=True):
        check = assert_rate_near if distance == 1 else assert_rate_at_most  # the middle is more cautious
        check(count, runs, violation_rate(bound.rank, 93, bound.alpha))


def test_an_audit_keeps_review_apart_from_right_and_wrong():
    head, (scores, labels) = NPTriageHead([0.05, 0.05]).calibrate(*draw()), draw(seed=1)
    audit, (lower, upper) = head.audit(scores, labels), head.threshold.tolist()
    between = (scores >= lower) & (scores <= upper)
    assert audit.type1.errors == (scores[labels == 0] > upper).sum()
    assert audit.type2.errors == (scores[labels == 1] < lower).sum()
    assert [rate.reviewed for rate in audit.rates] == [between[labels == label].sum() for label in (0, 1)]
    assert audit.to_dict()["review_rate"] == between.sum().item() / 1000
    assert f"{audit.type2.reviewed} for review" in str(audit)
    assert not audit.contradicts
    assert head.audit(scores - labels * 1.0, labels).contradicts
    with pytest.warns(GuaranteeWarning, match="random sample"):
        head.audit(scores[between], labels[between])


def test_it_is_stored_whole(tmp_path):
    scores, labels = draw()
    head, loaded = NPTriageHead([0.02, 0.1], 0.1).calibrate(scores, labels, margin=0.1), NPTriageHead([0.05, 0.05])
    head.save(tmp_path / "head.pt")
    loaded.load_state_dict(head.state_dict())
    for copy in (loaded, NPTriageHead.from_checkpoint(tmp_path / "head.pt"), pickle.loads(pickle.dumps(head))):
        assert (copy.certificate, copy.alphas) == (head.certificate, (0.02, 0.1))
        assert torch.equal(copy(scores), head(scores))


def test_bad_input_leaves_the_head_as_it_was():
    scores, labels = draw()
    head = NPTriageHead([0.05, 0.05]).calibrate(scores, labels)
    before = head.certificate
    with pytest.raises(TooFewRowsError, match="rows of class 1; got 0"):
        head.calibrate(scores, 0 * labels)
    with pytest.raises(ValueError, match="NaN"):
        head.calibrate(scores.index_fill(0, torch.tensor(1), torch.nan), labels)
    with pytest.raises(ValueError, match="0 or 1"):
        head.calibrate(scores, labels - 1)
    with pytest.raises(ValueError, match="two alphas"):
        NPTriageHead([0.05])
    assert head.certificate == before


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_onnx_and_a_device_that_cannot_be_read(tmp_path):
    head = NPTriageHead([0.05, 0.05]).calibrate(*draw())
    scores = torch.cat([draw(seed=1)[0], head.threshold, torch.tensor([torch.nan])]).float()
    shapes = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(
        nn.Sequential(head).eval(), (scores[:5],), tmp_path / "a.onnx", dynamic_shapes=shapes, dynamo=True
    )
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    assert session.run(None, {session.get_inputs()[0].name: scores.numpy()})[0].tolist() == head(scores).tolist()
    assert head(scores.to("meta")).shape == scores.shape


def test_the_plot_shows_what_calibrating_on_those_rows_gives():
    scores, labels = draw(400)
    ax = plot_triage(scores, labels, alphas=[0.01, 0.02, 0.1], ax=Figure().subplots())
    shown = ax.images[0].get_array().filled(np.nan)
    assert np.isnan(shown[0]).all()
    for (row, second), (column, first) in [((1, 0.02), (2, 0.1)), ((2, 0.1), (1, 0.02))]:
        assert (
            shown[row, column]
            == (NPTriageHead([first, second]).calibrate(scores, labels)(scores) == -1).sum().item() / 400
        )
    with pytest.raises(ValueError, match="both classes"):
        plot_triage(scores, 0 * labels)


def test_the_share_to_expect_from_fewer_held_out_rows():
    scores, labels = draw(40_000)
    head = NPTriageHead([0.05, 0.1])
    shares = [(head.calibrate(*draw(248, seed=seed))(scores) == -1).double().mean() for seed in range(1, 101)]
    ((expected,),) = review_shares(scores.numpy(), labels.numpy(), [[0.05], [0.1]], 0.05, [124, 124])
    assert expected == pytest.approx(np.mean(shares), abs=4 * stats.sem(shares))

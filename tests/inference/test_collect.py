import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import WeightedRandomSampler

from np_torch import (
    GuaranteeWarning,
    NPHead,
    NPMulticlassHead,
    NPMultilabelHead,
    UnsafeSetupError,
    collect_scores,
    pool_scores,
)
from np_torch.scoring.scoring_pass import append_scores, join_scores
from tests.training.kit import Net, make_data, make_loader

X, Y = make_data(161)  # the last batch has one row


def test_scores_in_eval_mode_and_leaves_no_trace(capsys):
    model = Net()
    model.body[3].eval()
    state = torch.get_rng_state()
    scores, labels = collect_scores(model, make_loader(X, Y.float()))
    assert "Scoring" in capsys.readouterr().err
    assert torch.equal(torch.get_rng_state(), state)
    assert [part.training for part in model.body] == [True, True, True, False, True]
    assert not scores.requires_grad
    torch.testing.assert_close(scores, model.eval()(X))
    assert labels.dtype == torch.int64
    assert torch.equal(labels, Y)


def test_a_forward_that_squeezes_a_single_row():
    scores, _ = collect_scores(nn.Identity(), make_loader(X, Y), lambda model, batch: batch[0][:, :2].squeeze())
    assert torch.equal(scores, X[:, :2])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["quantised", "exported"])
def test_certifies_converted_models(kind):
    model = Net().body.eval()
    if kind == "quantised":
        model = torch.ao.quantization.quantize_dynamic(model, {nn.Linear})
    else:
        torch.compiler.reset()  # torch 2.6 counts earlier tests' graphs against this one
        model = torch.export.export(model, (X,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)).module()
    scores, labels = collect_scores(model, make_loader(X, Y), progress=False)
    expected = torch.cat([model(part) for part in X.split(32)])
    assert NPHead().calibrate(scores[labels == 0]).threshold == expected[Y == 0].max()


def test_refuses_repeated_rows_and_scores_that_are_not_one_per_row():
    with pytest.raises(UnsafeSetupError, match="each row once"):
        collect_scores(Net(), make_loader(X, Y, sampler=WeightedRandomSampler([1.0] * 161, 161)))
    with pytest.raises(ValueError, match="its own score"):
        collect_scores(Net(), make_loader(X, Y), lambda model, batch: model(batch[0]).mean())


def test_pooling_in_one_process_changes_nothing():
    scores, labels = pool_scores(X[:, 0].double(), Y)
    assert torch.equal(scores, X[:, 0].double())
    assert torch.equal(labels, Y)


@pytest.mark.parametrize(("wrong", "contradicts"), [(0, False), (15, False), (16, True)])
def test_audit(wrong, contradicts):
    head = NPHead(protected_class=1).calibrate(torch.arange(59.0))
    audit = head.audit([-1.0] * wrong + [1.0] * (200 - wrong) + [1.0] * 3 + [-1.0] * 7, [1] * 200 + [0] * 10)
    exact = stats.binomtest(wrong, 200, 0.05, alternative="greater").pvalue
    assert (audit.type1.errors, audit.type1.rows, audit.type2.rate) == (wrong, 200, 0.3)
    assert audit.type1.interval == pytest.approx(tuple(stats.binomtest(wrong, 200).proportion_ci()))
    assert audit.type1.p_value == pytest.approx(exact)
    assert audit.contradicts == contradicts == (exact <= 0.05) == ("CONTRADICT" in str(audit))


@pytest.mark.parametrize(("error", "count"), [("lower_priority", 1), ("any", 2)])
def test_a_multiclass_audit_counts_the_bounded_error(error, count):
    labels = torch.arange(300) % 3
    logits = 9 * torch.eye(3)[labels] + torch.randn(300, 3, generator=torch.Generator().manual_seed(0))
    head = NPMulticlassHead([0.1, 0.1], error=error).calibrate(logits, labels)
    assert head.audit(99 * torch.eye(3), [1, 1, 1]).rates[1].errors == count
    with pytest.raises(ValueError, match="rows of a protected class"):
        head.audit(torch.eye(3), [2, 2, 2])


@pytest.mark.parametrize("decision", [0, 1])
@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
def test_an_audit_of_rows_chosen_by_the_decision_warns(decision):
    x, y = make_data(2000)
    head = NPHead(0.2).calibrate(X[Y == 0, 0])
    chosen = head(x[:, 0]) == decision
    with pytest.warns(GuaranteeWarning, match="chosen by its decision"):
        head.audit(x[chosen, 0], y[chosen])
    assert head.audit(x[:, 0], y).type1.rows == 1000
    assert head.audit([-9.0] * 100, [0] * 100).type1.errors == 0  # protected rows alone, all right


@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
def test_a_small_random_sample_with_one_miss_is_no_choice_by_the_decision():
    assert NPHead().calibrate(range(100)).audit([0.0] * 30, [0] * 29 + [1]).type2.errors == 1


@pytest.mark.parametrize(("labels", "shift"), [(10, 1), (3, 3)])
@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
def test_with_several_labels_only_a_chosen_sample_warns(labels, shift):
    torch.manual_seed(0)
    true = (torch.rand(5000, labels) < 0.1).long()
    scores = torch.randn(5000, labels) + shift * true
    head = NPMultilabelHead([0.05] * labels, protected_class=1).calibrate(scores[:3000], true[:3000])
    scores, true = scores[3000:], true[3000:]
    assert head.audit(scores[:500], true[:500]).rates[0].rows
    for chosen in [head(scores)[:, 0] == 1, *[head(scores).any(dim=1)] * (labels == 3)]:
        with pytest.warns(GuaranteeWarning, match="chosen by its decision"):
            head.audit(scores[chosen], true[chosen])


def test_the_scores_of_many_batches_are_kept_in_few_parts_and_in_order():
    scores, parts = torch.arange(8002.0).reshape(-1, 2), []
    for batch in scores.split(4):
        append_scores(parts, batch.squeeze())  # the last batch has one row
        assert len(parts) <= 11  # the binary digits of 1,001
    assert torch.equal(join_scores(parts), scores)

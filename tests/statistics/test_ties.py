"""The margin clears blocks of tied scores, and leaves continuous scores alone."""

import numpy as np
import pytest
import torch

from np_torch import NPHead, NPMulticlassHead
from np_torch.heads.storage import Evidence
from np_torch.statistics.threshold import FALSE_ALARM, FALSE_ALARM_16, WIDE
from tests.support import assert_rate_at_most

pytestmark = pytest.mark.filterwarnings("ignore::np_torch.PowerWarning")


def calibrate(scores, precision="32-true", protected_class=0):
    labels = torch.full((len(scores),), protected_class)
    evidence = Evidence(scores.float()[:, None], labels, precision, False, 0.0)
    return NPHead(protected_class=protected_class).calibrate_on(evidence)


@pytest.mark.parametrize("rows", [59, 500, 20_000])
@pytest.mark.parametrize(("dtype", "rate"), [(torch.float32, FALSE_ALARM), (torch.bfloat16, FALSE_ALARM_16)])
def test_continuous_scores_are_seldom_taken_for_blocks(rows, dtype, rate):
    torch.manual_seed(0)
    margins = [calibrate((2 * torch.randn(rows) - 1).to(dtype)).certificate.margin for _ in range(200)]
    assert_rate_at_most(np.count_nonzero(np.array(margins) > 1e-3), 200, rate)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("below", [0, 0.02])
def test_a_block_among_continuous_scores(sign, dtype, below):
    torch.manual_seed(0)
    scores = torch.cat(
        [2 * torch.rand(190) - 1, torch.full((12,), 2 - below), torch.full((6,), 2.0) + torch.arange(6) / 4]
    )
    head = calibrate(sign * scores.to(dtype), protected_class=sign < 0)
    block = sign * (2 - below) * torch.tensor([1 - 0.8 * WIDE, 1 + 0.8 * WIDE])
    assert head.threshold.item() == 2 * sign
    assert head(block).tolist() == [sign < 0] * 2
    assert head([sign * 2.1]).item() == (sign > 0)


def test_a_block_far_from_the_threshold_costs_nothing():
    torch.manual_seed(0)
    assert calibrate(torch.cat([torch.randn(400), torch.full((60,), -3.0)])).certificate.margin < 1e-3


def test_blocks_of_several_classes():
    torch.manual_seed(0)
    kinds, labels = 3 * torch.randn(3, 4, 3) + 4 * torch.eye(3)[:, None], torch.arange(600) % 3
    logits = kinds[labels, torch.randint(4, (600,))]
    head = NPMulticlassHead([0.05, 0.05]).calibrate_on(Evidence(logits, labels, "32-true", False, 0.0))
    assert torch.equal(head(logits.bfloat16()), head(logits))


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("protected_class", [0, 1])
def test_by_hand_auto_keeps_rounded_blocks_on_their_side_at_any_scale(scale, protected_class):
    scores = scale * torch.linspace(-1, 1, 8).repeat(50)[:-1]
    rounded_outwards = scores * (1 + 2**-9)
    bare, guarded = (NPHead(protected_class=protected_class).calibrate(scores, margin=margin) for margin in (0, "auto"))
    assert (bare(rounded_outwards) != protected_class).sum() >= 49
    assert (guarded(rounded_outwards) == protected_class).all()
    assert NPHead().calibrate(scale * torch.linspace(-1, 1, 400), margin="auto").certificate.margin == 0
    with pytest.raises(TypeError, match='unless "auto"'):
        NPHead().calibrate(scores, margin="some")

"""The private members of `Metric` that np_torch's metrics use or override still do what those need."""

import pytest
import torch
import torchmetrics

from tests.internals.marking import relies_on


@relies_on("Metric._is_synced")
def test_a_metric_knows_whether_it_is_synced():
    metric = torchmetrics.SumMetric()
    assert not metric._is_synced
    metric.sync(dist_sync_fn=lambda state, group: [state], distributed_available=lambda: True)
    assert metric._is_synced


@relies_on("Metric._plot")
def test_a_metric_plots_a_value():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = figure.subplots()
    assert torchmetrics.SumMetric()._plot(torch.tensor(0.5), axes)[1] is axes


@relies_on("Metric._copy_state_dict")
def test_forward_copies_the_state_through_one_method():
    class Counting(torchmetrics.SumMetric):
        copies = 0

        def _copy_state_dict(self):
            self.copies += 1
            return dict(self.metric_state)

    metric = Counting()
    assert (metric(1.0), metric(2.0), metric.compute()) == (1, 2, 3)
    assert metric.copies == 2


@relies_on("Metric._apply")
def test_a_move_reaches_the_states_through_apply():
    class Staying(torchmetrics.SumMetric):
        def _apply(self, fn, exclude_state=""):
            return super()._apply(torch.Tensor.double, exclude_state)

    assert Staying().to("meta").sum_value.dtype == torch.float64

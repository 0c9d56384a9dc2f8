import copy

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import stats
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn

from np_torch import PowerWarning, TabularNetwork
from np_torch.models.members import Members
from tests.support import assert_rate_near

NAN, INF = float("nan"), float("inf")
CODES = [16_777_215.0, 12_345_677.0, 70_001.0, 0.0]


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def mixed_table(rows=200):
    x = torch.randn(rows, 3).exp()
    x[:, 1] = torch.tensor(CODES)[torch.arange(rows) % 4]
    x[::7, 0] = x[::9, 1] = NAN
    return x


def mixed_network():
    return TabularNetwork(in_features=3, categorical=[1], hidden=[8], max_categories=5).fit_inputs(mixed_table()).eval()


def encoded(column, queries, **options):
    network = TabularNetwork(in_features=1, **options).fit_inputs(torch.as_tensor(column)[:, None]).eval()
    return (network.numbers or network.categories)(torch.as_tensor(queries)[:, None])[..., 0].numpy()


def test_the_z_score_and_the_ramps_match_a_reference():
    column = torch.randn(1001).exp().numpy()
    features = encoded(column, column, bins=4)

    z = stats.zscore(np.asarray(stats.mstats.winsorize(column, (0.005, 0.005))).astype(float), ddof=0)
    inner = (column > np.sort(column)[5]) & (column < np.sort(column)[-6])
    np.testing.assert_allclose(features[inner, 0], (z / np.sqrt(1 + z**2 / 9))[inner], atol=1e-5)
    edges = np.quantile(column, np.linspace(0, 1, 5), method="inverted_cdf")
    ramps = np.stack([np.interp(column, edges[place : place + 2], [0, 1]) for place in range(4)], axis=1)
    np.testing.assert_allclose(features[:, 2:], ramps - ramps.mean(axis=0), atol=1e-5)


def test_a_mostly_zero_column_spends_its_bins_on_the_rest():
    column = torch.cat([torch.zeros(900), torch.rand(100)])
    assert (encoded(column, column, bins=8)[:, 2:].std(axis=0) > 0).sum() >= 7


def test_a_rare_flag_and_a_column_with_an_outlier_keep_their_signal():
    assert np.ptp(encoded([0.0] * 999 + [1.0], [0.0, 1.0])[:, 0]) > 2
    column = torch.cat([torch.randn(99), torch.tensor([1e30])])
    assert np.ptp(encoded(column, [-1.0, 1.0])[:, 0]) > 1


def test_the_units_of_a_column_do_not_matter():
    column = torch.randn(300)
    for scale in (1e-20, 1e20):
        np.testing.assert_allclose(encoded(scale * column, scale * column), encoded(column, column), atol=1e-4)


def test_a_missing_cell_is_marked_only_if_training_had_one():
    assert encoded([1.0, 2.0, NAN], [NAN], bins=2).tolist() == [[0, 1, 0, 0]]
    assert encoded([1.0, 2.0, 3.0], [NAN], bins=2).tolist() == [[0, 0, 0, 0]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_awkward_columns_give_finite_buffers_and_scores(dtype):
    awkward = [[NAN] * 4, [7.0] * 4, [INF, -INF, 1, 2], [3e38, -3e38, 0, 1], [1e-44, 0, 0, 2e-44], [NAN, NAN, NAN, 1]]
    x = torch.tensor(awkward).T
    network = TabularNetwork(in_features=6).to(dtype).fit_inputs(x).eval()
    assert all(buffer.dtype == dtype and buffer.isfinite().all() for buffer in network.buffers())
    queries = torch.tensor([NAN, INF, -INF, 3e38, 0.0])[:, None].expand(-1, 6)
    assert network(torch.cat([x, queries])).isfinite().all()


def test_rare_and_unseen_codes_are_unknown():
    column = [5.0] * 4 + [16_777_215.0] * 3 + [8.0] * 2 + [9.0, NAN]
    queries = [5.0, 16_777_215.0, NAN, 16_777_214.0, 8.0, 9.0, -1.0]
    marks = encoded(column, queries, categorical=[0], max_categories=2)
    assert marks.tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]] + [[0, 0, 0]] * 4
    assert encoded(column, queries, categorical=[0], max_categories=9).sum(axis=1).tolist() == [1, 1, 1, 0, 1, 0, 0]


def test_codes_survive_casts_and_long_averaging():
    network, codes = mixed_network(), torch.tensor(CODES)[:, None]
    expected = network.categories(codes)
    assert (expected.sum(dim=1) == 1).all()
    average = AveragedModel(network.categories, avg_fn=get_ema_avg_fn(0.999), use_buffers=True)
    for _ in range(2000):
        average.update_parameters(network.categories)
    assert torch.equal(average.module(codes), expected)
    assert torch.equal(network.bfloat16().categories(codes.bfloat16()).float(), expected)
    assert torch.equal(network.float().categories(codes), expected)


def test_codes_that_half_precision_merges_are_reported():
    network = TabularNetwork(in_features=1, categorical=[0]).bfloat16()
    with pytest.warns(PowerWarning, match="column 0"):
        network.fit_inputs([[1000.0], [1001.0]] * 2)


@pytest.mark.parametrize("code", [0.5, -1, 2**24, INF])
def test_a_bad_code_is_refused_and_changes_nothing(code):
    network, x = mixed_network(), 2 * mixed_table().remainder(50).round()
    before = copy.deepcopy(network.state_dict())
    x[3, 1] = code
    with pytest.raises(ValueError, match="column 1"):
        network.fit_inputs(x)
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_settings_and_state_rebuild_the_network():
    network, x = mixed_network(), mixed_table()
    rebuilt = TabularNetwork(**network.settings).eval()
    rebuilt.load_state_dict(network.state_dict())
    assert torch.equal(rebuilt(x), network(x))


def test_a_rows_score_is_fixed_in_eval_mode_and_noisy_in_training():
    network, x = mixed_network(), mixed_table()
    torch.testing.assert_close(torch.cat([network(row[None]) for row in x[:20]]), network(x)[:20])
    assert network(x[:0]).shape == (0, 1)
    assert not torch.equal(network.train()(x), network(x))


@pytest.mark.parametrize(("rows", "given", "rate"), [(50, None, 0.3), (1200, None, 0.03), (1200, 0.5, 0.5)])
def test_column_dropout_falls_with_the_rows_unless_given(rows, given, rate):
    network, seen = TabularNetwork(in_features=3, column_dropout=given).fit_inputs(torch.randn(rows, 3)), []
    network.layers.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    network(torch.ones(2000, 3))
    dropped = (seen[0].reshape(2000, -1, 3) == 0).all(dim=1)
    assert_rate_near(int(dropped.sum()), dropped.numel(), rate)


@pytest.mark.slow
def test_a_very_wide_table_stays_small():
    x = torch.randn(498, 43_827)
    network = TabularNetwork(in_features=x.shape[1]).fit_inputs(x)
    assert sum(parameter.numel() for parameter in network.parameters()) < 6e6
    assert network(x[:16]).isfinite().all()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_members_compile_export_and_run_in_onnx(tmp_path):
    model = Members([mixed_network(), mixed_network()], average=False).eval().requires_grad_(False)
    x = mixed_table(37)
    x[1, 0], x[2, 1], x[3, 2] = INF, 12_345_678, NAN
    program = torch.export.export(model, (mixed_table(5),), dynamic_shapes=({0: torch.export.Dim("rows")},))
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")

    torch.testing.assert_close(torch.compile(model, backend="eager", fullgraph=True)(x), model(x))
    torch.testing.assert_close(program.module()(x), model(x))
    np.testing.assert_allclose(session.run(None, {"x": x.numpy()})[0], model(x), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"in_features": 0}, ValueError),
        ({"categorical": [3]}, ValueError),
        ({"categorical": [1, 1]}, ValueError),
        ({"categorical": ["age"]}, TypeError),
        ({"hidden": 64}, TypeError),
        ({"dropout": 1}, ValueError),
        ({"column_dropout": -0.1}, ValueError),
        ({"noise": NAN}, ValueError),
    ],
)
def test_bad_arguments_are_refused(options, error):
    with pytest.raises(error, match=next(iter(options))):
        TabularNetwork(**{"in_features": 3, **options})


def test_a_table_of_another_shape_is_refused():
    network = mixed_network()
    for use in (network, network.fit_inputs):
        with pytest.raises(ValueError, match=r"\(N, 3\)"):
            use(torch.ones(5, 4))
    with pytest.raises(ValueError, match="at least one"):
        network.fit_inputs(torch.ones(0, 3))


def test_no_hidden_layer_gives_an_additive_model():
    assert [type(layer) for layer in TabularNetwork(in_features=3, hidden=[]).layers] == [nn.Linear]

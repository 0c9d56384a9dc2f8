"""Trees as tensors, against scikit-learn's own scores."""

import copy
import io
import pickle
import sys
from contextlib import contextmanager

import numpy as np
import onnxruntime
import pytest
import torch
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingClassifier, RandomForestRegressor
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from np_torch import CheckpointError, TabularBlend, models
from np_torch.models import growing
from np_torch.models.forest import Forest, Tree
from tests.trees import few_trees  # noqa: F401

CODES = np.array([0, 1, 2**24 - 2, 2**24 - 1, np.nan], dtype=np.float32)


def table(rows=500, seed=0):
    """A column whose missing cells tell, one with none, one of few values, and codes."""
    rng = np.random.default_rng(seed)
    x, kind = rng.normal(size=(rows, 4)).astype(np.float32), rng.integers(len(CODES), size=rows)
    y = (x[:, 0] + x[:, 1] + x[:, 2] + 2 * (kind % 2) > 1).astype(np.int64)
    x[rng.random(rows) < 0.4 * y, 0] = np.nan
    x[:, 2], x[:, 3] = x[:, 2].round(), CODES[kind]
    return x, y


X, Y = table()
NEW = torch.from_numpy(table(200, seed=1)[0])


def grown(x=X, y=Y, outputs=1, **options):
    torch.manual_seed(0)
    return TabularBlend(outputs, in_features=4, categorical=[3], **options).fit_inputs(x).fit_trees(x, y).eval()


def awkward_rows(trees):
    """New rows, and for every split some with a cell at it, just beside it, and missing."""
    parts = [NEW.numpy()]
    for tree in trees:
        for node in np.flatnonzero((tree.left >= 0) & np.isfinite(tree.threshold)):
            cut = np.float32(tree.threshold[node])
            for cell in (cut, np.nextafter(cut, np.float32(np.inf)), np.nextafter(cut, np.float32(-np.inf)), np.nan):
                parts.append(X[:20].copy())
                parts[-1][:, tree.column[node]] = cell
    return np.concatenate(parts)


def scored(trees, x, outputs=1):
    return Forest(outputs).set_trees(trees)(torch.from_numpy(x)).numpy()


def test_boosted_trees_score_as_the_library_does():
    model = HistGradientBoostingClassifier(max_iter=15).fit(X, Y | np.isnan(X[:, 3]))
    trees = growing.read_boosting(model)
    assert any(np.isinf(tree.threshold).any() for tree in trees), "a split of missing cells from all others"
    x = np.concatenate([awkward_rows(trees), np.float32([[np.inf] * 4, [-np.inf] * 4])])
    np.testing.assert_allclose(scored(trees, x)[:, 0], model.decision_function(x), atol=1e-5)


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_forest_scores_as_the_library_does(outputs):
    targets = np.stack([Y, 1 - Y, X[:, 1] > 0], axis=1)[:, :outputs].squeeze()
    model = ExtraTreesRegressor(4, random_state=0).fit(X, targets)
    x = awkward_rows(trees := growing.read_forest(model))
    np.testing.assert_allclose(scored(trees, x, outputs).squeeze() / 4, model.predict(x), atol=1e-6)


@contextmanager
def flushing_subnormals():
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush subnormals")
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def test_category_0_is_known_where_subnormals_are_flushed():
    blend = grown()
    expected = blend(NEW)
    with flushing_subnormals():
        torch.testing.assert_close(blend(NEW), expected)
        torch.testing.assert_close(grown()(NEW), expected)


@pytest.mark.parametrize("threshold", [-1e-45, -1e-39, -1e-50, -0.0, 0.0, 1e-45])
def test_stored_thresholds_beside_0_send_normal_cells_the_same_way_everywhere(threshold):
    tiny, nodes = float(np.finfo(np.float32).smallest_normal), np.zeros(3)
    tree = Tree(nodes, np.full(3, threshold), nodes, np.array([1, -1, -1]), np.array([2, -1, -1]), np.eye(3)[:, 2:])
    cells = [-1, -tiny, -0.0, 0, tiny, 1]
    loaded, released = Forest(1), Forest(1).set_trees([tree])
    loaded.load_state_dict(released.state_dict())
    released.thresholds = released.nodes[1].clone().view(torch.float32)  # as in a pickle of release 0.3
    expected = [cell > threshold for cell in cells]
    for forest in (loaded, pickle.loads(pickle.dumps(released))):
        assert forest(torch.tensor(cells)[:, None]).flatten().tolist() == expected
        with flushing_subnormals():
            assert forest(torch.tensor(cells)[:, None]).flatten().tolist() == expected


def test_a_code_gets_its_shrunken_mean_and_any_other_value_zero():
    x = np.concatenate([X, np.full((9, 4), 77, dtype=np.float32)])
    y = np.concatenate([Y, np.ones(9)])
    rows = [np.isnan(x[:, 3]) if np.isnan(code) else x[:, 3] == code for code in CODES]
    expected = [(y[own] - y.mean()).sum() / (own.sum() + 10) for own in rows]
    others = np.float32([77, 0.5, 2, -1, 2**24 - 3, 2**24, np.inf, -np.inf])
    cells = np.concatenate([CODES, others])[:, None].repeat(4, axis=1)
    found = scored(growing.category_trees(x, [3], y[:, None]), cells)[:, 0]
    np.testing.assert_allclose(found, expected + [0] * len(others), atol=1e-7)


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_blend_scores_its_training_rows_as_the_librarys_models_do(outputs, monkeypatch):
    """Through categories, the choice of columns, and the ranks on which the trees grow."""
    fits = []
    for kind in (HistGradientBoostingClassifier, ExtraTreesRegressor, RandomForestRegressor):

        def fit(self, x, y, fit=kind.fit):
            fits.append((self, x))
            return fit(self, x, y)

        monkeypatch.setattr(kind, "fit", fit)
    monkeypatch.setattr(growing, "MOST_BOOSTED_COLUMNS", 3)
    monkeypatch.setattr(growing, "LEAST_PROBABILITY", 0)
    x = X * np.float32([1e-20, 1e20, 1, 1])
    x[0, 1], x[1, 1] = np.inf, -np.inf
    blend = grown(x, Y if outputs == 1 else Y + (X[:, 1] > 0), outputs)
    (extra, ranks), (forest, _), *boosted = fits
    cells = blend._tree_inputs(torch.from_numpy(x))
    expected = (extra.predict(ranks) + forest.predict(ranks)) / 2
    np.testing.assert_allclose(blend.bagged(cells).squeeze(), expected, atol=1e-6)
    logits = np.stack([model.decision_function(ranks) for model, ranks in boosted], axis=1)
    np.testing.assert_allclose(blend.boosted(cells), logits, atol=1e-5)


def test_the_score_is_a_weighted_mean_and_training_sees_the_network_alone():
    blend = grown(shares=[1, 2, 5], noise=0, column_dropout=0)
    cells = blend._tree_inputs(NEW)
    expected = (blend.network(NEW) + 2 * blend.boosted(cells) + 5 * blend.bagged(cells).logit()) / 8
    torch.testing.assert_close(blend(NEW), expected)
    torch.testing.assert_close(torch.cat([blend(row[None]) for row in NEW[:20]]), expected[:20])
    assert blend(NEW[:0]).shape == (0, 1)
    assert torch.equal(blend.train()(NEW), blend.network(NEW))


def test_two_logits_give_the_trees_score_as_their_difference():
    one, two = (grown(outputs=outputs, shares=[0, 1, 0])(NEW) for outputs in (1, 2))
    assert np.corrcoef(one[:, 0].detach(), (two[:, 1] - two[:, 0]).detach())[0, 1] > 0.8
    torch.testing.assert_close(two.exp().sum(dim=1), torch.ones(len(NEW)), atol=1e-3, rtol=0)


def test_casts_averages_and_files_move_no_split():
    blend = grown(shares=[0, 1, 1])
    average = AveragedModel(blend, multi_avg_fn=get_ema_multi_avg_fn(0.999), use_buffers=True)
    for _ in range(20):
        average.update_parameters(blend)
    torch.save(
        {key: value.half() if value.is_floating_point() else value for key, value in blend.state_dict().items()},
        file := io.BytesIO(),
    )
    loaded = TabularBlend(**blend.settings).eval()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    casts = [copy.deepcopy(blend).to(dtype) for dtype in (torch.bfloat16, torch.float16, torch.float64)]
    for other in [average, loaded, *casts]:
        torch.testing.assert_close(other(NEW).float(), blend(NEW), atol=1e-6, rtol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(blend(NEW), loaded(NEW))
    assert copy.deepcopy(blend).to("meta")(NEW.to("meta")).shape == (len(NEW), 1)


def test_damaged_or_lost_trees_are_refused():
    blend = TabularBlend(in_features=4)
    early = AveragedModel(blend)
    early.update_parameters(blend.fit_trees(X, Y))
    with pytest.raises(CheckpointError, match="before the trees grew"):
        TabularBlend(in_features=4).load_state_dict(early.module.state_dict())
    with pytest.raises(CheckpointError, match="must be int32"):
        TabularBlend(in_features=4).load_state_dict({key: value / 1 for key, value in blend.state_dict().items()})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_it_exports_for_any_batch_size(tmp_path, monkeypatch):
    for settings in (growing.BOOSTING, growing.BAGGING):
        monkeypatch.setitem(settings, "max_depth", 2)  # every level takes time to export
    blend = grown(y=Y + (X[:, 1] > 0), outputs=3).requires_grad_(False)
    program = torch.export.export(blend, (NEW[:8],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.onnx.export(program, (), tmp_path / "blend.onnx", dynamo=True)
    session = onnxruntime.InferenceSession(tmp_path / "blend.onnx")
    for rows in (NEW, NEW[:1]):
        torch.testing.assert_close(program.module()(rows), blend(rows))
        np.testing.assert_allclose(session.run(None, {"x": rows.numpy()})[0], blend(rows), atol=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "outputs"),
    [
        (X, 0 * Y, 1),
        (X, 2 * Y, 4),
        (X[:1], Y[:1], 1),
        (X * np.float32([np.nan, 0, 1, np.nan]), Y, 1),
        (X, np.stack([Y, np.full(len(Y), np.nan)], axis=1), 2),
    ],
    ids=["one class", "absent classes", "one row", "empty columns", "an unknown label"],
)
def test_degenerate_tables_give_finite_scores(x, y, outputs):
    assert grown(x, y, outputs)(NEW).isfinite().all()


def test_the_size_has_a_limit(monkeypatch):
    monkeypatch.setattr(growing, "BAGGED_BYTES", 10_000)
    for outputs in (1, 5):
        noise = np.arange(len(Y)) % max(outputs, 2)
        assert 5_000 < grown(y=noise, outputs=outputs).bagged.nodes.nbytes <= 10_000


def test_bad_input_is_named():
    for options, message in [
        ({"y": Y[1:]}, "labels of shape"),
        ({"y": 2 * Y}, "from 0 to 1; got 2"),
        ({"shares": [1, 1]}, "three weights"),
        ({"shares": [1, -1, 1]}, "entry of shares"),
    ]:
        with pytest.raises(ValueError, match=message):
            grown(**options)


def test_only_growing_needs_scikit_learn(monkeypatch):
    blend = grown()
    monkeypatch.delattr(models, "growing")
    monkeypatch.setitem(sys.modules, growing.__name__, None)
    with pytest.raises(ImportError, match="needs scikit-learn"):
        grown()
    loaded = TabularBlend(**blend.settings).eval()
    loaded.load_state_dict(blend.state_dict())
    assert torch.equal(loaded(NEW), blend(NEW))

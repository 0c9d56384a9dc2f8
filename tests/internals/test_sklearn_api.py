"""scikit-learn's private API still does what np_torch needs."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

from np_torch.internals import sklearn_api
from tests.internals.marking import relies_on


@relies_on("HistGradientBoostingClassifier._predictors", "HistGradientBoostingClassifier._baseline_prediction")
def test_boosted_trees_add_up_to_the_decision_function():
    x = np.arange(100.0)[:, None]
    model = HistGradientBoostingClassifier(max_iter=2, max_depth=1).fit(x, x[:, 0] > 70)
    scores = sklearn_api.boosting_baseline(model)
    for nodes in sklearn_api.boosted_trees(model):
        root = nodes[0]
        assert nodes["is_leaf"].tolist() == [0, 1, 1]
        assert root["missing_go_to_left"] in (0, 1)
        goes_left = x[:, root["feature_idx"]] <= root["num_threshold"]
        scores = scores + nodes["value"][np.where(goes_left, root["left"], root["right"])]
    assert np.allclose(scores, model.decision_function(x))


@relies_on("sklearn.utils._safe_indexing")
def test_rows_can_be_taken_from_any_container():
    from sklearn.utils import _safe_indexing

    assert _safe_indexing(["a", "b", "c"], np.array([2, 0])) == ["c", "a"]

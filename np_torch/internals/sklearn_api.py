"""Every use of scikit-learn's private API. Importing this file does not import scikit-learn, which is optional."""

from typing import Any

from numpy.typing import NDArray


def boosted_trees(model: Any) -> list[NDArray[Any]]:
    """Return the nodes of each tree of a binary `HistGradientBoostingClassifier`, as structured arrays."""
    return [predictor.nodes for (predictor,) in model._predictors]


def boosting_baseline(model: Any) -> Any:
    """Return the score, of shape `(1, 1)`, that the trees of such a model add their values to."""
    return model._baseline_prediction

"""Fit a copy of an estimator on the training rows alone (line 14 of Algorithm 1), and read its scores."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import PredefinedSplit
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from np_torch.statistics.split import Rows


def fit_copy(estimator: Any, X: Any, y: Any, params: Mapping[str, Any], rows: Rows) -> Any:
    """Return a new estimator that has learned from these `rows` alone."""
    copy = _unfitted_copy(estimator)
    for name, value in copy.get_params().items():
        if name.rpartition("__")[2] == "cv" and (folds := _cut_folds(value, rows, len(y))) is not value:
            copy.set_params(**{name: folds})
    return copy.fit(select_rows(X, rows), y[rows], **cut_params(params, rows, len(y)))


def cut_params(params: Mapping[str, Any], rows: Rows, count: int) -> dict[str, Any]:
    """Keep these `rows` of whatever has an entry for each of all `count` rows, also within an `eval_set`."""
    return {name: _cut(value, rows, count) for name, value in params.items()}


def is_array(value: Any) -> bool:
    """Return whether `value` is an array, a frame or a sparse matrix, unlike CatBoost's Pool, which has no index."""
    return bool(getattr(value, "shape", ())) and (hasattr(value, "__array__") or hasattr(value, "tocsr"))


def _unfitted_copy(estimator: Any) -> Any:
    try:
        return clone(estimator)
    except RuntimeError:  # CatBoost copies a list such as cat_features, which clone takes for a fault
        try:
            check_is_fitted(estimator)
        except NotFittedError:
            return deepcopy(estimator)
        raise


def _cut(value: Any, rows: Rows, count: int) -> Any:
    if is_array(value):
        return select_rows(value, rows) if value.shape[0] == count else value
    if isinstance(value, list | tuple | range) and len(value) == count:
        return select_rows(value, rows)
    if type(value) in (list, tuple):
        return type(value)(_cut(part, rows, count) for part in value)
    return value


def _cut_folds(cv: Any, rows: Rows, count: int) -> Any:
    """Renumber folds that were given by the positions of their rows."""
    if isinstance(cv, PredefinedSplit) and len(cv.test_fold) == count:
        return PredefinedSplit(cv.test_fold[rows])
    if isinstance(cv, list | tuple):
        return [
            tuple(np.flatnonzero(np.isin(rows, np.arange(count)[np.asarray(part)])) for part in fold) for fold in cv
        ]
    return cv


def raw_scores(estimator: Any, X: Any) -> NDArray[Any]:
    """Return `(N,)` scores in the estimator's own dtype. Prefer `decision_function`, since probabilities saturate."""
    if hasattr(estimator, "decision_function"):
        return np.asarray(estimator.decision_function(X)).reshape(-1)
    if hasattr(estimator, "predict_proba"):
        return np.asarray(estimator.predict_proba(X))[:, 1]
    raise TypeError(
        f"The estimator must give scores, by decision_function or predict_proba; {estimator!r} has neither."
    )


def learn_sign(estimator: Any, X: Any, labels: Rows, training_rows: Rows) -> float:
    """Return -1 for an outlier detector whose scores fall towards label 1, else 1.

    A detector never reads the labels, so this is the last step of its training, and takes training rows alone.
    """
    labels = labels[training_rows]
    if is_classifier(estimator) or labels.min() == labels.max():
        return 1.0
    scores = np.nan_to_num(raw_scores(estimator, select_rows(X, training_rows)))
    return 1.0 if roc_auc_score(labels, scores) >= 0.5 else -1.0


def select_rows(X: Any, rows: Rows) -> Any:
    """Return some rows of a list, an array, a frame or a sparse matrix."""
    return _safe_indexing(X, rows)  # public and documented, despite its name

"""An estimator's scores, their direction, and how finely they are rounded."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.metrics import roc_auc_score
from sklearn.utils import _safe_indexing

from np_torch.statistics.split import Rows
from np_torch.statistics.threshold import fine_margin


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
    scores = np.nan_to_num(raw_scores(estimator, _safe_indexing(X, training_rows)))
    return 1.0 if roc_auc_score(labels, scores) >= 0.5 else -1.0


def tie_margin(scores: NDArray[Any], X: Any) -> float:
    """Return a margin for tied scores. Rows in float32 are computed on in float32, whatever dtype comes out."""
    dtypes = [scores.dtype, *np.ravel(getattr(X, "dtypes", getattr(X, "dtype", [])))]
    is_single = any(str(dtype).lower() in ("float16", "float32") for dtype in dtypes)
    return fine_margin(scores.astype(np.float32 if is_single else np.float64))

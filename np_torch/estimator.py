"""Any scikit-learn classifier under the Neyman-Pearson umbrella."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.utils import _safe_indexing, check_random_state, get_tags, indexable
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from np_torch.errors import UnsafeSetupError
from np_torch.modules.head import NPHead
from np_torch.scoring.identity.copies import MOST_ROWS, describe_copies
from np_torch.statistics.selection import deciding_gap
from np_torch.statistics.split import Rows, holdout_splits
from np_torch.statistics.ties import fine_margin


class NPEstimator(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """Fits copies of `estimator` on some rows, and calibrates a threshold on the protected rows that they never saw.

    Put all that learns from the data within `estimator`: scaling, feature selection, oversampling, a search.

    Args:
        estimator: A classifier of two classes with `decision_function` or `predict_proba`, a pipeline, or a search.
        alpha: The bound on the protected class's error.
        delta: The chance of exceeding that bound.
        protected_class: The label whose error is bounded, as it stands in `y`.
        holdout: "auto", a fraction of the protected rows, or a count.
        folds: Cross-fit on this many folds instead. That has more power, and no proof. Use an odd number.
        random_state: Chooses the held-out rows or the folds.

    >>> from sklearn.linear_model import LogisticRegression
    >>> x, y = np.arange(300.0)[:, None], ["ill"] * 150 + ["well"] * 150
    >>> model = NPEstimator(LogisticRegression(), protected_class="ill", random_state=0).fit(x, y)
    >>> model.certificate_.n, model.predict([[20], [280]]).tolist()
    (59, ['ill', 'well'])
    """

    def __init__(
        self,
        estimator: Any,
        *,
        alpha: float = 0.05,
        delta: float = 0.05,
        protected_class: Any = 0,
        holdout: int | float | str = "auto",
        folds: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator, self.alpha, self.delta, self.protected_class = estimator, alpha, delta, protected_class
        self.holdout, self.folds, self.random_state = holdout, folds, random_state

    def fit(self, X: Any, y: Any, groups: Any = None, **fit_params: Any) -> "NPEstimator":
        """With `groups`, whole groups are held out. `fit_params` go to the estimator, cut to its rows."""
        if get_tags(self.estimator).input_tags.pairwise:
            raise UnsafeSetupError("A precomputed kernel has columns for the held-out rows. Pass the features instead.")
        classes, y, protected = self._read_labels(y)
        X, y, groups = indexable(X, y, groups)
        labels = np.searchsorted(classes, y)
        seed = self.random_state
        seed = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)
        choice = {"holdout": self.holdout, "folds": self.folds, "seed": seed, "groups": groups}
        splits = holdout_splits(labels, self.alpha, self.delta, protected_class=protected, **choice)
        if "Group" in type(getattr(self.estimator, "cv", None)).__name__:
            fit_params["groups"] = groups  # a search within needs them too

        estimators, parts = [], []
        for split in splits:
            own = {name: _rows_of(value, split.train, len(y)) for name, value in fit_params.items()}
            estimators.append(clone(self.estimator).fit(_safe_indexing(X, split.train), y[split.train], **own))
            parts.append(_scores(estimators[-1], _safe_indexing(X, split.holdout)))
        scores = np.concatenate(parts)
        head = NPHead(self.alpha, self.delta, protected_class=protected, members=len(splits))
        head.calibrate(scores, margin=fine_margin(scores), out_of_fold=self.folds is not None)
        self.holdout_indices_, self.holdout_scores_ = np.concatenate([split.holdout for split in splits]), scores
        copies = () if groups is not None else _find_copies(_safe_indexing(X, self.holdout_indices_[:MOST_ROWS]))
        head.amend(*copies, grouped=groups is not None)
        self.classes_, self.estimators_, self.head_, self.certificate_ = classes, estimators, head, head.certificate
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimators[0], name):
                setattr(self, name, getattr(estimators[0], name))
            elif hasattr(self, name):
                delattr(self, name)
        return self

    def scores(self, X: Any) -> NDArray[np.float64]:
        """Return the `(N, members)` scores that `head_` takes. A higher one means `classes_[1]`."""
        check_is_fitted(self, "head_")
        return np.stack([_scores(estimator, X) for estimator in self.estimators_], axis=1)

    def decision_function(self, X: Any) -> NDArray[np.float64]:
        """Return how far the deciding member's score lies above the cutoff: positive means `classes_[1]`."""
        scores, certificate = self.scores(X), self.certificate_
        gap = deciding_gap(scores, certificate.cutoffs, certificate.protected_class)
        # A score on the cutoff stays in the protected class.
        return np.where(gap == 0, np.finfo(float).tiny * certificate.protected_class, gap)

    def predict(self, X: Any) -> NDArray[Any]:
        scores = self.scores(X)
        return np.asarray(self.classes_[self.head_(scores).numpy()])

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator).input_tags
        tags.input_tags.sparse, tags.input_tags.allow_nan = inner.sparse, inner.allow_nan
        tags.classifier_tags.multi_class, tags.classifier_tags.poor_score = False, True  # accuracy is not its aim
        return tags

    def _read_labels(self, y: Any) -> tuple[NDArray[Any], NDArray[Any], int]:
        if y is None:
            raise ValueError("NPEstimator requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        classes = np.unique(y)
        if len(classes) != 2:
            raise ValueError(f"Only binary classification is supported. The labels have {len(classes)} class(es).")
        if self.protected_class not in classes.tolist():
            raise ValueError(
                f"protected_class must be one of the labels, {classes.tolist()}; got {self.protected_class!r}."
            )
        return classes, y, classes.tolist().index(self.protected_class)


def _scores(estimator: Any, X: Any) -> NDArray[np.float64]:
    """Prefer `decision_function`, since probabilities saturate."""
    if hasattr(estimator, "decision_function"):
        return np.asarray(estimator.decision_function(X), dtype=np.float64).reshape(-1)
    if hasattr(estimator, "predict_proba"):
        return np.asarray(estimator.predict_proba(X), dtype=np.float64)[:, 1]
    raise TypeError(
        f"The estimator must give scores, by decision_function or predict_proba; {estimator!r} has neither."
    )


def _rows_of(value: Any, rows: Rows, count: int) -> Any:
    has_rows = not isinstance(value, str | dict) and np.shape(value)[:1] == (count,)
    return _safe_indexing(value, rows) if has_rows else value


def _find_copies(X: Any) -> tuple[str, ...]:
    if hasattr(X, "tocsr"):
        keys = [repr((row.indices.tobytes(), row.data.tobytes())) for row in X.tocsr()]
    else:
        keys = [repr(row) for row in (X if isinstance(X, list) else np.asarray(X).tolist())]
    problem = describe_copies(keys, "held-out rows", "Oversample within the estimator, or pass groups to fit.")
    return (problem,) if problem else ()

"""The scikit-learn classifier that holds out rows, and calibrates another on them."""

from copy import deepcopy
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, is_outlier_detector
from sklearn.utils import _safe_indexing, check_random_state, get_tags, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from np_torch.errors import UnsafeSetupError
from np_torch.estimator import doubts
from np_torch.estimator.scores import learn_sign, raw_scores, tie_margin
from np_torch.estimator.training import cut_params, fit_copy
from np_torch.heads.binary import NPHead
from np_torch.statistics.split import Rows, group_codes, holdout_splits
from np_torch.statistics.threshold import deciding_gap


class NPEstimator(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """Fits copies of `estimator` on some rows, and calibrates a threshold on the protected rows that they never saw.

    Put all that learns from the data within `estimator`: scaling, feature selection, oversampling, a search.

    Args:
        estimator: A classifier of two classes with `decision_function` or `predict_proba`, a pipeline, or a search.
            Or an outlier detector, whose scores are turned round if they run the other way on the training rows.
        alpha: The bound on the protected class's error.
        delta: The chance of exceeding that bound.
        protected_class: The label whose error is bounded, as it stands in `y`.
        holdout: "auto", a fraction of the protected rows, or a count.
        folds: Cross-fit on this many folds instead. That has more power, and no proof. Use an odd number.
        random_state: Chooses the held-out rows or the folds.

    Examples:
        >>> import numpy as np
        >>> from sklearn.linear_model import LogisticRegression
        >>> from np_torch import NPEstimator
        >>> x, y = np.arange(300.0)[:, None], ["ill"] * 150 + ["well"] * 150
        >>> model = NPEstimator(LogisticRegression(), protected_class="ill", random_state=0).fit(x, y)
        >>> model.certificate_.n, model.predict([[20], [280]]).tolist()
        (59, ['ill', 'well'])
    """

    # Groups that a cross-validation kept from us in silence would void the guarantee.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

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
        """Hold out protected rows, fit a copy of the estimator on the others, and set the threshold.

        Args:
            X: `N` rows, in any form that the estimator takes.
            y: Their `(N,)` labels, of two classes.
            groups: `(N,)` groups, such as patients. Whole groups are then held out.
            fit_params: For the estimator's `fit`. What has an entry for each row is cut to the training rows.
        """
        if get_tags(self.estimator).input_tags.pairwise:
            raise UnsafeSetupError("A precomputed kernel has columns for the held-out rows. Pass the features instead.")
        y = _read_labels(y)
        classes = np.unique(y)
        protected = self._find_protected(classes)
        X, y, groups = indexable(X, y, groups)
        labels = np.searchsorted(classes, y)
        choice = {"holdout": self.holdout, "folds": self.folds, "seed": self._seed(), "groups": groups}
        splits = holdout_splits(labels, self.alpha, self.delta, protected_class=protected, **choice)
        params = self._inner_params(groups, fit_params)

        estimators, signs, parts, problems = [], [], [], doubts.frozen_parts(self.estimator)
        for split in splits:
            estimators.append(estimator := fit_copy(self.estimator, X, y, params, split.train))
            signs.append(learn_sign(estimator, X, labels, split.train))
            parts.append(signs[-1] * raw_scores(estimator, _safe_indexing(X, split.holdout)))
        held_out = np.concatenate([split.holdout for split in splits])
        problems += doubts.held_out_rows_in(cut_params(params, splits[0].train, len(y)), X, splits[0].holdout)
        if groups is None:
            problems += doubts.copies(X, held_out, "Oversample within the estimator, or pass groups to fit.")
        self._certify(estimators, signs, classes, X, held_out, np.concatenate(parts))
        self.certificate_ = self.head_.amend(*problems, grouped=groups is not None).certificate
        return self

    def calibrate(self, X: Any, y: Any, groups: Any = None) -> "NPEstimator":
        """Certify an estimator that is already fitted, in place of `fit`. All protected rows set the threshold.

        A copy is kept, so fitting the estimator again does not change this model.

        Args:
            X: `N` rows that had no part in fitting, stopping or choosing the estimator. That cannot be checked.
            y: Their `(N,)` labels; the protected class alone will do. For an outlier detector, -1 for outliers and 1
                for the others, as it predicts them.
            groups: `(N,)` groups, such as patients. One random protected row of each then counts.

        Examples:
            >>> from sklearn.linear_model import LogisticRegression
            >>> fitted = LogisticRegression().fit([[0.0], [100.0]], ["ill", "well"])
            >>> model = NPEstimator(fitted, protected_class="ill").calibrate(np.arange(60.0)[:, None], ["ill"] * 60)
            >>> model.certificate_.n, model.predict([[55], [65]]).tolist()
            (60, ['ill', 'well'])
        """
        if self.folds is not None or self.holdout != "auto":
            raise ValueError("calibrate uses all protected rows, and trains nothing. Leave out folds and holdout.")
        advice = "Fit it first. After NPEstimator.fit, the fitted copy is estimators_[0]: wrap that."
        check_is_fitted(self.estimator, msg=f"calibrate needs a fitted estimator, and this %(name)s is not. {advice}")
        X, y, groups = indexable(X, _read_labels(y), groups)
        own = [-1, 1] if is_outlier_detector(self.estimator) else getattr(self.estimator, "classes_", np.unique(y))
        classes = np.asarray(own)
        if not set(y.tolist()) <= set(classes.tolist()):
            raise ValueError(
                f"The labels must be the estimator's own, {classes.tolist()}; got {np.unique(y).tolist()}."
            )
        rows = np.flatnonzero(y == classes[self._find_protected(classes)])
        if groups is not None:
            rows = np.random.default_rng(self._seed()).permutation(rows)
            rows = np.sort(rows[np.unique(group_codes(groups, len(y))[rows], return_index=True)[1]])
        estimator = deepcopy(self.estimator)
        scores = raw_scores(estimator, _safe_indexing(X, rows)) if len(rows) else np.empty(0)
        self._certify([estimator], [1.0], classes, X, rows, scores)
        problems = doubts.copies(X, rows, "Give each case once, or pass groups.") if groups is None else []
        self.certificate_ = self.head_.amend(*problems, grouped=groups is not None).certificate
        return self

    def scores(self, X: Any) -> NDArray[np.float64]:
        """Return the `(N, members)` scores that `head_` takes. A higher one means `classes_[1]`.

        Args:
            X: `N` rows, in any form that the estimator takes.
        """
        check_is_fitted(self, "head_")
        scores = np.stack([raw_scores(estimator, X) for estimator in self.estimators_], axis=1)
        return np.asarray(scores * getattr(self, "signs_", 1.0), dtype=np.float64)  # a pickle of 0.2 has no signs

    def decision_function(self, X: Any) -> NDArray[np.float64]:
        """Return how far each row's deciding score lies above the cutoff, `(N,)`. Positive means `classes_[1]`.

        Args:
            X: `N` rows, in any form that the estimator takes.
        """
        scores, certificate = self.scores(X), self.certificate_
        gap = deciding_gap(scores, certificate.cutoffs, certificate.protected_class)
        # A score on the cutoff stays in the protected class.
        return np.where(gap == 0, np.finfo(float).tiny * certificate.protected_class, gap)

    def predict(self, X: Any) -> NDArray[Any]:
        """Return `(N,)` labels, as they stood in `y`.

        Args:
            X: `N` rows, in any form that the estimator takes.
        """
        scores = self.scores(X)
        return np.asarray(self.classes_[self.head_(scores).numpy()])

    def get_metadata_routing(self) -> Any:
        """Take `groups`, and pass on to the estimator's `fit` what it requests."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self.estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator).input_tags
        tags.input_tags.sparse, tags.input_tags.allow_nan = inner.sparse, inner.allow_nan
        tags.classifier_tags.multi_class, tags.classifier_tags.poor_score = False, True  # accuracy is not its aim
        return tags

    def _certify(
        self, estimators: list[Any], signs: list[float], classes: NDArray[Any], X: Any, rows: Rows, scores: NDArray[Any]
    ) -> None:
        """Set the threshold from the `scores` of these `rows` of `X`. An error leaves the model as it was."""
        margin, scores = tie_margin(scores, X), scores.astype(np.float64)
        head = NPHead(self.alpha, self.delta, protected_class=self._find_protected(classes), members=len(estimators))
        self.head_ = head.calibrate(scores, margin=margin, out_of_fold=self.folds is not None)
        self.classes_, self.estimators_, self.signs_ = classes, estimators, signs
        self.holdout_indices_, self.holdout_scores_ = rows, scores
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimators[0], name):
                setattr(self, name, getattr(estimators[0], name))
            elif hasattr(self, name):
                delattr(self, name)

    def _inner_params(self, groups: Any, fit_params: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments of the estimator's `fit`. A search within may need the groups too."""
        grouping = {} if groups is None else {"groups": groups}
        if get_config()["enable_metadata_routing"]:
            given = fit_params | grouping
            return dict(process_routing(self, "fit", **given).estimator.fit) if given else {}
        return fit_params | grouping if "Group" in type(getattr(self.estimator, "cv", None)).__name__ else fit_params

    def _seed(self) -> int:
        seed = self.random_state
        return int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31))

    def _find_protected(self, classes: NDArray[Any]) -> int:
        names: list[Any] = classes.tolist()
        if len(names) != 2:
            raise ValueError(f"Only binary classification is supported. The labels have {len(names)} class(es).")
        if self.protected_class not in names:
            raise ValueError(f"protected_class must be one of the labels, {names}; got {self.protected_class!r}.")
        return names.index(self.protected_class)


def _read_labels(y: Any) -> NDArray[Any]:
    if y is None:
        raise ValueError("NPEstimator requires y to be passed, but the target y is None.")
    labels: NDArray[Any] = column_or_1d(y, warn=True)
    check_classification_targets(labels)
    return labels

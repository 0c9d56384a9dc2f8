"""The base methods under the paper's half split. Class 0 is protected, and a higher score means class 1."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import AdaBoostClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from examples.paper.network import HeldOutScorer, fit_network
from np_torch import NPCallback, NPHead, NPROCBand, PowerWarning, holdout_splits, np_roc

HALF = 0.5

NAMES = {
    "logistic": "Logistic regression",
    "lda": "LDA",
    "bayes": "Naive Bayes",
    "svm": "SVM",
    "forest": "Random forest",
    "large_forest": "Random forest",
    "untied_forest": "Forest, ties broken",
    "adaboost": "AdaBoost",
    "lasso": "Penalised LR",
    "network": "Network",
}


def make_lasso(seed: int) -> BaseEstimator:
    lasso = LogisticRegressionCV(
        Cs=np.logspace(-2, 1, 7),
        l1_ratios=[1],
        solver="liblinear",
        intercept_scaling=10,  # liblinear penalises the intercept too; this weakens that
        scoring="neg_log_loss",
        tol=1e-3,
        random_state=seed,
        use_legacy_attributes=False,
    )
    return make_pipeline(StandardScaler(), lasso)


ESTIMATORS: dict[str, Callable[[int], BaseEstimator]] = {
    "logistic": lambda seed: LogisticRegression(C=np.inf, solver="newton-cholesky"),
    "lda": lambda seed: LinearDiscriminantAnalysis(),
    "bayes": lambda seed: GaussianNB(),
    "svm": lambda seed: make_pipeline(StandardScaler(), SVC(gamma="auto")),
    "forest": lambda seed: RandomForestClassifier(random_state=seed),
    "large_forest": lambda seed: RandomForestClassifier(500, random_state=seed),  # as many trees as R grows
    "adaboost": lambda seed: AdaBoostClassifier(random_state=seed),
    "lasso": make_lasso,
}


@dataclass(frozen=True)
class Members:
    """One fitted scorer for each split."""

    score: HeldOutScorer
    """Gives `(N, members)` scores."""
    holdout_scores: np.ndarray
    """Each member's scores of its own held-out rows, `(n, members)`."""
    alpha: float
    delta: float

    def head(self, members: int) -> NPHead:
        """Return the vote of the first `members` members."""
        with warnings.catch_warnings():
            # The votes of trees always tie, and the tables show what that costs.
            warnings.filterwarnings("ignore", ".*tied", PowerWarning)
            return NPHead(self.alpha, self.delta, members=members).calibrate(self.holdout_scores[:, :members])


def fit_members(
    method: str, x: np.ndarray, y: np.ndarray, *, alpha: float, delta: float, members: int, seed: int
) -> Members:
    """Run the paper's Algorithm 1 up to its thresholds."""
    if method == "network":
        callback = NPCallback(alpha, delta, holdout=HALF, seed=seed, verbose=False)
        score = fit_network(x, y, callback, members, seed)
        return Members(score, np.take_along_axis(score(x), callback.holdout_indices.numpy().T, axis=0), alpha, delta)
    splits = holdout_splits(y, alpha, delta, holdout=HALF, members=members, seed=seed)
    scorers = [fit_scorer(method, x[split.train], y[split.train], seed + i) for i, split in enumerate(splits)]
    held = np.column_stack([scorer(x[split.holdout]) for scorer, split in zip(scorers, splits, strict=True)])
    return Members(lambda rows: np.column_stack([scorer(rows) for scorer in scorers]), held, alpha, delta)


def fit_band(method: str, x: np.ndarray, y: np.ndarray, *, delta: float, splits: int, seed: int) -> NPROCBand:
    """Average the bands of several splits, each of which holds out half of both classes."""
    alpha = 0.5  # a band covers every α; this one only has to be within reach of the held-out rows
    bands = []
    for split_seed in range(seed * splits, (seed + 1) * splits):
        halves = {"holdout": HALF, "band_holdout": HALF, "seed": split_seed}
        if method == "network":
            callback = NPCallback(alpha, delta, verbose=False, **halves)
            fit_network(x, y, callback, 1, split_seed)
            bands.append(callback.band)
        else:
            (split,) = holdout_splits(y, alpha, delta, **halves)
            held = np.concatenate([split.holdout, split.band])
            score = fit_scorer(method, x[split.train], y[split.train], split_seed)
            bands.append(np_roc(score(x[held]), y[held], delta=delta))
    return NPROCBand.average(bands)


def fit_scorer(method: str, x: np.ndarray, y: np.ndarray, seed: int) -> HeldOutScorer:
    """Fit on all the given rows. The scorer gives `(N,)` scores, and the method's own rule is `score > 0`."""
    if method == "network":
        # An NPClassifier always sets a threshold. Nothing reads this one, and it costs a single row.
        score = fit_network(x, y, NPCallback(0.9, 0.9, holdout=1, seed=seed, verbose=False), 1, seed)
        return lambda rows: score(rows)[:, 0]
    if method == "untied_forest":  # noise far below one tree's vote orders tied rows at random
        votes, rng = fit_scorer("large_forest", x, y, seed), np.random.default_rng(seed)
        return lambda rows: votes(rows) + 1e-6 * rng.random(len(rows))
    estimator = ESTIMATORS[method](seed).fit(x, y)
    if isinstance(estimator, GaussianNB):  # log odds, since its probabilities round to exactly 0 and 1
        return lambda rows: estimator.predict_joint_log_proba(rows) @ [-1, 1]
    if isinstance(estimator, RandomForestClassifier):
        return lambda rows: estimator.predict_proba(rows)[:, 1] - 0.5
    return estimator.decision_function

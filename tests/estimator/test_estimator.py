import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from np_torch import GuaranteeWarning, NPEstimator, TooFewRowsError, UnsafeSetupError, holdout_splits
from tests.training.kit import make_data, reference_threshold

X, Y = (part.numpy() for part in make_data(600))
NEW = make_data(2000, seed=1)[0].numpy()
NAMES = np.array(["well", "ill"])

CANNOT_APPLY = {
    "check_classifiers_classes": "it renames the labels, and protected_class must be one of them",
    "check_classifiers_one_label_sample_weights": "the bound holds for the protected class whatever its weight",
}
if sklearn.__version__.startswith(("1.6.", "1.7.")):
    for name in ("check_dtype_object", "check_estimator_sparse_array", "check_estimator_sparse_matrix"):
        CANNOT_APPLY[name] = "its labels are 2 and 3, and protected_class must be one of them"
    CANNOT_APPLY["check_methods_subset_invariance"] = "a held-out row lies on the threshold, and may be rounded over it"


# The checks' data sets are tiny, so α and δ are such that one held-out row suffices.
@parametrize_with_checks(
    [
        NPEstimator(LogisticRegression(), alpha=0.6, delta=0.6, protected_class=1, folds=folds, random_state=0)
        for folds in (None, 3)
    ],
    expected_failed_checks=lambda estimator: CANNOT_APPLY,
)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("protected", ["ill", "well"])
def test_one_split_with_text_labels(protected):
    y = NAMES[Y]
    model = pickle.loads(
        pickle.dumps(NPEstimator(LogisticRegression(), protected_class=protected, random_state=3).fit(X, y))
    )
    label = int(protected == "well")  # sorted, "ill" comes first
    (split,) = holdout_splits(y == "well", protected_class=label, seed=3)
    inner = LogisticRegression().fit(X[split.train], y[split.train])
    threshold = reference_threshold(torch.from_numpy(inner.decision_function(X[split.holdout])), protected_class=label)
    scores = inner.decision_function(NEW)
    assert (model.certificate_.threshold, model.certificate_.proved) == (threshold, True)
    assert np.array_equal(model.predict(NEW) != protected, scores < threshold if label else scores > threshold)
    assert model.predict(X[split.holdout]).tolist().count(protected) == model.certificate_.rank
    assert np.array_equal(model.decision_function(X) > 0, model.predict(X) == "well")


@pytest.mark.parametrize("protected", [0, 1])
@pytest.mark.parametrize("folds", [3, 4])
@pytest.mark.filterwarnings("ignore::np_torch.PowerWarning", "ignore:With four folds")
def test_folds_of_a_forest(protected, folds):
    forest = RandomForestClassifier(10, random_state=0)
    model = NPEstimator(forest, protected_class=protected, folds=folds, random_state=0).fit(X, Y)
    splits = holdout_splits(Y, protected_class=protected, folds=folds)
    members = [RandomForestClassifier(10, random_state=0).fit(X[each.train], Y[each.train]) for each in splits]
    held_out = np.concatenate(
        [one.predict_proba(X[each.holdout])[:, 1] for one, each in zip(members, splits, strict=True)]
    )
    threshold = reference_threshold(torch.from_numpy(held_out), protected_class=protected)
    scores = np.array([one.predict_proba(NEW)[:, 1] for one in members])
    beyond = (scores < threshold if protected else scores > threshold).mean(axis=0) >= 0.5
    assert np.array_equal(model.predict(NEW) != protected, beyond)
    assert np.array_equal(model.decision_function(NEW) > 0, model.predict(NEW) == 1)
    assert (model.certificate_.n, model.certificate_.proved) == (300, False)


def test_a_frame_a_pipeline_a_search_groups_and_weights():
    frame = pd.DataFrame(X, columns=list("abcd"), index=np.arange(600)[::-1]).assign(ward=np.tile(["n", "s", "e"], 200))
    patients, y = np.arange(600) // 2, pd.Series(NAMES[Y], index=frame.index, dtype="category")
    encoder = make_column_transformer((OneHotEncoder(), ["ward"]), remainder=StandardScaler())
    search = GridSearchCV(
        make_pipeline(encoder, LogisticRegression()), {"logisticregression__C": [0.1, 1]}, cv=GroupKFold(2)
    )

    def fit(frame):
        model = NPEstimator(search, protected_class="ill", random_state=0)
        return model.fit(frame, y, groups=patients, logisticregression__sample_weight=1.0 + Y)

    model = fit(frame)
    held = np.isin(patients, patients[model.holdout_indices_])
    assert held.sum() == 2 * model.certificate_.n
    assert model.certificate_.grouped
    assert model.head_.certificate == model.certificate_
    assert model.feature_names_in_.tolist() == [*"abcd", "ward"]
    assert np.array_equal(fit(frame.assign(a=np.where(held, 99, frame.a))).scores(frame), model.scores(frame))


def test_refusals_and_doubts():
    for error, match, model, y in [
        (ValueError, r"one of the labels, \['ill', 'well'\]", NPEstimator(LogisticRegression()), NAMES[Y]),
        (ValueError, "Only binary", NPEstimator(LogisticRegression()), np.arange(600) % 3),
        (TooFewRowsError, "at least 2995", NPEstimator(LogisticRegression(), alpha=0.001), Y),
        (ValueError, "Leave out holdout", NPEstimator(LogisticRegression(), holdout=0.5, folds=5), Y),
        (TypeError, "must give scores", NPEstimator(LinearRegression()), Y),
        (UnsafeSetupError, "precomputed", NPEstimator(SVC(kernel="precomputed")), Y),
    ]:
        with pytest.raises(error, match=match):
            model.fit(X, y)
    rows = np.arange(1500) % 600
    with pytest.warns(GuaranteeWarning, match="repeat an earlier one"):
        assert NPEstimator(LogisticRegression(), random_state=0).fit(X[rows], Y[rows]).certificate_.warnings

"""Evidence, short of proof, that an estimator's held-out rows are not independent of it or of each other."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing

from np_torch.estimator.training import is_array
from np_torch.scoring.digests import MOST_ROWS, describe_copies
from np_torch.statistics.ranks import binomial_cdf
from np_torch.statistics.split import Rows

FALSE_ALARM = 1e-3
UNSEEN_REPEATS = 3  # rows that look alike may be this much commoner than a sample shows


def frozen_parts(estimator: Any) -> list[str]:
    if not any(isinstance(part, FrozenEstimator) for part in (estimator, *estimator.get_params().values())):
        return []
    return [
        "A FrozenEstimator was fitted before any rows were held out. If it learned from rows of X, the guarantee is "
        "void. Pass it unfrozen, or certify the fitted model on rows that it never saw: "
        "NPEstimator(model).calibrate(X_new, y_new)."
    ]


def copies(X: Any, held_out: Rows, remedy: str) -> list[str]:
    problem = describe_copies(_row_keys(X, held_out), "held-out rows", remedy)
    return [problem] if problem else []


def held_out_rows_in(params: Mapping[str, Any], X: Any, held_out: Rows) -> list[str]:
    """Name each table among the arguments of `fit` that has more held-out rows than look-alikes explain."""
    problems = []
    for name, value in params.items():
        for table in _tables(value, getattr(X, "shape", ())[1:]):
            keys, others = _row_keys(X, held_out), _row_keys(table, np.arange(table.shape[0]))
            distinct = set(keys)
            found = sum(key in distinct for key in others)
            by_chance = min(1.0, (2 * (len(keys) - len(distinct)) + UNSEEN_REPEATS) / len(keys))
            if found and 1 - binomial_cdf(found - 1, len(others), by_chance) < FALSE_ALARM:
                problems.append(
                    f"{found:,} rows of {name} equal held-out rows. If they stop the training early or choose a model, "
                    f"the guarantee is void. Take the rows of {name} out of X."
                )
    return problems


def _tables(value: Any, row_shape: tuple[int, ...]) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for part in value:
            yield from _tables(part, row_shape)
    elif row_shape and is_array(value) and value.shape[1:] == row_shape:
        yield value


def _row_keys(X: Any, rows: Rows) -> list[str]:
    X = _safe_indexing(X.tocsr() if hasattr(X, "tocsr") else X, rows[:MOST_ROWS])
    if hasattr(X, "tocsr"):
        return [repr((row.indices.tobytes(), row.data.tobytes())) for row in X]
    return [repr(row) for row in (X if isinstance(X, list) else np.asarray(X).tolist())]

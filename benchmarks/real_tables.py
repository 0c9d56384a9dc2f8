"""The real tables of the benchmarks, as matrices."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer


def read_table(path: Path, label: str, protected: list[str]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Return the distinct rows, with label 0 for the protected ones, and which columns are categories."""
    table = load_breast_cancer(as_frame=True).frame if str(path) == "breast_cancer" else pd.read_csv(path)
    table = table.drop_duplicates()
    y = ~table.pop(label).astype(str).isin(protected)
    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    table = table.assign(**{name: pd.factorize(table[name])[0] for name in text})
    return table.to_numpy(np.float32, copy=True), y.to_numpy(np.int64, copy=True), [*map(table.columns.get_loc, text)]

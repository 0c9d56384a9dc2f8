"""What --data.source may name: a file, or the data set that scikit-learn ships."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from np_torch.tables.reader import ReadOptions, Table, read_chunks

BREAST_CANCER = "breast_cancer"
BREAST_CANCER_LABEL, BREAST_CANCER_PROTECTED = "diagnosis", "malignant"


def source_chunks(
    source: str, options: ReadOptions, expect: Collection[str], values: Collection[str]
) -> Iterator[Table]:
    if source == BREAST_CANCER:
        return iter([_breast_cancer(options)])
    if not Path(source).exists():
        raise ValueError(f"There is no file {source}. --data.source takes a table's path, or {BREAST_CANCER}.")
    return read_chunks(source, options, expect=expect, values=values)


def _breast_cancer(options: ReadOptions) -> Table:
    """The Wisconsin diagnostic data of Wolberg, Street and Mangasarian."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    columns = [pa.chunked_array([values]) for values in [*data.data.T, data.target_names[data.target].tolist()]]
    names = [*data.feature_names.tolist(), BREAST_CANCER_LABEL]
    return Table(BREAST_CANCER, names, columns, np.arange(1, len(data.target) + 1), options)

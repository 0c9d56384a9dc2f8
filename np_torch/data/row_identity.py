"""Find where a data set's rows come from, and often their labels, without reading the rows."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import TensorDataset

from np_torch.data.subsets import is_dense, sources
from np_torch.scoring.batches import LABEL_KEYS
from np_torch.scoring.digests import digest
from np_torch.statistics.checks import LabelSpace, to_numpy
from np_torch.statistics.split import Rows

DIGEST_CHUNK_ROWS = 2**16


def exposed_labels(dataset: Any, rows: Rows, space: LabelSpace) -> Rows | None:
    """Return the labels of `rows` where the data set keeps valid ones in a usual place."""
    parts, order = [], []
    try:
        for source, source_rows, places in sources(dataset, rows):
            column = to_numpy(_label_column(source))
            if len(column) != len(source):
                return None
            parts.append(space.check(column[source_rows]))
            order.append(places)
        labels = np.empty((len(rows), *parts[0].shape[1:]), dtype=np.int64)
        for places, part in zip(order, parts, strict=True):
            labels[places] = part
    except (TypeError, ValueError):
        return None
    return labels


def tensor_digests(dataset: Any, rows: Rows) -> list[str]:
    """Return digests of those `rows` that lie in a `TensorDataset`, where hashing all of them costs little."""
    return [
        digest([tensor[source_rows[start : start + DIGEST_CHUNK_ROWS]] for tensor in source.tensors])
        for source, source_rows, _ in sources(dataset, rows)
        if is_dense(source)
        for start in range(0, len(source_rows), DIGEST_CHUNK_ROWS)
    ]


class RowIdentity:
    """Numbers rows so that equal numbers prove the same row, even when it is reached through different data sets."""

    def __init__(self) -> None:
        # Every source met is kept alive, so that no address comes to mean another row.
        self._sources: dict[int, tuple[int, Any]] = {}
        self._tensors: dict[str, Tensor] = {}

    def fork(self) -> "RowIdentity":
        """Return a copy that gives the same numbers to the rows met so far. New rows do not change this one."""
        twin = RowIdentity()
        twin._sources, twin._tensors = dict(self._sources), dict(self._tensors)
        return twin

    def of(self, dataset: Any, rows: Rows) -> Rows:
        """Return the number of each of these `rows` of `dataset`."""
        ids = np.empty(len(rows), dtype=np.int64)
        for source, source_rows, places in sources(dataset, rows):
            ids[places] = self._of_source(source, source_rows)
        return ids

    def _of_source(self, source: Any, rows: Rows) -> NDArray[Any]:
        number, _ = self._sources.setdefault(id(source), (len(self._sources) + 1, source))
        if isinstance(source, TensorDataset) and _has_addresses(source.tensors[0], len(source)):
            tensor = self._first_copy_of(source.tensors[0])
            return tensor.data_ptr() + rows * (tensor.stride(0) * tensor.element_size())
        if type(source) in (list, tuple) and not np.isscalar(source[0]):  # Python shares small numbers and texts
            return np.array([id(source[row]) for row in rows.tolist()])
        if _is_image_folder(source):
            return np.array([hash(source.samples[row][0]) for row in rows.tolist()])
        return rows - (number << 40)

    def _first_copy_of(self, tensor: Tensor) -> Tensor:
        if tensor.ndim == 1 or not tensor.is_floating_point():  # equal lists of indices or codes prove nothing
            return tensor
        first = self._tensors.setdefault(digest([list(tensor.shape), str(tensor.device), tensor[:1]]), tensor)
        return first if first is tensor or torch.equal(first, tensor) else tensor


def _has_addresses(tensor: Any, rows: int) -> bool:
    is_plain = isinstance(tensor, Tensor) and tensor.layout == torch.strided and len(tensor) == rows
    return is_plain and tensor.stride(0) > 0 and tensor.data_ptr() != 0  # lazy and XLA devices give 0


def _is_image_folder(source: Any) -> bool:
    return any(kind.__name__ == "DatasetFolder" for kind in type(source).__mro__) and len(source.samples) == len(source)


def _label_column(source: Any) -> Any:
    if isinstance(source, TensorDataset):
        return source.tensors[1] if len(source.tensors) == 2 else None
    columns = getattr(source, "column_names", None)  # Hugging Face datasets
    if isinstance(columns, list):
        return next((source[key][:] for key in LABEL_KEYS if key in columns), None)
    return next((getattr(source, key) for key in LABEL_KEYS if getattr(source, key, None) is not None), None)

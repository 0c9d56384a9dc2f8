"""Some rows of a data set, which in all else behave as the data set itself."""

from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset
from torch.utils.data._utils.collate import default_collate_fn_map  # the documented way to extend default_collate

from np_torch.statistics.split import Rows

OWN = "_np_torch_"


class RowView(Subset[Any]):
    """Gives `rows` of `whole`. Hooks that read, set or call any attribute reach those of `whole`.

    Only where that has none of the name are `dataset` and `indices` those of a `Subset`.
    """

    def __init__(self, whole: Any, rows: Rows) -> None:
        self._np_torch_whole = whole
        self._np_torch_rows = array("q", rows.astype(np.int64).tobytes())  # plain ints, at 8 bytes a row

    def __len__(self) -> int:
        return len(self._np_torch_rows)

    def __getitem__(self, index: Any) -> Any:
        whole, rows = self._np_torch_whole, self._np_torch_rows
        if isinstance(index, str):  # a column, as in Hugging Face datasets
            return [value for value, kept in zip(whole[index], np.isin(range(len(whole)), rows), strict=True) if kept]
        if isinstance(index, list | slice):
            return whole[[rows[place] for place in index] if isinstance(index, list) else rows[index].tolist()]
        return whole[rows[index]]

    def __getitems__(self, indices: list[int]) -> list[Any]:
        whole, rows = self._np_torch_whole, [self._np_torch_rows[index] for index in indices]
        fetch = getattr(whole, "__getitems__", None)
        return fetch(rows) if callable(fetch) else [whole[row] for row in rows]

    def __getattr__(self, name: str) -> Any:
        if name.startswith((OWN, "__")):
            raise AttributeError(name)
        whole, own = self._np_torch_whole, {"dataset": self._np_torch_whole, "indices": self._np_torch_rows}
        if name not in own:
            return getattr(whole, name)
        if name == "indices" and isinstance(whole, Subset):
            return [whole.indices[row] for row in self._np_torch_rows]
        theirs = getattr(whole, name, None)
        return own[name] if theirs is None or callable(theirs) else theirs

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith(OWN):
            super().__setattr__(name, value)
        else:
            setattr(self._np_torch_whole, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._np_torch_whole, name)


class TensorRows(RowView):
    """Rows of a `TensorDataset`, for a loader with the default `collate_fn`. It fetches each batch in one step."""

    def __init__(self, whole: Any, rows: Rows, source: Any, source_rows: Rows) -> None:
        super().__init__(whole, rows)
        self._np_torch_source = source, source_rows

    def __getitems__(self, indices: list[int]) -> list[Any]:
        source, source_rows = self._np_torch_source
        rows = torch.from_numpy(source_rows[indices])
        return [_WholeBatch([tensor.index_select(0, rows.to(tensor.device)) for tensor in source.tensors])]


def parts_of_subset(dataset: Any) -> tuple[Any, Any] | None:
    """Return the data set and the positions behind a subset, if `dataset` is one."""
    if isinstance(dataset, RowView):
        return dataset._np_torch_whole, dataset._np_torch_rows
    if isinstance(dataset, Subset) and len(dataset) == len(dataset.indices):
        return dataset.dataset, dataset.indices
    return None


@dataclass
class _WholeBatch:
    tensors: list[Tensor]


default_collate_fn_map[_WholeBatch] = lambda batch, **_: batch[0].tensors

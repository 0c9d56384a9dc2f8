"""Some rows of a data set."""

from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset
from torch.utils.data._utils.collate import default_collate_fn_map  # the documented way to extend default_collate

from np_torch.statistics.split import Rows
from np_torch.training.rows.row_identity import sources


class RowSubset(Subset[Any]):
    """A `Subset` whose positions are plain ints, at 8 bytes a row."""

    def __init__(self, dataset: Any, rows: Rows) -> None:
        super().__init__(dataset, array("q", rows.astype(np.int64).tobytes()))


class TensorRows(RowSubset):
    """Rows of a `TensorDataset`, for a loader with the default `collate_fn`. It fetches each batch in one step."""

    def __init__(self, dataset: Any, rows: Rows) -> None:
        super().__init__(dataset, rows)
        found: Any = next(sources(dataset, rows), (None, rows))
        self._source, self._source_rows = found[:2]

    def __getitems__(self, indices: list[int]) -> list[Any]:
        rows = torch.from_numpy(self._source_rows[indices])
        return [_WholeBatch([tensor.index_select(0, rows.to(tensor.device)) for tensor in self._source.tensors])]


@dataclass
class _WholeBatch:
    tensors: list[Tensor]


default_collate_fn_map[_WholeBatch] = lambda batch, **_: batch[0].tensors

"""Check labelled scores, on the device that holds them."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_torch.heads.scores import as_scores, member_scores
from np_torch.statistics.checks import check_count, check_labels, to_numpy
from np_torch.statistics.threshold import nan_scores

BAD_LABEL = 2


def check_members(members: object) -> int | None:
    return None if members is None else check_count("members", members, 1)


def check_ignore_index(value: Any) -> int | None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"ignore_index must be a whole number or None; got {value!r}.")
    return None if value is None else int(value)


def labelled_rows(
    scores: Any, labels: Any, members: int | None, ignore_index: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return detached `(N, M)` scores, and `(N,)` int8 labels on the same device, without waiting for that device.

    Labels on the host are checked at once. On an accelerator a bad one becomes `BAD_LABEL`, for `check_values`.
    Leaving out the rows whose label is `ignore_index` does wait for the device.
    """
    tensor = as_scores(scores).detach()
    if not tensor.ndim:  # a batch of one row, squeezed
        tensor = tensor.unsqueeze(0)
    if members is None:
        members = tensor.shape[1] if tensor.ndim == 2 and tensor.shape[1] > 2 else 1
    tensor = member_scores(tensor, members)

    if ignore_index is not None:
        labels = (labels if isinstance(labels, Tensor) else torch.tensor(to_numpy(labels), device="cpu")).reshape(-1)
        if len(labels) == len(tensor):
            kept = labels.float() != ignore_index if labels.element_size() == 1 else labels != ignore_index
            tensor, labels = tensor[kept.to(tensor.device)], labels[kept]
    if isinstance(labels, Tensor) and not labels.is_cpu and labels.shape[1:] in ((), (1,)):
        labels = labels.detach().reshape(-1)
        codes = (labels == 1).to(torch.int8).masked_fill((labels != 0) & (labels != 1), BAD_LABEL)
    else:
        codes = torch.from_numpy(check_labels(np.atleast_1d(to_numpy(labels))).astype(np.int8))
    if len(codes) != len(tensor):
        raise ValueError(f"Each row needs a score and a label; got {len(tensor)} scores and {len(codes)} labels.")
    return tensor, codes.to(tensor.device)


def check_values(scores: Tensor, labels: Tensor) -> None:
    """Raise on NaN scores and bad labels. This waits for the device."""
    if len(scores) and scores.max().isnan():
        raise nan_scores(to_numpy(scores.isnan().any(dim=1)))
    if count := int((labels == BAD_LABEL).count_nonzero()):
        raise bad_labels(count, len(labels))


def bad_labels(count: int, total: int) -> ValueError:
    return ValueError(f"Labels must be 0 or 1; {count} of the {total} are not. Map each row to its true class.")

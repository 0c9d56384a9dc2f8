"""Notice rows that are equal, since copies of one case are no independent evidence."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor

from np_torch.errors import UnsafeSetupError, doubt
from np_torch.scoring.identity.digest import digest
from np_torch.statistics.checks import to_numpy
from np_torch.statistics.intervals import binomial_cdf
from np_torch.statistics.selection import FEWEST_FOR_PROOF, times_repeated

# Copying shows within this many rows, even among ten million.
MOST_ROWS = 20_000


def row_key(row: Any) -> str:
    """Digest a data set's item. Single numbers are left out beside anything larger: a copy may have its own index."""
    parts = list(row.values()) if isinstance(row, Mapping) else list(row) if isinstance(row, tuple | list) else [row]
    return digest([part for part in parts if not _is_number(part)] or parts)


class StreamRows:
    """The keys of the first rows in batches that pass by. There are none for batches that cannot be cut into rows."""

    def __init__(self) -> None:
        self.keys: list[str] = []

    def tap(self, batches: Iterable[Any]) -> Iterator[Any]:
        for batch in batches:
            if len(self.keys) < MOST_ROWS:
                columns = list(_columns(batch))
                inputs = [column for column in columns if not _is_number(column[0])]
                if len({len(column) for column in columns}) == 1 and inputs:
                    self.keys += map(row_key, zip(*inputs, strict=True))
            yield batch


def describe_copies(keys: Sequence[str], rows: str, remedy: str) -> str | None:
    """Say how many of the `rows` repeat, if any do."""
    repeats = len(keys) - len(set(keys))
    if not repeats:
        return None
    return (
        f"{repeats:,} of {len(keys):,} {rows} repeat an earlier one. If they are copies, as from oversampling, they "
        f"are not independent and the guarantee is void. {remedy} Different cases that only look alike do no harm."
    )


def refuse_whole_repeats(keys: Sequence[str], source: str) -> None:
    """Refuse where every row comes a multiple of some k times, which chance does not do."""
    if (times := times_repeated(keys)) > 1:
        raise UnsafeSetupError(
            f"{source} repeats each of its rows {times} times, and copies are no independent evidence. Give each row "
            "once. If it streams with workers, let each worker yield its own share (see get_worker_info)."
        )


def check_shares_differ(shares: Sequence[Tensor]) -> None:
    """Refuse or warn where the scores of several processes show that they scored the same rows."""
    if len(shares) < 2:
        return
    rows = [to_numpy(share).astype(np.float64).reshape(len(share), -1) for share in shares]
    values = np.unique(np.concatenate(rows), axis=0, return_inverse=True)[1].reshape(-1)
    sizes = np.array([len(part) for part in rows])
    counts = np.stack([np.bincount(part, minlength=values.max() + 1) for part in np.split(values, sizes.cumsum()[:-1])])
    advice = "Give each process its own share, with a DistributedSampler."
    if counts.shape[1] >= FEWEST_FOR_PROOF and (counts == counts[0]).all():
        raise UnsafeSetupError(f"All processes scored the same rows, which would count {len(rows)} times. {advice}")
    # Among independent rows, a pair of equal scores is as likely to span two processes as any pair is.
    equal, within = _pairs(counts.sum(axis=0)), _pairs(counts)
    chance_within = _pairs(sizes) / _pairs(sizes.sum(keepdims=True))
    if equal and binomial_cdf(within, equal, chance_within) < 1e-6:
        doubt(f"Too many scores recur in another process: they seem to have scored some of the same rows. {advice}")


def _pairs(counts: Any) -> int:
    return int((counts * (counts - 1) // 2).sum())


def _is_number(part: Any) -> bool:
    return isinstance(part, Number) or getattr(part, "ndim", None) == 0


def _columns(batch: Any) -> Iterator[Any]:
    if isinstance(batch, Tensor):
        if batch.ndim and not batch.is_nested and not batch.is_sparse and not batch.is_meta and len(batch):
            yield batch.detach().cpu()
    elif isinstance(batch, np.ndarray):
        if batch.ndim and len(batch):
            yield batch
    elif isinstance(batch, tuple | list) and batch and isinstance(batch[0], str):
        yield batch
    elif isinstance(batch, Mapping | tuple | list):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _columns(part)

"""Scores of any model, without a Trainer."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm.auto import tqdm

from np_torch.data.loaders import rows_without_padding
from np_torch.data.probing import RowSample
from np_torch.errors import GuaranteeWarning, emit
from np_torch.heads.scores import as_scores, plain
from np_torch.scoring.checks.independence import check_batch_independence, check_learns_nothing, saved_buffers
from np_torch.scoring.checks.rows import StreamRows, check_copies, check_sampler, check_shares_differ
from np_torch.scoring.fingerprint import is_sharded
from np_torch.scoring.labels import LabelKey, LabelReader
from np_torch.scoring.model_state import device_of, evaluating, preserve_random_state, preserve_state
from np_torch.scoring.pipeline import ScoreFn, ScoringPipeline, own_hooks
from np_torch.statistics.checks import UNKNOWN, LabelSpace


def collect_scores(
    model: nn.Module,
    loader: Iterable[Any],
    score_fn: ScoreFn | None = None,
    *,
    label_key: LabelKey = None,
    progress: bool = True,
) -> tuple[Tensor, Tensor]:
    """Return the scores and int64 labels of every row in `loader`, on the model's device.

    The scores have the model's own shape, such as `(N,)` or `(N, K)`, and the labels are `(N,)`. Several labels of each
    row come as `(N, L)` floats, with NaN for the unknown. A few rows are scored a second time, to check that a row's
    score does not depend on the others in its batch.

    Args:
        model: Any module. It runs in eval mode; its modes and the random state are put back afterwards.
        loader: Gives labelled batches. The rows that a `DistributedSampler` repeats as padding are left out.
        score_fn: `score_fn(model, batch)` gives a batch's scores, in place of the plain call of the model.
        label_key: The labels' place or key in a batch, or a function that gives a batch's labels. Pairs `(x, y)` and
            dicts with a usual key, such as "labels", need none.
        progress: Whether to show a progress bar.

    Examples:
        >>> import torch
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> from np_torch import NPHead, collect_scores
        >>> loader = DataLoader(TensorDataset(torch.randn(200, 4), torch.arange(200) % 2), batch_size=64)
        >>> scores, labels = collect_scores(torch.nn.Linear(4, 1), loader, progress=False)
        >>> NPHead().calibrate(scores[labels == 0]).certificate.n
        100
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    emit(check_sampler(loader))
    device, reader, pipeline = device_of(model), LabelReader(label_key), ScoringPipeline(score_fn, own_hooks(model))
    seen = StreamRows()
    with preserve_random_state(device), evaluating(model):
        buffers = saved_buffers(model)
        batches = tqdm(loader, desc="Scoring", unit="batch", leave=False, disable=not progress)
        scores = score_batches(seen.tap(batches, "The loader"), reader, lambda batch: pipeline.scores(model, batch))
        findings = check_learns_nothing(model, buffers, GuaranteeWarning)
    if not len(scores):
        return scores.to(device), torch.empty(0, dtype=torch.int64, device=device)
    labels = _labels_for(scores, reader)
    check_one_score_each(scores, len(labels))
    rows = rows_without_padding(loader)
    with preserve_state(model), evaluating(model):
        # The processes that hold a sharded model must all score equally many batches.
        findings += check_batch_independence(
            model, pipeline, None if is_sharded(model) else RowSample.of(loader, seen.first)
        )
    emit(findings + check_copies(seen.keys[:rows], "the loader"))
    return scores[:rows].to(device), labels[:rows].to(device)


def pool_scores(scores: Any, labels: Any, *, group: Any = None) -> tuple[Tensor, Tensor]:
    """Give every process the scores and labels of all, in order of rank and on the CPU. All must call it.

    Processes may hold different numbers of rows, or none. If they seem to have scored the same rows, which would then
    count twice, it refuses or warns. Outside a distributed run, the rows come back as they are.

    Args:
        scores: This process's `(N, ...)` scores.
        labels: Their `(N,)` labels, or `(N, L)` for several.
        group: The `torch.distributed` process group; by default all processes.

    Examples:
        >>> from np_torch import pool_scores
        >>> scores, labels = pool_scores([0.5, 2.0], [0, 1])
        >>> scores.tolist(), labels.tolist()
        ([0.5, 2.0], [0, 1])
    """
    own = (plain(as_scores(scores)).cpu(), plain(torch.as_tensor(labels)).cpu())
    parts: list[Any] = [own]
    if dist.is_available() and dist.is_initialized():
        parts = [None] * dist.get_world_size(group)
        dist.all_gather_object(parts, own, group=group)
    for part_scores, part_labels in parts:  # after the exchange, so that every process raises and none waits
        check_one_score_each(part_scores, len(part_labels))
    parts = [part for part in parts if len(part[0])] or [own]
    emit(check_shares_differ([part_scores for part_scores, _ in parts]))
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def score_batches(batches: Iterable[Any], reader: LabelReader, score: Callable[[Any], Tensor]) -> Tensor:
    """Concatenate `score(batch)` over the batches, and show each batch to `reader`."""
    parts: list[Tensor] = []
    for batch in batches:
        reader.add(batch)
        # A copy, since compiled and exported models may reuse their output's memory.
        append_scores(parts, plain(score(batch)))
    return join_scores(parts)


def append_scores(parts: list[Tensor], scores: Tensor) -> None:
    """Add a batch's scores, and keep the parts few: on a CPU, each small tensor can pin a large block of the heap."""
    parts.append(scores)
    while len(parts) > 1 and parts[-2].numel() <= parts[-1].numel():
        parts[-2:] = [join_scores(parts[-2:])]


def join_scores(parts: Sequence[Tensor]) -> Tensor:
    # `squeeze()` in a forward drops the row axis of a batch with one row.
    row_shape = max((part.shape[1:] for part in parts), key=len, default=())
    return torch.cat([part.reshape(-1, *row_shape) for part in parts]) if parts else torch.empty(0)


def _labels_for(scores: Tensor, reader: LabelReader) -> Tensor:
    try:
        return torch.from_numpy(reader.labels(LabelSpace(max(2, scores[0].numel()))))
    except ValueError as error:
        try:
            labels = reader.labels(LabelSpace(2, several=True, columns=scores[0].numel()))
        except ValueError:
            raise error from None
    return torch.from_numpy(labels).float().masked_fill(torch.from_numpy(labels == UNKNOWN), torch.nan)


def check_one_score_each(scores: Tensor, rows: int) -> None:
    if len(scores) != rows:
        raise ValueError(f"Each row needs its own score; got scores of shape {tuple(scores.shape)} for {rows} rows.")

"""Pair new scores with a calibration's stored ones, and make sure that they are of the same rows.

The preprocessing may differ, so the rows' content cannot show that. Their count, labels and ranks do.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

from np_torch.data.loaders import is_indexable, is_map_style, sampled_rows
from np_torch.data.probing import RowSample, probe
from np_torch.data.split import memories, own_split
from np_torch.data.subsets import reading_loader
from np_torch.errors import CheckpointError, Finding, UnsafeSetupError, emit
from np_torch.heads.base import Head
from np_torch.heads.storage import Evidence
from np_torch.inference.collect import check_one_score_each, score_batches
from np_torch.scoring.batches import copy_batch
from np_torch.scoring.checks.independence import check_batch_independence, check_learns_nothing, saved_buffers
from np_torch.scoring.checks.model import is_random
from np_torch.scoring.checks.rows import StreamRows
from np_torch.scoring.fingerprint import compare_weights
from np_torch.scoring.labels import LabelKey, LabelReader, all_normal
from np_torch.scoring.model_state import SHARED_STATE, evaluating, preserve_state
from np_torch.scoring.pipeline import Function, ScoringPipeline
from np_torch.scoring.scorer import with_row_axis
from np_torch.statistics.checks import UNKNOWN
from np_torch.statistics.split import Rows

# Rank correlations. Other rows have none, and rows of which a share is right have about that share.
LEAST_AGREEMENT, SURE_AGREEMENT = 0.4, 0.75
STANDARD_ERRORS = 3.7  # other rows get that far above 0 once in 10,000 times
RIGHT_ROWS = (
    "Give a loader over the fit's own training data set, with its rows in the same places (seed any random_split), or "
    "over just the rows of head.evidence.holdout.unique(). After a fit with calibration_loader, give those rows in "
    "their order."
)

MAY_BE_TRAINING = (
    "The function's scores vary for the same row. If it calls a model that is still in train mode, that model may "
    "have learned from these rows: load it again, call its eval(), and repeat this."
)


@dataclass(frozen=True)
class Match:
    stored: Evidence
    """Without the rows of `band_holdout`, if the loader lacks them."""
    scores: Tensor
    """The new ones, in the same shape and order."""
    findings: list[Finding]


def needed_rows(evidence: Evidence, size: int) -> Rows | None:
    """Return the positions to read in a data set of this size, or None unless it can be the training data set."""
    if evidence.holdout is None or any(len(order) == size for order in _orders(evidence)):
        return None
    if size and evidence.dataset_size not in (None, size):  # one more file moves all rows after it
        raise UnsafeSetupError(f"The loader has {size:,} rows, and the fit had {evidence.dataset_size:,}. {RIGHT_ROWS}")
    held = np.unique(_held(evidence))
    return held if held[-1] < size else None


def match_rows(head: Head[Any], stored: Evidence, scores: Tensor, labels: list[Rows], positions: Rows | None) -> Match:
    """`labels` has each part of the batches that could be them. `positions` are those of the rows, where known."""
    if positions is None and needed_rows(stored, len(scores)) is not None:
        positions = np.arange(len(scores))  # a stream of the training data set
    problem = f"The loader has {len(scores):,} rows, and the calibration has {len(stored.labels):,}."
    candidates: list[Rows | None] = [*labels] or [None]
    for own in candidates:
        for evidence, places in _placings(head, stored, len(scores), own, positions):
            expected = evidence.labels.numpy()
            if own is None and expected.ndim == 1 and len(np.unique(expected)) > 1:
                problem = "The batches have no labels, and these rows are of several classes. Or pass label_key."
            elif own is not None and not ((own[places] == expected) | (expected == UNKNOWN)).all():
                problem = "The loader's labels are not those of the held-out rows. If they are recoded, pass label_key."
            else:
                return _compare(head, evidence, _pick(scores, evidence, places))
    raise UnsafeSetupError(f"{problem} {RIGHT_ROWS}")


def check_other_fits(model: nn.Module, head: Head[Any]) -> list[Finding]:
    """Whether the model remembers a fit on the same data that did not hold these rows out."""
    provenance, evidence = head.provenance, head.evidence
    if provenance is None or not provenance.rows or evidence is None or evidence.holdout is None:
        return []
    for split in filter(None, [own_split(model), *(memory.split for memory in memories(model))]):
        is_other = split.content == provenance.rows[0] and not np.isin(evidence.holdout, split.holdout).all()
        if is_other and compare_weights(provenance.weights, model):  # it may have loaded the checkpoint since
            message = (
                "This model comes from a fit that trained on the checkpoint's held-out rows, which voids the bound."
            )
            return [Finding(f"{message} Give recalibrate the checkpoint of the model's own fit.")]
    return []


def comparable(head: Head[Any], scores: Tensor) -> Tensor:
    """Return scores in float64. A number that is added to all of a row's logits changes nothing, so it is taken off."""
    scores = scores.double()
    return scores - scores.logsumexp(dim=1, keepdim=True) if head.classes > 2 else scores


def _held(evidence: Evidence) -> Rows:
    assert evidence.holdout is not None
    assert evidence.band is not None
    return np.hstack([evidence.holdout.numpy(), np.tile(evidence.band.numpy(), (len(evidence.holdout), 1))])


def _orders(evidence: Evidence) -> list[Rows]:
    """Return the positions that a loader over just the held-out rows may have."""
    assert evidence.holdout is not None
    return [arrange(rows) for rows in (_held(evidence), evidence.holdout.numpy()) for arrange in (np.unique, np.ravel)]


def _placings(
    head: Head[Any], stored: Evidence, count: int, labels: Rows | None, positions: Rows | None
) -> Iterator[tuple[Evidence, Rows]]:
    """Yield ways to find the evidence among `count` rows: `(1 or members, n)` places, in the order of its scores."""
    if stored.holdout is None:
        choices = [np.arange(count)] + ([] if labels is None else [np.flatnonzero(_is_bounded(head, labels))])
        yield from ((stored, places[None]) for places in choices if len(places) == len(stored.labels))
        return
    for order in _orders(stored) if positions is None else [positions]:
        if len(order) != count:
            continue
        evidence = stored if np.isin(_held(stored), order).all() else _without_band(head, stored)
        held = np.unique(_held(evidence))[None] if evidence.out_of_fold else _held(evidence)
        by_position = np.argsort(order, kind="stable")
        places = by_position[np.searchsorted(order[by_position], held)]
        if labels is not None and labels.ndim == 1:  # as the fit stored them
            places = np.take_along_axis(places, np.argsort(labels[places], axis=1, kind="stable"), axis=1)
        yield evidence, places


def _is_bounded(head: Head[Any], labels: Rows) -> Any:
    return np.any([bound.rows(labels) for bound in head.task], axis=0)


def _without_band(head: Head[Any], evidence: Evidence) -> Evidence:
    assert evidence.band is not None
    kept = torch.from_numpy(_is_bounded(head, evidence.labels.numpy()))
    return replace(evidence, scores=evidence.scores[kept], labels=evidence.labels[kept], band=evidence.band[:0])


def _pick(scores: Tensor, evidence: Evidence, places: Rows) -> Tensor:
    rows = torch.from_numpy(places)
    if evidence.out_of_fold:  # each row has the score of the member that left it out
        held = _held(evidence)
        members = np.unique(held, return_index=True)[1] // held.shape[1]
        return scores[rows[0], torch.from_numpy(members)][:, None]
    return scores[rows[0]] if len(rows) == 1 else scores.gather(0, rows.T).contiguous()


def _compare(head: Head[Any], evidence: Evidence, scores: Tensor) -> Match:
    old, new = (comparable(head, each) for each in (evidence.scores, scores))
    agreement, freedom = _agreement(evidence, old, new)
    least = min(max(LEAST_AGREEMENT, STANDARD_ERRORS / max(freedom, 1) ** 0.5), 0.99)
    if agreement < least and evidence.holdout is None:  # a stream may have come in another order
        ordered = torch.empty_like(scores)
        ordered[old[:, 0].argsort(stable=True)] = scores[new[:, 0].argsort(stable=True)]
        if torch.allclose(comparable(head, ordered), old, 0, 1e-3 * float(old.std())):
            return Match(evidence, ordered, [])
    found = f"The scores of these rows have a rank correlation of {agreement:.2f} with the stored ones"
    if agreement <= -least:
        raise UnsafeSetupError(f"{found}, so they run the other way. A higher score must mean label 1.")
    if agreement < least:
        raise UnsafeSetupError(
            f"{found}, so they are other rows, or it is another model. {RIGHT_ROWS} If the rows are right, neither "
            "verify nor recalibrate can vouch for this scorer: calibrate it on new rows with collect_scores."
        )
    if np.isnan(agreement):
        found = "The scores are all equal, or NaN"
    doubt = Finding(
        f"{found}, which leaves open whether all are the held-out rows. If some trained it, the bound is void."
    )
    return Match(evidence, scores, [] if agreement >= SURE_AGREEMENT else [doubt])


def _agreement(evidence: Evidence, old: Tensor, new: Tensor) -> tuple[float, int]:
    """Return the rank correlation among rows of one label and subgroup, and its degrees of freedom."""
    traits = [
        evidence.labels.reshape(len(old), -1),
        *([] if evidence.subgroups is None else [evidence.subgroups[:, None]]),
    ]
    kinds = np.unique(torch.cat(traits, dim=1).numpy(), axis=0, return_inverse=True)[1].reshape(-1)
    ranks = np.empty((2, *old.shape))
    for kind in range(kinds.max() + 1):
        own = kinds == kind
        ranks[:, own] = (stats.rankdata(np.stack([old.numpy()[own], new.numpy()[own]]), axis=1) - 0.5) / own.sum() - 0.5
    with np.errstate(invalid="ignore"):
        agreement = (ranks[0] * ranks[1]).sum() / np.sqrt((ranks[0] ** 2).sum() * (ranks[1] ** 2).sum())
    return float(agreement), len(old) - int(kinds.max()) - 1


@dataclass(frozen=True)
class Rescored:
    match: Match
    raw: Tensor
    """The scores of all rows that were read, as they came."""
    batch: Any
    """The first one."""
    sample: RowSample | None
    label_place: Any
    findings: list[Finding]
    """Doubts about the rows and the scorer. Proof has been raised."""


def evidence_of(head: Head[Any]) -> Evidence:
    head.require_calibration()
    if head.evidence is None:
        raise CheckpointError(
            "This head has no held-out scores: it was calibrated by hand, or came from a state_dict. Use a checkpoint "
            "of NPCallback, or score new rows with collect_scores and calibrate a new head on them."
        )
    if head.evidence.out_of_fold and head.evidence.holdout is None:
        raise CheckpointError("This head pools the scores of several jobs' models, and one model cannot give them.")
    return head.evidence


def rescore(
    model: nn.Module, pipeline: ScoringPipeline, head: Head[Any], loader: Iterable[Any], label_key: LabelKey
) -> Rescored:
    """Score the rows of `head`'s evidence, and make sure that they are those rows. The model stays as it was."""
    evidence, seen = evidence_of(head), StreamRows()
    if not hasattr(loader, "__iter__") or isinstance(loader, Tensor | np.ndarray | str):
        raise TypeError(f"loader must be a DataLoader, or other batches; got {type(loader).__name__}.")
    with SHARED_STATE, evaluating(model), preserve_state(model):
        batches, positions = _held_out_batches(loader, evidence)
        sample = RowSample.of(batches, None)
        if sample is not None and _is_reordered(model, pipeline, sample):
            batches = reading_loader(batches, np.arange(len(batches.dataset)), batch_size=1)
        reader, buffers = _Labels(head, label_key), saved_buffers(model)
        raw = score_batches(seen.tap(batches, "The loader"), reader, lambda batch: _score(model, pipeline, head, batch))
        emit(check_learns_nothing(model, buffers, UnsafeSetupError))
        if not len(raw):
            raise UnsafeSetupError("The loader gave no rows.")
        sample = sample or RowSample.of(None, seen.first)
        findings = check_batch_independence(model, pipeline, sample)
        if isinstance(model, Function) and (findings or is_random(model, pipeline, seen.first)):
            findings.append(Finding(MAY_BE_TRAINING, UserWarning))
    labels = reader.choices(head.label_space) if reader.found_any else {}
    for each in labels.values():
        check_one_score_each(raw, len(each))
    match = match_rows(head, evidence, head.shape_scores(raw.cpu()), list(labels.values()), positions)
    findings += match.findings
    emit(finding for finding in findings if finding.is_proof)
    return Rescored(match, raw.cpu(), seen.first, sample, reader.place, findings)


class _Labels(LabelReader):
    """Looks where the fit found the labels, if a batch has none in a usual place."""

    def __init__(self, head: Head[Any], key: LabelKey) -> None:
        provenance = head.provenance
        super().__init__(all_normal if provenance and provenance.unlabelled else key)
        self._known_place = provenance.layout.get("label") if provenance and provenance.layout else None

    def add(self, batch: Any) -> None:
        super().add(batch)
        if not self.found_any and isinstance(self._known_place, str):
            self.key = self._known_place
            try:
                super().add(batch)
            except ValueError:
                self.key = self._known_place = None


def _held_out_batches(loader: Any, evidence: Evidence) -> tuple[Any, Rows | None]:
    """Return the batches to score and, where they were picked from the training data set, their positions in it."""
    if not is_map_style(loader) or loader.batch_sampler is None:
        return loader, None
    positions = needed_rows(evidence, len(loader.dataset))
    drawn = sampled_rows(loader) if evidence.holdout is None else None
    rows = positions if positions is not None else np.arange(len(loader.dataset)) if drawn is None else np.unique(drawn)
    if not len(rows):
        return [], None
    size = None if is_indexable(loader) else len(next(iter(loader.batch_sampler)))
    if probe(loader, rows, lambda batch: ()).is_random:  # the labels play no part here
        raise UnsafeSetupError("A row changes each time it is read, as with augmentation. Prepare rows as in use.")
    return reading_loader(loader, rows, batch_size=size), positions


def _score(model: nn.Module, pipeline: ScoringPipeline, head: Head[Any], batch: Any) -> Tensor:
    return with_row_axis(pipeline.scores(model, copy_batch(batch)), head, batch)


def _is_reordered(model: nn.Module, pipeline: ScoringPipeline, sample: RowSample) -> bool:
    """Whether the `collate_fn` changes the order within a batch, as sorting by length does."""
    with suppress(Exception):  # a model may be unable to take one row
        together, alone = (
            torch.cat([pipeline.scores(model, copy_batch(batch)).flatten() for batch in batches]).view(
                len(sample.alone), -1
            )
            for batches in ([sample.together], sample.alone)
        )
        return bool((together - alone).norm() > 2 * (together.sort(0).values - alone.sort(0).values).norm())
    return False

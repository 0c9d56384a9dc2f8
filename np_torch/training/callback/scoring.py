"""Score held-out rows with a given set of weights, by the route of the Trainer that trains them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from np_torch.data.options import Options
from np_torch.data.probing import RowSample
from np_torch.data.rows import CalibrationRows
from np_torch.errors import Finding, GuaranteeWarning, UnsafeSetupError, emit, warn
from np_torch.heads.base import Head
from np_torch.heads.provenance import Provenance
from np_torch.heads.storage import Evidence
from np_torch.inference.calibration import describe_batches, describe_scores, describe_scoring
from np_torch.inference.collect import check_one_score_each, join_scores, score_batches
from np_torch.internals import lightning_api
from np_torch.scoring.batches import copy_batch, map_tensors
from np_torch.scoring.checks.independence import check_batch_independence, check_learns_nothing, saved_buffers
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.digests import digest
from np_torch.scoring.fingerprint import is_sharded
from np_torch.scoring.labels import LabelKey, LabelReader
from np_torch.scoring.model_state import device_of, evaluating, preserve_random_state, preserve_state, weight_dtype
from np_torch.scoring.pipeline import HOOKS, ScoringPipeline, own_hooks, pipeline_for
from np_torch.statistics.ranks import min_sample_size
from np_torch.statistics.threshold import nan_scores
from np_torch.training.callback.setup_checks import check_scoring
from np_torch.training.callback.step_checks import Verdict, check_steps, check_unharmed
from np_torch.training.callback.weights import on_device

TO_BE_POOLED = "It has the scores of one fold, too few alone. Pool all folds with NPEnsemble.from_checkpoints."


@dataclass
class TrainerPipeline(ScoringPipeline):
    """Keeps what a Trainer had when its stage began: a later stage may bring another DataModule, or none."""

    plugin: Any = None
    device: Any = None

    @classmethod
    def of(cls, trainer: Trainer, options: Options | None = None, head: Head[Any] | None = None) -> "TrainerPipeline":
        """A calibrated `head` supplies what the options leave out, as it does for a predictor."""
        owners = {name: own_hooks(lightning_api.hook_owner(trainer, name)) for name in HOOKS}
        hooks = {name: found[name] for name, found in owners.items() if name in found}
        plugin = trainer.precision_plugin
        pipeline = cls(None, hooks, str(trainer.precision), plugin=plugin, device=trainer.strategy.root_device)
        if options is not None:
            pipeline.score_fn, pipeline.unlabelled = options.resolve_score_fn(trainer), options.task == "anomaly"
            pipeline.label_place = options.label_key
        if head is not None and head.provenance is not None and head.is_calibrated:
            known = pipeline_for(trainer.lightning_module, head, pipeline.score_fn)
            pipeline.score_fn, pipeline.label_place = known.score_fn, known.label_place
            pipeline.unlabelled |= head.provenance.unlabelled
        return pipeline

    def context(self, model: nn.Module) -> AbstractContextManager[Any]:
        # The plugin's own covers only the training device, and a custom one may do more than ours.
        stack = ExitStack()
        stack.enter_context(super().context(model))
        if device_of(model).type == self.device.type:
            stack.enter_context(self.plugin.forward_context())
        return stack


@dataclass
class ScoredRows:
    scores: Tensor
    """On the CPU."""
    reader: LabelReader
    hooks: set[str]
    """Those that changed a batch."""
    findings: list[Finding]

    @classmethod
    def join(cls, shares: Iterable["ScoredRows | None"]) -> "ScoredRows":
        parts = [share for share in shares if share is not None and len(share.scores)]
        reader = LabelReader()
        for part in parts:
            reader.extend(part.reader)
        scores, hooks = join_scores([part.scores for part in parts]), set().union(*(part.hooks for part in parts))
        return cls(scores, reader, hooks, [finding for part in parts for finding in part.findings])


def score_rows(
    module: LightningModule, pipeline: ScoringPipeline, batches: Iterable[Any], label_key: LabelKey
) -> ScoredRows:
    """Score all batches, leaving the module, its metrics and the random state as they were."""
    reader, changing = LabelReader(label_key), set[str]()

    def score(batch: Any) -> Tensor:
        batch = copy_batch(pipeline.cast(batch))  # a list of batches is read again at the next save
        for name in HOOKS:
            owner = _owner_of(pipeline.hooks[name], module) if name in pipeline.hooks else None
            before = _content(batch) if owner and f"{owner}.{name}" not in changing else None
            batch = pipeline.apply_hook(name, batch, module.device)
            if before is not None and before != _content(batch):
                changing.add(f"{owner}.{name}")
        return pipeline.forward(module, batch)

    with as_in_validation(module), preserve_state(module):
        buffers = saved_buffers(module)
        scores = score_batches(batches, reader, score).cpu()
        return ScoredRows(scores, reader, changing, check_learns_nothing(module, buffers, UnsafeSetupError))


@contextmanager
def as_in_validation(module: LightningModule) -> Iterator[None]:
    """Eval mode, with the hooks that augment while `trainer.training` off, and nothing logged."""
    with preserve_random_state(module.device), evaluating(module), lightning_api.validating_unlogged(module):
        try:
            yield
        finally:
            for part in module.modules():
                if hasattr(part, "reshard"):  # FSDP2 keeps the root's weights gathered until a backward pass
                    part.reshard()  # type: ignore[operator]


def _owner_of(hook: Any, module: LightningModule) -> str:
    return "LightningModule" if getattr(hook, "__self__", None) is module else "DataModule"


def _content(batch: Any) -> str:
    return digest([batch, map_tensors(batch, lambda tensor: [str(tensor.dtype), list(tensor.shape)])])


class HeldOutScorer:
    """A fit's held-out rows, with the route that scores them. It outlives the fit, for later checkpoints."""

    def __init__(
        self, rows: CalibrationRows, pipeline: TrainerPipeline, module: LightningModule, seen: Mapping[str, Verdict]
    ) -> None:
        self.rows, self.pipeline, self.module, self._seen = rows, pipeline, module, seen
        self.dtype = weight_dtype(module)
        self.doubts: list[str] = []
        """Those that have been said. Every later calibration keeps them."""
        self.pending: list[Finding] = []
        """Those found while a checkpoint was written, when a warning that raises would have lost it."""
        self.fit_has_ended = False
        self._coin = float(np.random.default_rng().random())
        self._trained: set[int] = set()  # hashes of the names of the weights that were scored while the fit ran
        self._last_trial: tuple[str, Tensor] | None = None
        with preserve_random_state():
            self.batch = next(iter(loader := rows.trial_loader()))
        # The processes that hold a sharded model must all score the same batches.
        self._sample = RowSample.of(loader, self.batch) if rows.can_be_shared or not is_sharded(module) else None

    def output_width(self) -> int | None:
        """Return how many scores the model gives a row, if it can score yet."""
        try:
            return self._score([self.batch]).scores[0].numel()
        except Exception:  # `try_out` says what is wrong
            return None

    def try_out(self, head: Head[Any]) -> list[Finding]:
        """Check the route before training, as far as untrained weights allow."""
        module, pipeline, findings = self.module, self.pipeline, [*map(Finding, self.rows.doubts)]
        with as_in_validation(module), preserve_state(module):
            if failures := check_scoring(
                module, pipeline, head, self.batch if self._sample is None else self._sample.together
            ):
                return findings + failures
            buffers = saved_buffers(module)  # only now: a layer may initialise itself in its first call
            findings += check_scoring(module, pipeline, head, self.batch)
            findings += check_learns_nothing(module, buffers, UnsafeSetupError)
        return findings + self._check_pipeline(head)

    def emit_pending(self, say: Callable[..., None] = warn) -> None:
        pending, self.pending = self.pending, []
        emit(pending, self.doubts, say)

    @property
    def all_doubts(self) -> list[str]:
        return self.doubts + [finding.message for finding in self.pending]

    def calibrate(self, head: Head[Any], weights: str, known: Head[Any] | None, processes: Collectives) -> Head[Any]:
        """Calibrate `head` for the live weights, which have this name. A `known` calibration is kept if it stands."""
        if (dtype := weight_dtype(self.module)) != self.dtype:
            if known is None:
                raise UnsafeSetupError(
                    f"These weights are {dtype}, and their fit scored in {self.dtype}. Cast them back."
                )
            return known
        with on_device(self.module, self.pipeline.device):
            trials = processes.gather(lambda: (weights, self._score([self.batch]).scores))
            if processes.from_first(lambda: known is not None and self._is_as_before(*trials[0])):
                return known or head  # a team takes that of its first process
            # Processes that compute something else, by an attribute say, must not score for the model that is kept.
            is_alike = all(name == trials[0][0] and _close(scores, trials[0][1]) for name, scores in trials)
            scored = ScoredRows.join(processes.gather(lambda: self._score_share(processes, is_alike)))
            emit(scored.findings)
            if processes.size == self.rows.trainer.world_size:  # a step may talk to the other processes
                # Untrained weights can hide a difference, or be unable to score.
                findings = [*processes.gather(lambda: self._check_pipeline(head))[0], *map(Finding, self.rows.doubts)]
                findings += check_unharmed(all(processes.gather(lambda: self._scores_as(trials[processes.rank][1]))))
                emit(finding for finding in findings if finding.is_proof)
                self.pending += [finding for finding in findings if finding.kind is GuaranteeWarning]
            provenance = self._origin(head, weights, scored)
        self._last_trial = trials[0]
        if not self.fit_has_ended:
            self._trained.add(hash(weights))
        evidence = self._evidence(head, scored)
        provenance = replace(provenance, **describe_scores(scored.scores, evidence.scores))
        if self.rows.split.fold is not None and len(evidence.labels) < min_sample_size(head.task[0].alpha, head.delta):
            if evidence.scores.isnan().any():
                raise nan_scores(evidence.scores.isnan().any(dim=1).numpy())
            return head.keep_for_pooling(evidence, provenance, TO_BE_POOLED)
        return head.calibrate_on(evidence, provenance)

    def has_trained(self, weights: str) -> bool:
        return hash(weights) in self._trained

    def _check_pipeline(self, head: Head[Any]) -> list[Finding]:
        with as_in_validation(self.module):
            with preserve_state(self.module):
                findings = check_batch_independence(self.module, self.pipeline, self._sample)
            return findings + check_steps(self.module, self.pipeline, head, self.batch, self._seen)

    def _scores_as(self, trial: Tensor) -> bool:
        """Whether the trial batch scores as it did. Scores that vary by themselves show nothing."""
        if is_sharded(self.module):  # no process may score alone
            return True
        now = self._score([self.batch]).scores
        return _close(now, trial) or not _close(now, self._score([self.batch]).scores)

    def _is_as_before(self, weights: str, trial: Tensor) -> bool:
        """Equal weights can hide a changed attribute, such as a temperature."""
        if self._last_trial is None or self._last_trial[0] != weights:
            return self.fit_has_ended
        return torch.equal(trial, self._last_trial[1])

    def _score(self, batches: Iterable[Any]) -> ScoredRows:
        return score_rows(self.module, self.pipeline, batches, self.rows.label_key)

    def _score_share(self, processes: Collectives, is_alike: bool) -> ScoredRows | None:
        """Score this process's part of the held-out rows. Those that hold one model between them take the same."""
        sampler: Any = (
            getattr(self.rows.trainer.strategy, "distributed_sampler_kwargs", None) if processes.size > 1 else None
        )
        parts, part = (sampler["num_replicas"], sampler["rank"]) if sampler else (1, 0)
        counts = processes.rank % (processes.size // parts) == 0
        if not (is_alike and self.rows.can_be_shared):
            parts, part, counts = 1, 0, processes.rank == 0
        batches: Iterable[Any] = self.rows.batches(part, parts)
        if is_sharded(self.module):
            batches = processes.in_lockstep(batches, lambda: self.pipeline.scores(self.module, self.batch))
        elif not counts:
            return None
        scored = self._score(batches)
        return replace(scored, reader=scored.reader.detached()) if counts else None

    def _evidence(self, head: Head[Any], scored: ScoredRows) -> Evidence:
        labels, picks = self.rows.pick(scored.reader)
        check_one_score_each(scored.scores, len(labels))
        scores, places = head.shape_scores(scored.scores), torch.from_numpy(picks)
        if (members := self.rows.out_of_fold) is not None:
            scores = scores.gather(1, torch.from_numpy(members)[:, None])
        picked = scores[places[0]] if len(places) == 1 else scores.gather(0, places.T).contiguous()
        evidence = Evidence(
            picked, torch.from_numpy(labels[picks[0]]), self.pipeline.precision, self.rows.grouped, self._coin
        )
        if (split := self.rows.split).holdout.numel():
            evidence = replace(evidence, holdout=split.holdout, band=split.band, dataset_size=self.rows.dataset_size)
        if (subgroups := self.rows.subgroups) is None:
            return replace(evidence, out_of_fold=members is not None)
        return replace(
            evidence, subgroups=torch.from_numpy(subgroups.codes[picks[0]]), subgroup_values=subgroups.values
        )

    def _origin(self, head: Head[Any], weights: str, scored: ScoredRows) -> Provenance:
        module, pipeline, rows = self.module, self.pipeline, self.rows
        fields = describe_batches(self.batch, self._sample, scored.reader.place)
        with as_in_validation(module):
            fields |= describe_scoring(module, pipeline, head, self.batch, fields["layout"])
        return Provenance(
            weights=weights,
            device=module.device.type,
            score_fn=rows.options.name_score_fn(pipeline.score_fn),
            hooks=tuple(sorted(scored.hooks)),
            unlabelled=pipeline.unlabelled,
            rows=(rows.split.content, rows.split.name),
            **fields,
        )


def _close(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, 1e-3, 1e-5, equal_nan=True)

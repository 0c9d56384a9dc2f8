"""Watch the Trainer's real loops: what reaches the network on a first batch, after every callback and hook."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from np_torch.data.options import Options
from np_torch.errors import emit
from np_torch.heads.base import Head
from np_torch.internals import lightning_api
from np_torch.internals.patches import Patch, wrap_method
from np_torch.scoring.batches import copy_batch
from np_torch.scoring.fingerprint import WeightTracker, is_sharded
from np_torch.scoring.labels import LabelReader
from np_torch.scoring.model_state import evaluating, is_observed
from np_torch.scoring.pipeline import ScoringPipeline
from np_torch.scoring.scorer import CheckedScorer
from np_torch.training.callback.calibrator import Calibrator
from np_torch.training.callback.scoring import HeldOutScorer, TrainerPipeline
from np_torch.training.callback.setup_checks import check_loop_pipeline
from np_torch.training.callback.step_checks import (
    ROWS_TO_SHOW_RECODING,
    STEPS,
    Reference,
    Verdict,
    check_labels_stay,
    check_modes,
    doubt_steps,
    layers_kept_training,
)


class Loops(ABC):
    """Stands around each step. For those that it `wants`, it keeps copies of the batch on its way there."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.module = trainer, trainer.lightning_module
        self.raw: Any = None
        """As the loader gave it."""
        self.prepared: Any = None
        """After the batch transfer hooks, and before the batch start hooks."""
        self.batch: Any = None
        """The very batch of the step that is running, or ran last."""

    def intercept(self) -> list[Patch]:
        """Hooks would not do: those of other callbacks, and the module's own, may come before or after ours."""
        strategy = self.trainer.strategy
        patches = [wrap_method(strategy, name, partial(self._step, name)) for name in ("training_step", *STEPS)]
        patches.append(wrap_method(self.trainer.precision_plugin, "convert_input", self._convert))
        return [*patches, wrap_method(strategy, "batch_to_device", self._move)]

    @abstractmethod
    def wants(self) -> tuple[bool, bool]:
        """Whether the next step needs `raw`, and `prepared`."""

    @abstractmethod
    def around(self, name: str, batch: Any) -> AbstractContextManager[Any]:
        """Return the context in which a step is to run."""

    @contextmanager
    def comparing(
        self,
        name: str,
        pipeline: ScoringPipeline,
        head: Head[Any],
        score: Callable[[], Tensor],
        judge: Callable[[Verdict], None],
    ) -> Iterator[None]:
        """Compare the step that runs within with our own `score` of its batch."""
        reference = None
        if self.prepared is not None and not (is_sharded(self.module) or is_observed(self.module)):
            with suppress(Exception), torch.no_grad(), lightning_api.unlogged(self.module):  # it may have another form
                reference = Reference(self.module, pipeline, head, score)
        if reference is None:
            yield
            return
        with reference.watching(lambda trace: emit(reference.check_head(name, trace))) as trace:
            yield
        trace.finished = True
        judge(Verdict(reference.is_like(trace), trace.reaches_head))

    def _convert(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        self.raw = copy_batch(batch) if self.wants()[0] else None
        return convert(batch)

    def _move(self, move: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self.batch = move(*args, **kwargs)
        self.prepared = copy_batch(self.batch) if self.wants()[1] else None
        return self.batch

    def _step(self, name: str, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self.around(name, args[0] if args else None):
            output = step(*args, **kwargs)
        self.raw = self.prepared = None
        return output


class BatchObserver(Protocol):
    """Wants the scores of every batch: the report of a test run, or a writer."""

    def taking(self, batch: Any, loader: int) -> AbstractContextManager[None]: ...


class UseLoops(Loops):
    """Those of `validate`, `test` and `predict`. Their doubts concern this run, and no certificate."""

    def __init__(
        self, trainer: Trainer, options: Options, refresh: Callable[[], Head[Any]], tracker: WeightTracker
    ) -> None:
        super().__init__(trainer)
        self.options, self._refresh, self.tracker = options, refresh, tracker
        self.taker: BatchObserver | None = None
        self.loader = 0
        self._has_begun = False

    def wants(self) -> tuple[bool, bool]:
        return not self._has_begun, not self._has_begun or self.taker is not None

    @contextmanager
    def around(self, name: str, batch: Any) -> Iterator[None]:
        is_first, self._has_begun = not self._has_begun, True
        first = self._first_step(name) if is_first else nullcontext()
        with nullcontext() if self.taker is None else self.taker.taking(self.prepared, self.loader), first:
            yield

    def _first_step(self, name: str) -> AbstractContextManager[Any]:
        head = self._refresh()  # start hooks after ours may have swapped the weights
        if not head.is_calibrated or head.provenance is None:
            return nullcontext()
        try:
            pipeline = TrainerPipeline.of(self.trainer, self.options, head)
        except ValueError:  # score_fn names a method of a DataModule that is not here
            pipeline = TrainerPipeline.of(self.trainer, None, head)
        scorer = CheckedScorer(self.module, head, pipeline, strict=False, tracker=self.tracker)
        findings = check_loop_pipeline(self.module, scorer)
        emit(findings or ([] if self.raw is None else scorer.check_batch(self.raw)))
        if findings or scorer.known is None or (pipeline.score_fn is None) != (scorer.known.score_fn is None):
            return nullcontext()

        def score() -> Tensor:
            with evaluating(self.module):
                return scorer.after_hooks().run(copy_batch(self.prepared))

        def judge(verdict: Verdict) -> None:
            # With a score_fn, the user has named the route, and a loss or a metric may take another.
            matters = pipeline.score_fn is None or verdict.decides or name == "predict_step"
            emit(doubt_steps([name] if verdict.feeds_alike is False and matters else []))

        return self.comparing(name, pipeline, head, score, judge)


class FitLoops(Loops):
    def __init__(self, calibrator: Calibrator) -> None:
        super().__init__(calibrator.trainer)
        self.calibrator = calibrator
        self.verdicts: dict[str, Verdict] = {}
        self._labels: list[Any] | None = []  # of the first rows, as the loader gave them and as they reach the step
        self._has_validated = False

    def wants(self) -> tuple[bool, bool]:
        if self.trainer.training:
            return self._labels is not None, self._labels == []
        return False, not self._has_validated

    def around(self, name: str, batch: Any) -> AbstractContextManager[Any]:
        scorer = self.calibrator.scorer
        if name == "training_step" and scorer is not None and self._labels is not None:
            if not self._labels:
                self._check_modes(scorer, layers_kept_training(self.module))
            self._compare_labels(scorer, batch)
        elif name == "validation_step" and not self._has_validated:
            return self._first_validation(scorer)
        return nullcontext()

    def _first_validation(self, scorer: HeldOutScorer | None) -> AbstractContextManager[Any]:
        """A sanity check comes before the scorer, and with weights that may hide a difference. So look again later."""
        if scorer is None and "validation_step" in self.verdicts:
            return nullcontext()
        if scorer is not None:
            self._has_validated = True
            self._check_modes(scorer, [part for part in self.module.modules() if part.training])
        pipeline = self.calibrator.pipeline()

        def judge(verdict: Verdict) -> None:
            self.verdicts["validation_step"] = verdict

        return self.comparing(
            "validation_step",
            pipeline,
            self.calibrator.head,
            lambda: pipeline.forward(self.module, copy_batch(self.prepared)),
            judge,
        )

    def _check_modes(self, scorer: HeldOutScorer, kept: list[nn.Module]) -> None:
        options = self.calibrator.options
        has_own_source = options.eval_dataset is not None or options.calibration_loader is not None
        with lightning_api.validating_unlogged(self.module):
            findings = check_modes(
                self.module, scorer.pipeline, kept, scorer.batch, self.prepared if has_own_source else None
            )
        emit(findings, scorer.doubts)

    def _compare_labels(self, scorer: HeldOutScorer, batch: Any) -> None:
        earlier, self._labels = self._labels or [], None
        if callable(scorer.rows.label_key):  # it may itself do the recoding
            return
        try:
            readers = [LabelReader(scorer.rows.label_key) for _ in range(2)]
            for reader, given in zip(readers, (self.raw, batch), strict=True):
                reader.add(given)
            pairs = [*earlier, np.stack([reader.labels(scorer.rows.head.label_space) for reader in readers])]
        except Exception:  # labels that become one-hot, soft or signed are no other classes
            return
        before, after = np.concatenate(pairs, axis=1)
        if len(before) < ROWS_TO_SHOW_RECODING:
            self._labels = pairs
        else:
            emit(check_labels_stay(before, after), scorer.doubts)

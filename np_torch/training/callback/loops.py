"""Observe the first steps of the Trainer's loops, to compare them with how the held-out rows are scored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor

from np_torch.data.options import Options
from np_torch.errors import Finding, NotChecked, emit
from np_torch.heads.base import Head
from np_torch.internals import torch_api
from np_torch.internals.patches import Patch, wrap_method
from np_torch.scoring.batches import copy_batch
from np_torch.scoring.fingerprint import WeightTracker
from np_torch.scoring.model_state import evaluating
from np_torch.scoring.scorer import CheckedScorer
from np_torch.statistics.split import Rows
from np_torch.training.callback.calibrator import Calibrator
from np_torch.training.callback.scoring import HeldOutScorer, TrainerPipeline
from np_torch.training.callback.setup_checks import check_loop_pipeline
from np_torch.training.callback.step_checks import (
    ROWS_TO_SHOW_RECODING,
    Trace,
    can_score_unnoticed,
    check_labels_stay,
    check_modes,
    check_training_step,
    trace_scoring,
    tracing,
    watching_step,
)

STEPS = ("training_step", "validation_step", "test_step", "predict_step")


class LoopWatcher(ABC):
    """Wraps each step of a Trainer, and keeps copies of the batch for the steps that a subclass checks."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.module = trainer, trainer.lightning_module
        self.raw: Any = None
        """The batch as the loader gave it."""
        self.prepared: Any = None
        """The batch after the batch transfer hooks, and before the batch start hooks."""
        self.batch: Any = None
        """The very batch of the step that is running, or ran last."""

    def intercept(self) -> list[Patch]:
        """Wrap the strategy's steps. Hooks would not do: those of other callbacks may come before or after ours."""
        strategy = self.trainer.strategy
        return [
            *(wrap_method(strategy, name, partial(self._step, name)) for name in STEPS),
            wrap_method(self.trainer.precision_plugin, "convert_input", self._convert),
            wrap_method(strategy, "batch_to_device", self._move),
        ]

    @abstractmethod
    def wants_next_batch(self) -> bool:
        """Return whether the next step needs `raw` and `prepared`."""

    @abstractmethod
    def around(self, name: str, batch: Any) -> AbstractContextManager[Any]:
        """Return the context in which a step is to run."""

    def _convert(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        self.raw = copy_batch(batch) if self.wants_next_batch() else None
        return convert(batch)

    def _move(self, move: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self.batch = move(*args, **kwargs)
        self.prepared = copy_batch(self.batch) if self.wants_next_batch() else None
        return self.batch

    def _step(self, name: str, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self.around(name, args[0] if args else None):
            output = step(*args, **kwargs)
        self.raw = self.prepared = None
        return output


class FitWatcher(LoopWatcher):
    """Checks the first training and validation steps of a fit. Every later calibration keeps the findings."""

    def __init__(self, calibrator: Calibrator) -> None:
        super().__init__(calibrator.trainer)
        self.calibrator = calibrator
        self._findings: dict[str, list[Finding]] = {}
        self._has_trained = self._has_validated = False
        self._label_pairs: list[Any] | None = []  # of the first rows, as the loader gave them and as the step gets them
        self._unscored: tuple[Any, Trace] | None = None  # the first training step, if the model could not score yet

    def check_steps(self) -> list[Finding]:
        """Return what the steps have shown so far."""
        if self._unscored is not None:
            self._compare_training_step(*self._unscored, trace_scoring(self.module, self._pipeline, self._unscored[0]))
        return [finding for findings in self._findings.values() for finding in findings]

    def wants_next_batch(self) -> bool:
        return self._label_pairs is not None if self.trainer.training else not self._has_validated

    def around(self, name: str, batch: Any) -> AbstractContextManager[Any]:
        scorer = self.calibrator.scorer
        if name == "validation_step" and not self._has_validated:
            # A sanity check has weights that may hide a difference, so the first real validation is watched too.
            is_due = scorer is not None or name not in self._findings
            return self._watch_validation(scorer) if is_due else nullcontext()
        if name != "training_step" or scorer is None:
            return nullcontext()
        if self._label_pairs is not None:
            self._compare_labels(scorer, batch)
        is_first, self._has_trained = not self._has_trained, True
        return self._watch_training(batch) if is_first and self._training_shows_inputs() else nullcontext()

    @property
    def _pipeline(self) -> TrainerPipeline:
        return self.calibrator.pipeline()

    def _note(self, check: str, findings: list[Finding]) -> None:
        self._findings[check] = findings
        if (scorer := self.calibrator.scorer) is not None:
            scorer.keep(findings)

    @contextmanager
    def _watch_validation(self, scorer: HeldOutScorer | None) -> Iterator[None]:
        module, pipeline = self.module, self._pipeline
        if scorer is not None:
            self._has_validated = True
            validated_on = self.prepared if self.calibrator.options.has_separate_source else None
            self._note("modes", check_modes(module, pipeline, scorer.rows.first_batch, validated_on))

        def score() -> Tensor:
            return pipeline.forward(module, copy_batch(self.prepared))

        with watching_step("validation_step", module, pipeline, self.calibrator.head, score) as findings:
            yield
        self._note("validation_step", findings)

    def _training_shows_inputs(self) -> bool:
        """Return whether only the training step can show how the user prepares rows like the held-out ones."""
        options, step = self.calibrator.options, self.module.training_step
        is_np_torch_step = str(getattr(step, "__module__", "")).startswith("np_torch.")
        is_shown_elsewhere = self.trainer.enable_validation or options.score_fn or options.has_separate_source
        return not (is_np_torch_step or is_shown_elsewhere)

    @contextmanager
    def _watch_training(self, batch: Any) -> Iterator[None]:
        # Tracing would run a compiled step eagerly, which may need more memory than there is.
        if self.prepared is None or not can_score_unnoticed(self.module) or torch_api.is_compiled(self.module):
            self._note("training_step", check_training_step(self._pipeline, None, Trace()))
            yield
            return
        batch = copy_batch(batch)  # as it reaches the step: a callback may rightly have augmented it
        ours = trace_scoring(self.module, self._pipeline, batch)
        with tracing(self.module) as theirs:
            yield
        self._compare_training_step(batch, theirs, ours)

    def _compare_training_step(self, batch: Any, theirs: Trace, ours: Trace | None) -> None:
        self._unscored = (batch, theirs) if ours is None else None
        self._note("training_step", check_training_step(self._pipeline, ours, theirs))

    def _compare_labels(self, scorer: HeldOutScorer, batch: Any) -> None:
        earlier, self._label_pairs = self._label_pairs or [], None
        if callable(scorer.rows.label_key):  # it may itself do the recoding
            return
        try:
            pairs = [*earlier, np.stack([_labels_of(given, scorer) for given in (self.raw, batch)])]
        except (TypeError, ValueError):  # labels that become one-hot, soft or signed are no other classes
            self._note("labels", [Finding("Whether the labels reach training_step unchanged.", NotChecked)])
            return
        before, after = np.concatenate(pairs, axis=1)
        if len(before) < ROWS_TO_SHOW_RECODING:
            self._label_pairs = pairs
        else:
            self._note("labels", check_labels_stay(before, after))


class InferenceWatcher(LoopWatcher):
    """Checks the first step of `validate`, `test` or `predict`. Its warnings go into no certificate."""

    def __init__(
        self, trainer: Trainer, options: Options, refresh: Callable[[], Head[Any]], tracker: WeightTracker
    ) -> None:
        super().__init__(trainer)
        self.options, self._refresh, self.tracker = options, refresh, tracker
        self._has_begun = False

    def wants_next_batch(self) -> bool:
        return not self._has_begun

    def around(self, name: str, batch: Any) -> AbstractContextManager[Any]:
        is_first, self._has_begun = not self._has_begun, True
        scorer = self._checked_scorer() if is_first else None
        return nullcontext() if scorer is None else self._watch(name, scorer)

    def _checked_scorer(self) -> CheckedScorer | None:
        """Check the model and the first batch. Return the scorer to compare the step with, if that can tell more."""
        head = self._refresh()  # start hooks after ours may have swapped the weights
        if not head.is_calibrated or head.provenance is None:
            return None
        try:
            pipeline = TrainerPipeline.of(self.trainer, self.options, head)
        except ValueError:  # score_fn names a method of a DataModule that is not here
            pipeline = TrainerPipeline.of(self.trainer, None, head)
        scorer = CheckedScorer(self.module, head, pipeline, strict=False, tracker=self.tracker)
        findings = check_loop_pipeline(self.module, scorer)
        emit(findings or ([] if self.raw is None else scorer.check_inputs(self.raw)))
        if findings or scorer.provenance is None or self.prepared is None:
            return None
        return scorer if (pipeline.score_fn is None) == (scorer.provenance.score_fn is None) else None

    @contextmanager
    def _watch(self, name: str, scorer: CheckedScorer) -> Iterator[None]:
        def score() -> Tensor:
            with evaluating(self.module):
                return scorer.after_hooks().run(copy_batch(self.prepared))

        with watching_step(name, self.module, scorer.pipeline, scorer.head, score) as findings:
            yield
        emit(findings)


def _labels_of(batch: Any, scorer: HeldOutScorer) -> Rows:
    reader = scorer.rows.label_reader()
    reader.add(batch)
    return reader.labels(scorer.rows.head.label_space)

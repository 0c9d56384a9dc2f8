"""The state of one `fit`: which rows are held out, and whether the Trainer respects that."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from np_torch.data.held_out import HeldOutRows
from np_torch.data.rows import CalibrationRows
from np_torch.data.set_aside import GivenRows
from np_torch.data.split import remember
from np_torch.errors import UnsafeSetupError, emit
from np_torch.heads.base import Head
from np_torch.heads.choice import check_model_has_classes, check_task_suits, has_open_head, widened, with_options
from np_torch.heads.multiclass import NPMulticlassHead
from np_torch.internals import lightning_api
from np_torch.internals.patches import Patch, wrap_method
from np_torch.scoring.checksums import local_part
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.fingerprint import compare_weights
from np_torch.scoring.model_state import preserve_random_state
from np_torch.training.callback.calibrator import Calibrator
from np_torch.training.callback.loops import FitLoops
from np_torch.training.callback.scoring import HeldOutScorer, TrainerPipeline
from np_torch.training.callback.setup_checks import check_processes_agree

DURING_FIT = (
    "There is no threshold during fit, since held-out rows must not steer it: validate on scores, as with NPPower."
)
INTERRUPTED = "The fit was interrupted. Save a checkpoint with this Trainer, or resume one."


class Fit:
    """Filters lazily: the data exists only after the module's `setup`, and a resumed split only after loading."""

    def __init__(self, calibrator: Calibrator, locate_head: Callable[..., Head[Any]]) -> None:
        self.calibrator, self._locate_head = calibrator, locate_head
        self.trainer: Trainer = calibrator.trainer
        self.module: LightningModule = calibrator.module
        self.finished = False
        self._rows: CalibrationRows | None = None
        self._validation: Any = None
        self._earlier_rows: tuple[str, ...] = ()
        self.loops = FitLoops(calibrator)

    @property
    def rows(self) -> CalibrationRows:
        if self._rows is None:
            with preserve_random_state():
                lightning_api.request_train_loaders(self.trainer)
        if self._rows is None:
            raise _not_intercepted()
        return self._rows

    def intercept(self) -> list[Patch]:
        """Unlike any hook, the strategy's `teardown` comes after all `on_train_end` and before the move to the CPU."""
        patches = lightning_api.intercept_loaders(self.trainer, self._filter_training, self._check_validation)
        lightning_api.forget_train_loaders(self.trainer)  # an earlier `setup` may have counted the steps
        teardown = wrap_method(self.trainer.strategy, "teardown", self._finish_before)
        return [*patches, *self.loops.intercept(), teardown]

    def withdraw_threshold(self) -> None:
        head = self._head()
        head.copy_from(self.calibrator.failed(DURING_FIT))

    def start(self) -> None:
        """Check that the loaders in use are the right ones."""
        self.withdraw_threshold()  # again: the learning-rate finder loads a checkpoint after on_fit_start
        if self._rows is None:
            raise _not_intercepted()
        self._rows.check_in_use(self.trainer.train_dataloader)
        if self._validation is None and self.trainer.enable_validation:
            with preserve_random_state():
                lightning_api.request_validation_loaders(self.trainer)

    def check_validation_in_use(self) -> None:
        if self._rows is not None:
            self._rows.check_swapped(self.trainer.val_dataloaders, "validation")

    def commit(self) -> bool:
        """Make the last checks before the first step, and tie the weights to the split. Return whether that was now."""
        calibrator, rows = self.calibrator, self.rows
        if calibrator.scorer is not None and calibrator.scorer.rows is rows:
            calibrator.scorer.emit_pending()
            return False
        emit(check_processes_agree(self.trainer, rows.split.name))
        scorer = HeldOutScorer(
            rows, TrainerPipeline.of(self.trainer, calibrator.options), self.module, self.loops.verdicts
        )
        if rows.is_open and (isinstance(rows.head, NPMulticlassHead) or rows.shows_one_class):
            self._widen_to(scorer.output_width(), rows)
        emit(scorer.try_out(calibrator.head), scorer.doubts)
        calibrator.scorer, calibrator.split = scorer, rows.close_split()
        self.mark_layers()
        return True

    def mark_layers(self) -> None:
        """Have the layers that train remember the split. A callback may unfreeze more of them in any epoch."""
        if self.calibrator.scorer is not None:
            provenance = self.calibrator.head.provenance
            remember(self.module, self.calibrator.split, provenance.weights if provenance else "")

    def reopen(self, unless: Any = None) -> None:
        """Drop a split that was drawn too early, as when the module's `setup` reads `estimated_stepping_batches`."""
        if self._rows is not None and not self._rows.split.same_as(unless):
            self._rows = None
            lightning_api.forget_train_loaders(self.trainer)

    def close(self) -> None:
        """End a fit that has finished. All processes must call it."""
        provenance = self.calibrator.head.provenance
        # An `on_fit_end` hook may have loaded other weights.
        is_stale = provenance is not None and bool(
            self.calibrator.tracker.look(afresh=True).compare(provenance.weights)
        )
        if any(Collectives.of_all(self.trainer).gather(lambda: is_stale)):
            self._calibrate_live()
        self.mark_layers()
        assert self.calibrator.scorer is not None
        self.calibrator.scorer.fit_has_ended = True
        self.calibrator.scorer.emit_pending()

    def abort(self) -> None:
        self.mark_layers()
        if self.calibrator.head.failure == DURING_FIT:
            self.calibrator.head.reset(INTERRUPTED)

    def _head(self) -> Head[Any]:
        before, head, options = self.calibrator.head, self._locate_head(), self.calibrator.options
        if has_open_head(self.module):
            head = self._locate_head(with_options(head, options.task, options.head_changes))
        check_task_suits(head, options.task)
        if head is not before:
            self.reopen()
        if head.provenance is not None and not compare_weights(head.provenance.weights, self.module):
            self._earlier_rows = head.provenance.rows
        return head

    def _adopt_kind(self, blank: Head[Any]) -> None:
        if not self.calibrator.head.is_like(blank):
            self._locate_head(blank.blank()).reset(DURING_FIT)

    def _widen_to(self, logits: int | None, rows: CalibrationRows) -> None:
        """A model may have classes that the labels lack."""
        if logits is not None:
            check_model_has_classes(rows.head, logits)
        if logits is not None and logits > rows.head.classes:
            rows.head = widened(rows.head, logits)
            self._adopt_kind(rows.head)

    def _filter_training(self, loaders: Any) -> Any:
        self._head()
        calibrator = self.calibrator
        kind = HeldOutRows if calibrator.options.calibration_loader is None else GivenRows
        with preserve_random_state():
            rows = self._rows or kind(calibrator.options, self.trainer, calibrator.blank(), calibrator.split)
            filtered = rows.for_training(loaders)
        self._adopt_kind(rows.head)
        rows.recall_calibration(self._earlier_rows)
        self._rows = rows
        self._check_validation(self._validation)
        return filtered

    def _check_validation(self, loaders: Any) -> Any:
        self._validation = loaders
        if self._rows is not None and loaders is not None and self.trainer.enable_validation:
            with preserve_random_state():
                self._rows.check_apart_from(loaders, "validation")
        return loaders

    def _finish_before(self, teardown: Callable[[], None]) -> None:
        self.commit()  # in case no training step ran, as when a finished run is resumed
        self._calibrate_live()
        self.finished = True
        teardown()

    def _calibrate_live(self) -> None:
        """Give every process the head of the live weights. All must call it."""
        calibrator, processes = self.calibrator, Collectives.of_all(self.trainer)
        if processes.size > 1:  # BatchNorm statistics drift apart in the last step, and those of rank 0 are kept
            own = {name: buffer for name, buffer in self.module.named_buffers() if local_part(buffer) is buffer}
            first = processes.from_first(lambda: {name: buffer.cpu() for name, buffer in own.items()})
            for name, kept in first.items():
                if name in own and own[name].shape == kept.shape:
                    own[name].data.copy_(kept)
        calibrator.head.copy_from(calibrator.calibrate({}, processes))


def _not_intercepted() -> Exception:
    return UnsafeSetupError(
        "The train loader did not pass through NPCallback, so held-out rows would be trained on. "
        "Install a Lightning version that np_torch supports, and give the callback to the Trainer before fit."
    )

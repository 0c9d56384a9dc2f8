"""Ties a callback's head and split to the Trainer that is running, from `setup` to `teardown` and beyond."""

from collections.abc import Callable, Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from np_torch.errors import NotCalibratedError, UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.modules.head import NPHead
from np_torch.modules.multiclass import NPMulticlassHead
from np_torch.modules.storage import find_record
from np_torch.training import internals
from np_torch.training.callback.calibrator import Calibrator
from np_torch.training.callback.fitting import SPLIT_ATTRIBUTE, Fit
from np_torch.training.callback.refusals import find_head
from np_torch.training.callback.restoring import reconcile, stored_split
from np_torch.training.callback.scoring_pass import weights_digest
from np_torch.training.callback.seal import Seal
from np_torch.training.callback.spawn import Mailbox
from np_torch.training.internals import Patch, wrap_method
from np_torch.training.options import Options
from np_torch.training.rows.calibration_rows import StoredSplit

DURING_FIT = (
    "There is no threshold during fit, since held-out rows must not steer it: validate on scores, as with NPPower."
)
INTERRUPTED = "The fit was interrupted. Save a checkpoint with this Trainer, or resume one."


class Attachment:
    """Three methods of the strategy are wrapped, since no hook comes at the right moment:

    - `save_checkpoint` sees the weights that are really written, after weight averaging and for weights-only files.
    - `load_model_state_dict` sees every load, also of files without callback states.
    - `teardown` comes after all `on_train_end` hooks and before the move to the CPU.
    """

    def __init__(self, options: Options, callback: Callback) -> None:
        self.options, self.callback = options, callback
        self.fit: Fit | None = None
        self._own_head = NPHead(**options.head_changes)
        self._head: Head[Any] = self._own_head
        self._split: StoredSplit | None = None
        self._seal: Seal | None = None
        self._mailbox = Mailbox()
        self._calibrator: Calibrator | None = None
        self._patches: list[Patch] = []
        self._saver: Patch | None = None
        self._found_head: Head[Any] | None = None
        self._finished = False

    @property
    def head(self) -> Head[Any]:
        self._collect_mail()
        return self._head

    @property
    def split(self) -> StoredSplit | None:
        self._collect_mail()
        return (self._calibrator and self._calibrator.split) or self._split

    def current_head(self) -> Head[Any]:
        head = self.head
        if self._seal is not None and self._seal.is_visibly_broken(head):
            raise NotCalibratedError(
                "The model's weights have changed since calibration, so the threshold no longer belongs to them. "
                "If they came from a checkpoint, use NPHead.from_checkpoint on the same file. "
                "Scoring without model.eval() changes them too, through BatchNorm."
            )
        return head

    def begin(self, trainer: Trainer, module: LightningModule, *, fitting: bool) -> None:
        split, previous = self.split, self._calibrator
        own_split = getattr(module, SPLIT_ATTRIBUTE, None)
        if fitting and trainer.global_step > 0 and not (split or own_split) and self.options.calibration_loader is None:
            raise _trained_on_all_rows("This Trainer has already trained")
        if previous is not None and previous.module is not module:
            self._renew_own_head()
            previous, split = None, None if fitting else split
        self._split = own_split or split

        self._calibrator = calibrator = Calibrator(self.options, trainer, module, self._own_head)
        calibrator.split, self._found_head, self._finished = self._split, None, False
        # `configure_callbacks` makes a new callback for each stage, which takes over the calibration.
        saver = _Saver.of(trainer)
        earlier = previous or (saver.calibrator if saver else None)
        if earlier is not None and earlier.module is module and not fitting:
            calibrator.continue_from(earlier, with_rows=earlier is previous)
        if self._saver is not None and self._saver.owner is trainer.strategy:
            self._saver.undo()
        self._saver = wrap_method(trainer.strategy, "save_checkpoint", _Saver(calibrator, self.callback))
        self._patches = [wrap_method(trainer.strategy, "load_model_state_dict", self._load)]
        if fitting:
            self.fit = Fit(calibrator)
            self._patches += internals.intercept_loaders(trainer, self._filter_training, self.fit.check_validation)
            self._patches.append(wrap_method(trainer.strategy, "teardown", self._finish_before))

    def withdraw_threshold(self) -> None:
        head = self._find_head()
        head.copy_from(self._active().template)
        head.reset(DURING_FIT)

    def start_training(self) -> None:
        assert self.fit is not None
        self.withdraw_threshold()  # again: the learning-rate finder loads a checkpoint after on_fit_start
        self.fit.start()

    def start_evaluation(self) -> Head[Any]:
        head, calibrator = self._find_head(), self._active()
        if self._is_stale():
            calibrator.rows = None  # whatever changed the weights may have trained on them
            head.reset("The model's weights have changed since calibration. Pass their checkpoint as ckpt_path.")
        known = head if head.is_calibrated else calibrator.recall()
        if known is not None:
            self._adopt(known.reranked(**head.changes(**self.options.head_changes)))
        return head

    def ensure_next_save(self, trainer: Trainer, module: LightningModule) -> None:
        """Wrap one save where no wrapper is in place: after an exception, and in the parent of spawned processes."""
        saver = _Saver.of(trainer)
        if saver is not None and saver.callback is self.callback:
            return
        split, calibrator = self.split, self._calibrator
        if calibrator is None or calibrator.trainer is not trainer:
            calibrator = Calibrator(self.options, trainer, module, self.head)
            calibrator.split = split
            if self._seal is not None and self._head.is_calibrated:
                calibrator.remember(self._head, self._seal.weights)

        def save_once(write: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            patch.undo()
            calibrator.save(write, *args, **kwargs)

        patch = wrap_method(trainer.strategy, "save_checkpoint", save_once)

    def end(self) -> bool:
        """Leave only the checkpoint wrapper in place. Return whether a fit ran to its end."""
        if self.fit is not None and self._finished:
            trainer, calibrator = self.fit.trainer, self.fit.calibrator
            # An `on_fit_end` hook may have loaded other weights.
            if trainer.strategy.reduce_boolean_decision(self._is_stale(), all=False):
                self._adopt(self.fit.finish())
            if internals.returns_to_parent(trainer):
                contents = {"record": calibrator.record(self._head), "kind": self._head.kind}
                parcel = self._mailbox.parcel({**contents, "digest": weights_digest(calibrator.module)})
                internals.send_to_parent(trainer, parcel)
        self._release()
        return self._finished

    def abort(self) -> None:
        if self.fit is not None and not self._finished and self._head.failure == DURING_FIT:
            self._head.reset(INTERRUPTED)
        self._release()
        if self._saver is not None:
            self._saver.undo()

    def __getstate__(self) -> dict[str, Any]:
        # A copy takes the head and the split along, but is tied to no Trainer.
        split = self.split
        return {**vars(self), "_split": split, "fit": None, "_calibrator": None, "_patches": [], "_saver": None}

    def _active(self) -> Calibrator:
        assert self._calibrator is not None
        return self._calibrator

    def _owns_head(self) -> bool:
        return self._head is self._own_head

    def _renew_own_head(self) -> None:
        """Leave the old head to whoever kept it beside the old model."""
        old, self._own_head = self._own_head, self._own_head.blank()
        self._own_head.copy_from(old)
        if self._head is old:
            self._head = self._own_head

    def _find_head(self) -> Head[Any]:
        # Not in `begin`: the module may build its head in its own `setup`, which comes later.
        calibrator = self._active()
        head = find_head(calibrator.module) or self._own_head
        if head is not self._found_head:
            self._head = self._found_head = head
            calibrator.template = head.blank(**head.changes(**self.options.head_changes))
            if self.options.band_holdout and not isinstance(head, NPHead):
                raise ValueError("band_holdout is for two classes; leave it out with an NPMulticlassHead.")
            if self.fit is not None:
                self.fit.reopen()
        return head

    def _filter_training(self, loaders: Any) -> Any:
        assert self.fit is not None
        self._find_head()
        return self.fit.filter_training(loaders)

    def _load(self, load: Callable[..., None], checkpoint: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        head, calibrator, fitting = self._find_head(), self._active(), self.fit is not None
        record = find_record(checkpoint, "The checkpoint")
        split = stored_split(record)
        if fitting and split is None and self.options.calibration_loader is None and checkpoint.get("global_step"):
            raise _trained_on_all_rows("The checkpoint was trained")
        built = {} if self._owns_head() else head.settings
        load(checkpoint, *args, **kwargs)
        if record is not None:
            saved = type(head).from_record(record, "the checkpoint")
        elif self._owns_head():
            saved = calibrator.template.blank()
            saved.reset("The checkpoint that was loaded was saved without NPCallback.")
        else:
            saved = head
        head.copy_from(reconcile(saved, head.changes(**self.options.head_changes), built, fitting=fitting))
        calibrator.template, self._seal = head.blank(), None  # sealed once the Trainer has cast the weights
        if self.fit is None and not (split and split.same_as(calibrator.split)):
            calibrator.rows = None  # another run's weights may have trained on this run's held-out rows
        if self.fit is not None and split is not None:
            self.fit.reopen(unless=split)
        if self.fit is None or split is not None:
            self._split = calibrator.split = split
            setattr(calibrator.module, SPLIT_ATTRIBUTE, split)

    def _finish_before(self, teardown: Callable[[], None]) -> None:
        assert self.fit is not None
        self._adopt(self.fit.finish())
        self._finished = True
        teardown()

    def _adopt(self, head: Head[Any]) -> None:
        self._head.copy_from(head)
        self._seal = None
        if head.is_calibrated:
            calibrator = self._active()
            self._seal = Seal(head, weights_digest(calibrator.module), calibrator.module)
            calibrator.remember(head, self._seal.weights)

    def _is_stale(self) -> bool:
        return self._seal is not None and self._seal.is_broken_by(self._head, self._active().module)

    def _release(self) -> None:
        while self._patches:
            self._patches.pop().undo()
        self.fit = None

    def _collect_mail(self) -> None:
        mail = self._mailbox.take()
        if mail is None:
            return
        self._calibrator = None
        kind = NPHead if mail["kind"] == NPHead.kind else NPMulticlassHead
        head: Head[Any] = kind.from_record(mail["record"], "the result of the training processes")
        if isinstance(head, NPHead):
            if self._own_head.is_calibrated:
                self._renew_own_head()
            self._own_head.copy_from(head)
            head = self._own_head
        self._head, self._split = head, stored_split(mail["record"])
        self._seal = Seal(head, mail["digest"]) if head.is_calibrated else None


class _Saver:
    """Stays on the Trainer after a fit, and steps aside if the callback is taken off it."""

    def __init__(self, calibrator: Calibrator, callback: Callback) -> None:
        self.calibrator, self.callback = calibrator, callback

    @classmethod
    def of(cls, trainer: Trainer) -> "_Saver | None":
        wrapper = getattr(trainer.strategy.save_checkpoint, "func", None)
        return wrapper if isinstance(wrapper, cls) else None

    def __call__(self, write: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        if self.callback in getattr(self.calibrator.trainer, "callbacks", []):
            self.calibrator.save(write, *args, **kwargs)
        else:
            write(*args, **kwargs)


def _trained_on_all_rows(who: str) -> Exception:
    return UnsafeSetupError(
        f"{who} with no rows held out, so none of the training rows is fit for calibration. "
        "Train from the start with NPCallback, or pass other rows as calibration_loader."
    )

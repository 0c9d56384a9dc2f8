"""The one line that adds the guarantee to a Lightning project."""

import warnings
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from np_torch.errors import NotCalibratedError
from np_torch.metrics.np_roc import np_roc
from np_torch.modules.base import Head
from np_torch.modules.head import NPHead
from np_torch.statistics.band import NPROCBand
from np_torch.statistics.band_bounds import default_alphas
from np_torch.statistics.checks import check_count, check_share
from np_torch.statistics.sizes import check_holdout
from np_torch.training.callback.attachment import Attachment
from np_torch.training.callback.refusals import check_precision, check_trainer
from np_torch.training.options import Options


class NPCallback(Callback):
    """Holds rows of the protected class out of training, and calibrates a head on them for every set of weights kept.

    If the module holds a head, that one is calibrated, and `alpha`, `delta`, `protected_class` and `randomize`
    replace its own where given. Otherwise the callback owns an `NPHead`. The options from `labels` to
    `calibration_loader` take an object, or the name of an attribute or method of the DataModule or LightningModule.

    Args:
        alpha: The bound on the protected class's error; 0.05 unless the head says otherwise.
        delta: The chance of exceeding that bound; 0.05 unless the head says otherwise.
        protected_class: The label whose error is bounded; 0 unless the head says otherwise.
        holdout: "auto", a fraction of the protected rows, or a count.
        seed: Chooses the held-out rows.
        labels: A label for each row of the train loader's data set; saves a pass where it exposes none.
        groups: A group, such as a patient, for each row. Whole groups are held out.
        score_fn: `score_fn(model, batch)` gives the scores. A named method gets the batch alone.
        eval_dataset: The training rows, in their order, with inference transforms.
        calibration_loader: Rows that you set aside yourself. Nothing is then held out.
        band_holdout: The share of the other class to hold out too, for a bound on the type II error.
        randomize: Whether to spend all of delta by tossing a coin between two ranks.
        label_key: The labels' place or key in a batch, where that is not evident.
        verbose: Whether to print the certificate after fit.
    """

    def __init__(
        self,
        alpha: float | None = None,
        delta: float | None = None,
        *,
        protected_class: int | None = None,
        holdout: int | float | str = "auto",
        seed: int = 0,
        labels: Any = None,
        groups: Any = None,
        score_fn: str | Callable[[Any, Any], Any] | None = None,
        eval_dataset: Any = None,
        calibration_loader: Any = None,
        band_holdout: float = 0.0,
        randomize: bool | None = None,
        label_key: int | str | None = None,
        verbose: bool = True,
    ) -> None:
        given = {"alpha": alpha, "delta": delta, "protected_class": protected_class, "randomize": randomize}
        head_changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        self.options = Options(
            head_changes=head_changes,
            holdout=check_holdout(holdout),
            seed=check_count("seed", seed),
            labels=labels,
            groups=groups,
            score_fn=score_fn,
            eval_dataset=eval_dataset,
            calibration_loader=calibration_loader,
            band_holdout=check_share("band_holdout", band_holdout),
            label_key=label_key,
        )
        self.verbose = verbose
        self._attachment = Attachment(self.options, self)

    @property
    def head(self) -> Any:
        """The `NPHead`, or the module's `NPMulticlassHead`. Raises if the weights have changed since calibration."""
        return self._attachment.current_head()

    @property
    def holdout_indices(self) -> Tensor:
        """`(members, n)` positions, in the train loader's data set, of the rows that each member is calibrated on."""
        members, split = self._attachment.head.members, self._attachment.split
        if split is None:
            raise NotCalibratedError("No rows are held out yet: that happens when fit starts.")
        return split.holdout.expand(members, -1).clone()

    @property
    def band(self) -> NPROCBand | None:
        """The NP-ROC band of the held-out rows. None without `band_holdout`, and before calibration."""
        head: Head[Any] = self.head
        if not isinstance(head, NPHead) or head.evidence is None or not head.certificate.type2_n:
            return None
        return np_roc(
            head.evidence.scores,
            head.evidence.labels,
            delta=head.delta,
            alphas=sorted({*default_alphas().tolist(), head.alpha}),
            protected_class=head.protected_class,
            members=head.members,
        )

    def training_loaders(self) -> list[Any]:
        """Return unshuffled, undistributed loaders over the training rows alone: one, or one for each member.

        Learn input scaling from these, in `on_fit_start` or later.
        """
        if self._attachment.fit is None:
            raise RuntimeError("training_loaders is available during fit only, from on_fit_start on.")
        return self._attachment.fit.rows.training_readers()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_trainer(trainer, self, stage)
        self._attachment.begin(trainer, pl_module, fitting=stage == "fit")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attachment.withdraw_threshold()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attachment.start_training()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        # Not earlier: the trial scoring may need what the module's own start hooks set up.
        if self._attachment.fit is not None:
            self._attachment.fit.commit()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._attachment.fit is None:
            check_precision(trainer, self._attachment.start_evaluation())

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        check_precision(trainer, self._attachment.start_evaluation())

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        check_precision(trainer, self._attachment.start_evaluation())

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._attachment.ensure_next_save(trainer, pl_module)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not self._attachment.end() or not trainer.is_global_zero:
            return
        head = self._attachment.head
        if not head.is_calibrated:
            warnings.warn(f"Training finished, but calibration failed. {head.failure}", stacklevel=2)
        elif self.verbose:
            print(head.certificate, flush=True)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._attachment.abort()

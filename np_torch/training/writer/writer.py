"""The callback that writes a predict run's labels."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from np_torch.errors import UnsafeSetupError
from np_torch.inference.predict_module import PredictingModule, check_columns, check_key
from np_torch.internals import lightning_api
from np_torch.internals.patches import Patch
from np_torch.training.callback.callback import NPCallback
from np_torch.training.callback.setup_checks import can_calibrate
from np_torch.training.writer.job import BesideCallback, Job, LabelSource
from np_torch.training.writer.output import Folder, require_pyarrow


class NPPredictionWriter(Callback):
    """Writes each row of `trainer.predict` once, from any number of processes, as a Parquet data set.

    It takes `predictor.to_lightning()`, or your own module beside an `NPCallback`. The columns are `row`, the
    position in the data set; `score`; `label`; and `loader` if there are several. Scores of shape `(N, K)` and labels
    of shape `(N, L)` are lists. Each part has the certificate as JSON in its metadata, under `np_torch.certificate`.
    The parts appear, and then `_SUCCESS`, only once all rows are written.

    Args:
        folder: A path or an fsspec address that all processes see.
        overwrite: Whether to replace a result in that folder. It stays readable until the new one is complete.
        columns: Further columns, such as identifiers, from each batch as the loader gives it: a list of its keys,
            or a dict from a column's name to a key, a place or a function of the batch. Each gives `(N, ...)` values.
        subgroups: The key, place or function that gives a batch's `(N,)` subgroups. Each row then meets its own
            subgroup's threshold, and there is a column `subgroup`.

    Examples:
        >>> import lightning, pyarrow.parquet, tempfile, torch
        >>> from np_torch import NPHead, NPPredictionWriter, NPPredictor
        >>> predictor = NPPredictor(torch.nn.Identity(), NPHead().calibrate(range(1, 101)))
        >>> loader = torch.utils.data.DataLoader(torch.tensor([99.0, 99.5]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     writer = NPPredictionWriter(folder)
        ...     trainer = lightning.Trainer(callbacks=[writer], devices=1, logger=False, enable_progress_bar=False)
        ...     trainer.predict(predictor.to_lightning(), loader, return_predictions=False)
        ...     pyarrow.parquet.read_table(folder).to_pydict()
        {'row': [0, 1], 'score': [99.0, 99.5], 'label': [0, 1]}
    """

    def __init__(
        self,
        folder: str | Path,
        *,
        overwrite: bool = False,
        columns: list[str] | dict[str, int | str | Callable[[Any], Any]] | None = None,
        subgroups: int | str | Callable[[Any], Any] | None = None,
    ) -> None:
        require_pyarrow()
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise TypeError(f"folder must be a path or an fsspec address; got {folder!r}.")
        if not isinstance(overwrite, bool):
            raise TypeError(f"overwrite must be True or False; got {overwrite!r}.")
        if subgroups is not None:
            check_key("subgroups", subgroups)
        self.folder, self.overwrite, self.subgroups = os.fspath(folder), overwrite, subgroups
        self.columns = check_columns({} if columns is None else columns)
        self._job: Job | None = None
        self._patches: list[Patch] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "predict":
            return
        self._check_trainer(trainer)
        source = self._source(trainer, pl_module)
        subgroups = source.subgroups if isinstance(source, PredictingModule) else self.subgroups
        columns = self.columns | ({} if subgroups is None else {"subgroup": subgroups})
        self._job = Job(trainer, source, Folder(self.folder), columns, self.overwrite)
        self._patches += [
            Patch(source, "column_keys", list(columns.values())),
            Patch(pl_module, "allow_zero_length_dataloader_with_multiple_devices", True),
            lightning_api.intercept_predict_loaders(trainer, self._job.share_out),
        ]

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._job and isinstance(self._job.source, BesideCallback):
            self._patches += self._job.source.intercept()

    def on_predict_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._job and isinstance(self._job.source, BesideCallback):
            self._job.source.subgroups = self._job.shares[dataloader_idx].peek_columns().get("subgroup")

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._job:
            if isinstance(self._job.source, BesideCallback):
                self._job.source.decide()
            self._job.add(dataloader_idx)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Not `on_predict_end`, which a process without rows skips.
        if job := self._detach():
            job.finish()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if (job := self._detach()) and job.part:
            job.part.discard()

    def _detach(self) -> Job | None:
        while self._patches:
            self._patches.pop().undo()
        job, self._job = self._job, None
        return job

    def _source(self, trainer: Trainer, module: LightningModule) -> LabelSource:
        if isinstance(module, PredictingModule):
            if self.subgroups is not None:
                self._patches.append(Patch(module, "subgroups", self.subgroups))
            return module
        for callback in getattr(trainer, "callbacks", []):
            if isinstance(callback, NPCallback):
                return BesideCallback(trainer, callback)
        raise UnsafeSetupError(
            f"NPPredictionWriter needs a threshold for this {type(module).__name__}. Predict with "
            "NPPredictor.from_checkpoint(path, model).to_lightning(), or add an NPCallback and pass ckpt_path."
        )

    def _check_trainer(self, trainer: Trainer) -> None:
        if sum(isinstance(each, NPPredictionWriter) for each in getattr(trainer, "callbacks", [])) > 1:
            raise UnsafeSetupError("The Trainer has two NPPredictionWriters. Keep one, and copy its folder.")
        # A sharded model's forward needs all processes, and ours run unequally many batches.
        if not can_calibrate(trainer) or lightning_api.is_model_parallel(trainer):
            raise UnsafeSetupError(
                "NPPredictionWriter supports one device other than XLA, ddp and ddp_spawn; got "
                f"{type(trainer.strategy).__name__}. Use ddp, with the model of NPPredictor.from_checkpoint."
            )

"""One call of `trainer.predict` with a writer, in one process."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from np_torch.errors import UnsafeSetupError, warn
from np_torch.inference.predict_module import Decisions, Key, PredictingModule, without_columns
from np_torch.internals import lightning_api
from np_torch.internals.patches import Patch
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.model_state import is_observed
from np_torch.training.callback.callback import NPCallback
from np_torch.training.callback.report import LoopScorer
from np_torch.training.writer.output import Folder, Part
from np_torch.training.writer.shares import Share
from np_torch.training.writer.streams import StreamShare, make_share


class BesideCallback:
    """The certified scores and labels of the user's own module, whatever its `predict_step` returns."""

    def __init__(self, trainer: Trainer, callback: NPCallback) -> None:
        self.trainer, self.module, self._attachment = trainer, trainer.lightning_module, callback._attachment
        self.column_keys: Sequence[Key] = ()
        self.latest: Decisions | None = None
        self.subgroups: Any = None
        """Those of the batch whose step is due."""
        self._has_step = lightning_api.overrides(self.module, "predict_step")

    @property
    def certificate(self) -> Any:
        return self._attachment.head.certificate

    def intercept(self) -> list[Patch]:
        """Start to keep each batch, once the callback has found the head."""
        if is_observed(self.module):
            raise UnsafeSetupError(
                "A forward hook on the model would see each row twice, since NPPredictionWriter scores it itself. "
                "Remove the hook, or predict with NPPredictor(model, callback.head).to_lightning()."
            )
        attachment = self._attachment
        assert attachment.watcher is not None
        self._scorer = LoopScorer(
            self.trainer, attachment.options, attachment.locate_head(), attachment.watcher.tracker
        )
        # Lightning's default step would hand a batch to `forward` whole, labels and all.
        steps = [] if self._has_step else [Patch(self.module, "predict_step", self._step)]
        return [self._scorer.intercept(), *steps]

    def decide(self) -> Decisions:
        """Label the loop's latest batch, unless our own step just has."""
        if self._scorer.batch is None:
            raise TypeError("NPPredictionWriter needs a predict_step that takes a batch, not dataloader_iter.")
        if self.latest is None:
            head = self._scorer.head
            scores = self._scorer.score(without_columns(self._scorer.batch, self.column_keys, head))
            self.latest = Decisions.of(head, scores, self.subgroups)
        return self.latest

    def _step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self.decide().labels.clone()


LabelSource = PredictingModule | BesideCallback


class Job:
    """The processes talk before the first batch and after the last, never between: they have unequally many."""

    def __init__(
        self, trainer: Trainer, source: LabelSource, folder: Folder, columns: Mapping[str, Key], overwrite: bool
    ) -> None:
        self.trainer, self.source, self.folder = trainer, source, folder
        self.columns, self.overwrite, self.processes = columns, overwrite, Collectives.of_all(trainer)
        self.shares: list[Share] = []
        self.part: Part | None = None
        self._certificate: dict[str, Any] = {}
        self._in_first(lambda: folder.check_is_free(overwrite))
        run = self.processes.from_first(lambda: uuid.uuid4().hex[:12])
        self.name = f"part-{self.processes.rank:05d}-{run}.parquet"
        self._check_folder_is_shared(run)

    def share_out(self, loaders: Any) -> Any:
        self.shares = [
            make_share(each, self.columns, self.processes) for each in lightning_api.flatten_loaders(loaders)
        ]
        return lightning_api.replace_loaders(loaders, list(self.shares))

    def add(self, loader: int) -> None:
        """Keep the decisions of the step that has just run."""
        decisions, self.source.latest = self.source.latest, None
        if decisions is None:
            raise RuntimeError("A step ran without the predictor or the NPCallback, so there are no labels to write.")
        scores, labels = decisions
        if scores.shape[1] == 1 and labels.ndim == 1:
            scores = scores[:, 0]
        self._write(loader, scores, labels, self.shares[loader].take(len(labels)))

    def finish(self) -> None:
        """Publish the parts if every process has labelled all its rows. All processes must call it."""
        is_finished = bool(self.shares) and all(share.is_finished() for share in self.shares)
        finished, sizes = zip(
            *self.processes.gather(lambda: (is_finished, self.part.rows if self.part else 0)), strict=True
        )
        if all(finished) and not any(sizes) and self.processes.rank == 0:  # readers need a file, to know the columns
            none = {"row": np.zeros(0, np.int64), **{name: [] for name in self.columns}}
            self._write(0, torch.zeros(0, device="cpu"), torch.zeros(0, dtype=torch.int64, device="cpu"), none)
        parts = [part for part in self.processes.gather(self._close) if part is not None]
        if not all(finished):
            return self._report_cut(sum(sizes))
        for share in self.shares:
            if isinstance(share, StreamShare):
                share.check()
        names, certificates, schemas = zip(*parts, strict=True)
        if any(each != certificates[0] for each in certificates):
            raise UnsafeSetupError("The processes have different certificates. Give each the same checkpoint.")
        schema = Part.common_schema(schemas)
        self.processes.gather(lambda: self.part.conform_to(schema) if self.part else None)
        self._in_first(lambda: self.folder.check_is_free(self.overwrite))  # another job may have finished meanwhile
        self._in_first(lambda: self.folder.publish(list(names)))

    def _write(self, loader: int, scores: torch.Tensor, labels: torch.Tensor, columns: dict[str, Any]) -> None:
        if self.part is None:
            self._certificate = self.source.certificate.to_dict()
            self.part = Part(self.folder.filesystem, self.folder.hidden(self.name), self._certificate)
        which = {"loader": np.full(len(labels), loader, np.int64)} if len(self.shares) > 1 else {}
        self.part.add({**which, "row": columns.pop("row"), "score": scores, "label": labels, **columns})

    def _close(self) -> tuple[str, str, Any] | None:
        if self.part is None:
            return None
        self.part.close()
        return self.name, repr(self._certificate), self.part.schema

    def _report_cut(self, rows: int) -> None:
        message = (
            f"after {rows:,} rows, so {self.folder.address} has no new result. "
            "Those rows are in its hidden files that end in .unfinished."
        )
        limit = self.trainer.limit_predict_batches
        if isinstance(limit, float) and limit == 1:
            raise RuntimeError(f"The loop ended before the loader's last row, {message}")
        if self.processes.rank == 0:
            warn(f"limit_predict_batches or fast_dev_run stopped the run {message}")

    def _check_folder_is_shared(self, run: str) -> None:
        """This also shows, before any work is done, that the folder can be written."""
        probe = self._in_first(lambda: self.folder.put_probe(run))
        is_shared = all(self.processes.gather(lambda: self.folder.has(probe)))
        self._in_first(lambda: self.folder.filesystem.rm_file(self.folder.path(probe)))
        if not is_shared:
            raise UnsafeSetupError(
                f"The processes do not all see the same {self.folder.address}. Use a shared disk or an object store."
            )

    def _in_first(self, task: Callable[[], Any]) -> Any:
        """Run `task` in the first process. An error of the file system is raised in all, as the kind that it is."""

        def attempt() -> Any:
            try:
                return task()
            except OSError as error:
                return error

        result = self.processes.from_first(attempt)
        if isinstance(result, OSError):
            raise result
        return result

"""Run validate, test and predict with a command's model, data and Trainer.

Rows are scored within the Trainer's own loops, so that the device and precision are those of the calibration.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden

from np_torch.cli.predictions import Predictions, TableFeed, check_predictions_path, table_writer
from np_torch.cli.table_data import TableData
from np_torch.data.options import Options
from np_torch.heads.base import Head
from np_torch.internals.patches import Patch
from np_torch.reports.outcomes import Outcomes
from np_torch.reports.run_folder import saved_cross_validation
from np_torch.reports.text import describe_certificate
from np_torch.scoring.scorer import with_row_axis
from np_torch.tables.messages import note
from np_torch.tables.splits import TEST, VALIDATION
from np_torch.training.callback.callback import NPCallback
from np_torch.training.callback.report import LoopScores, TestedRows
from np_torch.training.classifier.classifier import NPClassifier


@dataclass(frozen=True)
class Job:
    trainer: Trainer
    callback: NPCallback
    table: TableData | TableFeed | None
    """None with a user's own DataModule."""
    head: Head[Any] | None
    """The checkpoint's, at the α and δ asked for. None for a fit."""
    arguments: dict[str, Any]
    """For the Trainer's method."""

    def evaluate(self, command: str) -> None:
        head, table, arguments = self.head, self.table, dict(self.arguments)
        assert head is not None
        assert not isinstance(table, TableFeed)
        rows = "validation rows" if command == "validate" else "test rows"
        if table is not None:
            part = VALIDATION if command == "validate" and table.count(VALIDATION) else TEST
            if not table.count(part):
                if not table.record.options.get("test_folds"):
                    raise ValueError("The fit set no rows aside. Give new labelled rows as --data.source.")
                report = saved_cross_validation(Path(arguments["ckpt_path"]), head)
                print(f"The fit set no rows aside, so this is its cross-validated report, not a new test.\n\n{report}")
                return
            if table.is_new:
                rows = f"rows of {table.options.source}"
            elif command == "validate" and part == TEST:
                note("The fit had no validation rows (--data.validation), so these are the test rows.")
                rows = "test rows"
            arguments |= {"datamodule": None, "dataloaders": table.evaluation_loader(part)}
        tested = self.score(self.trainer, command, head, arguments, None if table is None else table.subgroups_of(part))
        print(describe_certificate(head.certificate, self.names(head)))
        print(f"\n{self.outcomes([(head, tested)], rows).describe()}")

    def predict(self, output: str | None, *, progress: bool) -> None:
        head, feed, trainer = self.head, self.table, self.trainer
        assert head is not None
        assert not isinstance(feed, TableData)
        if output is None:  # the user's own predict_step, and a writer among their callbacks
            trainer.predict(**self.arguments, return_predictions=False)
            note("Nothing was saved, unless by a callback of yours. --output FILE writes scores and labels.")
            return
        check_predictions_path(output, [str(feed.options.source)] if feed else [])
        with table_writer(output, progress=progress and feed is not None) as write:
            predictions, loop = (
                Predictions(head, self.names(head), write),
                LoopScores(trainer, self.callback.options, head),
            )

            def step(batch: Any) -> None:
                scores = head.shape_scores(with_row_axis(loop.score(batch), head))
                predictions.add(scores, feed.copied.popleft() if feed else [])

            with replaced_step(self.arguments["model"], "predict_step", step):
                trainer.predict(**self.arguments, dataloaders=feed, return_predictions=False)
        print(describe_certificate(head.certificate, self.names(head)))
        print(f"\nWrote {predictions.describe()} to {output}")

    def names(self, head: Head[Any]) -> list[str]:
        return self.table.record.names if self.table else [str(label) for label in range(head.classes)]

    def score(
        self, trainer: Trainer, command: str, head: Head[Any], arguments: dict[str, Any], subgroups: Any
    ) -> TestedRows:
        """Run the Trainer's test or validation loop, and return the scores and labels that pass through it."""
        collector = ScoreCollector(trainer, self.callback.options, head)
        trainer.callbacks.append(collector)  # type: ignore[attr-defined]
        model, step = arguments["model"], "test_step" if command == "test" else "validation_step"
        with nullcontext() if is_overridden(step, model) else replaced_step(model, step, lambda batch: None):
            getattr(trainer, command)(**arguments, verbose=type(model) is not NPClassifier)
        tested = collector.result(command)
        return tested if subgroups is None else replace(tested, subgroups=subgroups.tolist())

    def outcomes(self, runs: Sequence[tuple[Head[Any], TestedRows]], rows: str) -> Outcomes:
        grouped = isinstance(self.table, TableData) and self.table.row_groups is not None
        return Outcomes(runs, rows, self.names(runs[0][0]), grouped)


@contextmanager
def replaced_step(model: LightningModule, name: str, step: Callable[[Any], None]) -> Iterator[None]:
    def replacement(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        step(batch)

    patch = Patch(model, name, replacement)
    try:
        yield
    finally:
        patch.undo()


class ScoreCollector(Callback):
    """Keeps the scores and labels of the first test or validation loader."""

    def __init__(self, trainer: Trainer, options: Options, head: Head[Any]) -> None:
        self.scores = LoopScores(trainer, options, head)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if dataloader_idx == 0:
            self.scores.add(batch, 0)

    on_validation_batch_start = on_test_batch_start

    def result(self, command: str) -> TestedRows:
        trainer = self.scores.trainer
        found = self.scores.gather(trainer.test_dataloaders if command == "test" else trainer.val_dataloaders)
        if not found:
            raise ValueError(self.scores.failure or f"The data has no rows to {command} on.")
        return found[0]

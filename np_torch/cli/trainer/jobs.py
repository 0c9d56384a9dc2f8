"""What each command does with its Trainer, and what it says."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden

from np_torch.cli.output import json_text
from np_torch.cli.reports.certificates import describe_audit, describe_certificate
from np_torch.cli.trainer import results
from np_torch.cli.trainer.predictions import Predictions, TableFeed, check_predictions_path, table_writer
from np_torch.cli.trainer.scoring import ScoreCollector, replaced_step
from np_torch.cli.trainer.table_data import TableData
from np_torch.errors import TooFewRowsError
from np_torch.modules.base import Head
from np_torch.modules.files import load_checkpoint
from np_torch.modules.head import NPHead
from np_torch.modules.kinds import read_head
from np_torch.scoring.certified import with_row_axis
from np_torch.tables.parts import TEST, TRAIN, VALIDATION
from np_torch.tables.remarks import note
from np_torch.training.callback.callback import NPCallback
from np_torch.training.callback.reports.loop_scores import LoopScores, TestedRows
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

    def fit(self) -> None:
        trainer, table = self.trainer, self.table
        assert not isinstance(table, TableFeed)
        # Asking fixes the logger's version, which processes started later would otherwise each choose anew.
        if trainer.logger is None or not trainer.logger.log_dir:
            _check_unused(Path(trainer.default_root_dir))
        if table is not None and trainer.is_global_zero:
            print(table.describe(), flush=True)
        try:
            trainer.fit(**self.arguments)
        except TooFewRowsError as error:
            if table is None:
                raise
            raise TooFewRowsError(f"{error} {_explain_classes(table)}") from error
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        folder = Path(trainer.log_dir or trainer.default_root_dir)
        # Only spawned processes were given it, and the checkpoint needs its hyperparameters.
        trainer.datamodule = self.arguments.get("datamodule")  # type: ignore[attr-defined]
        trainer.save_checkpoint(folder / results.MODEL)
        if trainer.is_global_zero and self.callback.head.evidence is not None and not self.callback.head.is_calibrated:
            print(f"Saved {folder / results.MODEL}. {self.callback.head.failure}")
        elif trainer.is_global_zero:
            self._report_fit(folder)

    def evaluate(self, command: str) -> None:
        head, table, arguments = self.head, self.table, dict(self.arguments)
        assert head is not None
        assert not isinstance(table, TableFeed)
        rows = "validation rows" if command == "validate" else "test rows"
        if table is not None:
            part = VALIDATION if command == "validate" and table.count(VALIDATION) else TEST
            if not table.count(part):
                raise ValueError("The fit set no rows aside. Give a file of new labelled rows as --data.source.")
            if table.is_new:
                rows = f"rows of {table.options.source}"
            elif command == "validate" and part == TEST:
                note("The fit had no validation rows (--data.validation), so these are the test rows.")
                rows = "test rows"
            arguments |= {"datamodule": None, "dataloaders": table.evaluation_loader(part)}
        tested = self._score(
            self.trainer, command, head, arguments, None if table is None else table.subgroups_of(part)
        )
        print(describe_certificate(head.certificate, self._names(head)))
        print(f"\n{self._describe_errors(head, tested, rows)}")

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
                Predictions(head, self._names(head), write),
                LoopScores(trainer, self.callback.options, head),
            )

            def step(batch: Any) -> None:
                scores = head.shape_scores(with_row_axis(loop.score(batch), head))
                predictions.add(scores, feed.copied.popleft() if feed else [])

            with replaced_step(self.arguments["model"], "predict_step", step):
                trainer.predict(**self.arguments, dataloaders=feed, return_predictions=False)
        print(describe_certificate(head.certificate, self._names(head)))
        print(f"\nWrote {predictions.describe()} to {output}")

    def _names(self, head: Head[Any]) -> list[str]:
        return self.table.record.names if self.table else [str(label) for label in range(head.classes)]

    def _score(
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

    def _describe_errors(self, head: Head[Any], tested: TestedRows, rows: str) -> str:
        if not np.isin(tested.labels, head.protected).any():
            return f"The {rows} include none of a protected class, so they cannot check the guarantee."
        grouped = isinstance(self.table, TableData) and self.table.row_groups is not None
        title = f"Errors on {len(tested.labels):,} {rows}" + (" (one for each group and class)" if grouped else "")
        return describe_audit(
            head.audit(tested.scores, tested.labels, subgroups=tested.subgroups), self._names(head), title
        )

    def _report_fit(self, folder: Path) -> None:
        # From the file, so that all that is said is about the model that ships.
        path = str(folder / results.MODEL)
        head = read_head(load_checkpoint(path, skip_objects=True), path)
        results.write_text(folder / results.CERTIFICATE, json_text(head.certificate.to_dict()))
        sections = [describe_certificate(head.certificate, self._names(head))]
        band, rows = self.callback.band, "held-out rows"
        if isinstance(self.table, TableData) and self.table.count(TEST):
            arguments = {"model": self.arguments["model"], "dataloaders": self.table.evaluation_loader(TEST)}
            tested = self._score(self._single_device_trainer(), "test", head, arguments, self.table.subgroups_of(TEST))
            sections.append(self._describe_errors(head, tested, "test rows"))
            if band is None and isinstance(head, NPHead) and len(set(tested.labels.tolist())) == 2:
                band, rows = results.band_of(head, tested.scores, tested.labels), "test rows"
        report = "\n\n".join(sections) + "\n"
        results.write_text(folder / results.REPORT, report)
        print(f"\n{report}", flush=True)

        files = [results.MODEL, results.CERTIFICATE, results.REPORT]
        if band is not None and isinstance(head, NPHead):
            results.draw_band(folder / results.BAND, band, rows, head, self._names(head))
            files.append(f"{results.BAND} (from the {rows})")
        shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
        print(f"Saved in {shown}: {', '.join(files)}")

    def _single_device_trainer(self) -> Trainer:
        strategy = self.trainer.strategy
        return Trainer(
            strategy=SingleDeviceStrategy(
                strategy.root_device, strategy.accelerator, precision_plugin=strategy.precision_plugin
            ),
            devices=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )


def _check_unused(folder: Path) -> None:
    for name in (results.MODEL, results.CERTIFICATE, results.REPORT, results.BAND, "config.yaml"):
        if (folder / name).exists():
            raise ValueError(f"The run would overwrite {folder / name}. Choose another --trainer.default_root_dir.")


def _explain_classes(table: TableData) -> str:
    names = table.record.protected
    text = " ".join(f"Class {label} is {name!r}." for label, name in enumerate(names))
    aside = int(((table.labels < len(names)) & (table.parts != TRAIN)).sum())
    return text + (f" {aside:,} more protected rows went to --data.test and --data.validation." if aside else "")

"""`np-torch fit`: train, save, and test what was saved or, by cross-validation, the whole procedure."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy

from np_torch.cli.reports.outcomes import Outcomes
from np_torch.cli.reports.run_folder import MODEL, RunFolder, check_unused
from np_torch.cli.trainer.jobs import Job
from np_torch.cli.trainer.table_data import TableData
from np_torch.errors import InfeasibleError, NotCalibratedError, TooFewRowsError
from np_torch.modules.base import Head
from np_torch.modules.files import load_checkpoint
from np_torch.modules.head import NPHead
from np_torch.modules.kinds import read_head
from np_torch.tables.parts import TEST, TRAIN
from np_torch.training.callback.reports.loop_scores import TestedRows
from np_torch.training.classifier.classifier import NPClassifier

NewJob = Callable[[TableData, str, Path], Job]
"""Builds the same job anew for other rows, with a title for its progress bar and a folder of its own."""


def fit(job: Job, new_job: NewJob) -> None:
    trainer, table = job.trainer, job.table if isinstance(job.table, TableData) else None
    folds = table.test_folds() if table and table.options.test_folds else None
    # Asking fixes the logger's version, which processes started later would otherwise each choose anew.
    if trainer.logger is None or not trainer.logger.log_dir:
        check_unused(Path(trainer.default_root_dir))
    if table is not None and trainer.is_global_zero:
        print(table.describe(), flush=True)
    try:
        trainer.fit(**job.arguments)
    except TooFewRowsError as error:
        if table is None:
            raise
        raise TooFewRowsError(f"{error} {_explain_classes(table)}") from error
    if trainer.fast_dev_run:  # type: ignore[attr-defined]
        return
    folder = Path(trainer.log_dir or trainer.default_root_dir)
    # Only spawned processes were given it, and the checkpoint needs its hyperparameters.
    trainer.datamodule = job.arguments.get("datamodule")  # type: ignore[attr-defined]
    trainer.save_checkpoint(folder / MODEL)

    own = job.callback.head
    if own.evidence is not None and not own.is_calibrated:
        trainer.print(f"Saved {folder / MODEL}. {own.failure}")
    elif trainer.is_global_zero:
        _report(job, new_job, folder, folds)
    elif folds is not None and own.is_calibrated:
        _cross_validate(job, new_job, folder, folds)


def _report(job: Job, new_job: NewJob, folder: Path, folds: Any) -> None:
    # From the file, so that all that is said is about the model that ships.
    path = str(folder / MODEL)
    head = read_head(load_checkpoint(path, skip_objects=True), path)
    results, band, shown = RunFolder(folder, head, job.names(head)), job.callback.band, None
    try:
        if isinstance(job.table, TableData) and job.table.count(TEST):
            shown = job.outcomes([(head, _test(job, head))], "test rows")
            shortage = folds is None and shown.describe_shortage()
            advice = f"\n\n{shortage} To test every row, and ship a model that uses all, add --data.test_folds 5."
            results.add(shown.describe() + advice * bool(shortage))
        if folds is not None:
            shown = job.outcomes(_cross_validate(job, new_job, folder, folds), "cross-validated rows")
            results.add(_describe_cross_validation(job, shown))
        if shown is None and band is not None and head.evidence is not None:
            held_out = TestedRows(head.evidence.scores, head.evidence.labels.numpy(), None)
            shown = job.outcomes([(head, held_out)], "held-out rows")
        if shown is not None and isinstance(head, NPHead):
            results.draw(shown, band)
    finally:
        results.show()


def _cross_validate(job: Job, new_job: NewJob, folder: Path, folds: Any) -> list[tuple[Head[Any], TestedRows]]:
    """Make a whole run without each fold. All processes train, and the first tests."""
    assert isinstance(job.table, TableData)
    runs, count = [], job.table.options.test_folds
    for fold in range(count):
        title = f"Test run {fold + 1} of {count}"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the saved model's run has given them
                run = new_job(job.table.testing_on(folds == fold), title, folder / "test_runs")
                run.trainer.fit(**run.arguments)
                head = run.callback.head
                head.require_calibration()
                if run.trainer.is_global_zero:
                    runs.append((head, _test(run, head)))
        except (TooFewRowsError, InfeasibleError, NotCalibratedError) as error:
            advice = " A larger --data.test_folds leaves each run more rows." * isinstance(error, TooFewRowsError)
            raise type(error)(f"The model is saved, but its test stopped. {title}: {error}{advice}") from error
    return runs


def _describe_cross_validation(job: Job, outcomes: Outcomes) -> str:
    assert isinstance(job.table, TableData)
    unit = "group" if outcomes.grouped else "row"
    used = "all rows" if not job.table.count(TEST) else "all but its test rows"
    lines = [
        "Cross-validated test",
        f"Each {unit} was tested once, by one of {len(outcomes.runs)} whole runs (split, training, calibration) "
        "that never saw it.",
        f"The errors describe this procedure, not the saved model, which used {used}.",
        "The runs share training rows, so the intervals are approximate.",
    ]
    usual = outcomes.describe_usual_rule(are_logits=isinstance(job.arguments["model"], NPClassifier))
    return "\n\n".join(["\n  ".join(lines), outcomes.describe(), usual])


def _test(job: Job, head: Head[Any]) -> TestedRows:
    """Score the table's test rows, on the fit's device and in its precision."""
    assert isinstance(job.table, TableData)
    strategy = job.trainer.strategy
    trainer = Trainer(
        strategy=SingleDeviceStrategy(
            strategy.root_device, strategy.accelerator, precision_plugin=strategy.precision_plugin
        ),
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    arguments = {"model": job.arguments["model"], "dataloaders": job.table.evaluation_loader(TEST)}
    return job.score(trainer, "test", head, arguments, job.table.subgroups_of(TEST))


def _explain_classes(table: TableData) -> str:
    names = table.record.protected
    text = " ".join(f"Class {label} is {name!r}." for label, name in enumerate(names))
    aside = int(((table.labels < len(names)) & (table.parts != TRAIN)).sum())
    return text + (f" {aside:,} more protected rows went to --data.test and --data.validation." if aside else "")

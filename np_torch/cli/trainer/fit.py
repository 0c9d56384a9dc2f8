"""`np-torch fit`: train, save, and test what was saved or, by cross-validation, the whole procedure."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy

from np_torch.cli.reports.outcomes import Outcomes
from np_torch.cli.reports.run_folder import MODEL, RunFolder, check_unused
from np_torch.cli.trainer.jobs import Job
from np_torch.cli.trainer.saved_report import CROSS_VALIDATED
from np_torch.cli.trainer.table_data import TableData
from np_torch.cli.trainer.table_terms import in_table_terms
from np_torch.errors import InfeasibleError, NotCalibratedError, TooFewRowsError
from np_torch.heads.base import Head
from np_torch.heads.checkpoints import load_checkpoint
from np_torch.heads.choice import read_head
from np_torch.tables.parts import TEST
from np_torch.tables.remarks import note
from np_torch.training.callback.report import TestedRows
from np_torch.training.classifier.classifier import TWO_CLASS_HEADS, NPClassifier

TEST_EVERY_ROW = "To test every row, and ship a model that uses all, add --data.test 0 --data.test_folds 5."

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
    if table is not None and folds is None and table.record.options.get("test_folds") and trainer.is_global_zero:
        note("To give a resumed fit its cross-validated test, add the first run's config.yaml as --config.")
    with in_table_terms(table, set()):
        trainer.fit(**job.arguments)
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
            results.add(shown.describe() + (f"\n\n{shortage}\n{TEST_EVERY_ROW}" if shortage else ""))
        if folds is not None:
            results.add("The cross-validated test did not finish.")
            shown = job.outcomes(_cross_validate(job, new_job, folder, folds), "cross-validated rows")
            results.replace_last(_describe_cross_validation(job, shown))
        if shown is None and band is not None and head.evidence is not None:
            held_out = TestedRows(head.evidence.scores, head.evidence.labels.numpy(), None)
            # Two probabilities are stored as their difference, which a head that knows its route would refuse.
            shown = job.outcomes([(head.blank().calibrate_on(head.evidence), held_out)], "held-out rows")
        if shown is not None and isinstance(head, TWO_CLASS_HEADS):
            results.draw(shown, band)
    finally:
        results.show()


def _cross_validate(job: Job, new_job: NewJob, folder: Path, folds: Any) -> list[tuple[Head[Any], TestedRows]]:
    """Make a whole run without each fold. All processes train, and the first tests."""
    assert isinstance(job.table, TableData)
    runs, count, said = [], job.table.options.test_folds, set[str]()
    for fold in range(count):
        title, table = f"Test run {fold + 1} of {count}", job.table.testing_on(folds == fold)
        try:
            with in_table_terms(table, said, title):
                run = new_job(table, title, folder / "test_runs")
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
    used = "all but its test rows" if job.table.count(TEST) else "all rows"
    lines = [
        CROSS_VALIDATED,
        f"Each {unit} was tested once, by one of {len(outcomes.runs)} whole runs (split, training, calibration) "
        "that never saw it.",
        f"The errors describe this procedure, not the saved model, which split {used} to train and calibrate.",
        "Each run had fewer rows than that. The runs share rows, so the intervals are approximate.",
    ]
    if job.table.np_torch_doubts:
        lines.append("Warning: if rows are related, as said above, the errors below are too low.")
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

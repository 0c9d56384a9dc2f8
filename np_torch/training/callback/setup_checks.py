"""Refuse Trainers and modules under which the guarantee cannot be kept, and warn where it may not be."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from np_torch.errors import Finding, UnsafeSetupError, describe
from np_torch.heads.base import Head
from np_torch.heads.scores import as_scores
from np_torch.internals import lightning_api, torch_api
from np_torch.internals.lightning_api import overrides, part_of_lightning
from np_torch.internals.torch_api import wrapped_calls
from np_torch.scoring.batches import copy_batch, output_scores
from np_torch.scoring.checks.model import OTHER_WEIGHTS, gives_probe_scores
from np_torch.scoring.collectives import Collectives
from np_torch.scoring.model_state import device_of, is_observed, is_torchs_own
from np_torch.scoring.pipeline import ScoringPipeline
from np_torch.scoring.scorer import CheckedScorer


def check_trainer(trainer: Trainer, callback: Callback, stage: str) -> list[Finding]:
    """Refuse a second `NPCallback`, and a fit with an untested strategy."""
    callbacks: list[Callback] = getattr(trainer, "callbacks", [])
    if any(other is not callback and isinstance(other, type(callback)) for other in callbacks):
        message = (
            "The Trainer has two NPCallbacks. Keep one; NPHead.from_checkpoint(path, alpha=...) gives other levels."
        )
        return [Finding(message, UnsafeSetupError)]
    message = (
        "NPCallback supports one device other than XLA, ddp, ddp_spawn, and FSDP2 through ModelParallelStrategy; "
        f"got {type(trainer.strategy).__name__}. Set rows aside yourself and train without the callback. Then give "
        "the finished model to certify or, if it stays sharded, use collect_scores and NPHead.calibrate, with "
        "pool_scores between them."
    )
    return [Finding(message, UnsafeSetupError)] if stage == "fit" and not can_calibrate(trainer) else []


def can_calibrate(trainer: Trainer) -> bool:
    """Return whether the Trainer's strategy is one that np_torch is tested with."""
    strategies, strategy = part_of_lightning(trainer, "strategies"), trainer.strategy
    tested = (strategies.SingleDeviceStrategy, strategies.DDPStrategy, strategies.ModelParallelStrategy)
    untested = (strategies.SingleDeviceXLAStrategy, strategies.XLAStrategy, strategies.DeepSpeedStrategy)
    return isinstance(strategy, tested) and not isinstance(strategy, untested)


def find_head(module: LightningModule) -> Head[Any] | None:
    """Return the head within `module`, or None. Raise if it holds several."""
    heads = {name: part for name, part in module.named_modules() if isinstance(part, Head)}
    if len(heads) > 1:
        raise UnsafeSetupError(f"NPCallback calibrates one head, and the module holds {list(heads)}. Keep one.")
    return next(iter(heads.values()), None)


def check_processes_agree(trainer: Trainer, fingerprint: str) -> list[Finding]:
    """Refuse processes whose splits have different fingerprints. All must call it."""
    message = (
        "The processes have different training data, so one would train on rows that another holds out. "
        "Give each the whole data set in the same order (seed any random_split), and the same NPCallback seed."
    )
    fingerprints = Collectives.of_all(trainer).gather(lambda: fingerprint)
    return [Finding(message, UnsafeSetupError)] if len(set(fingerprints)) > 1 else []


def check_precision(trainer: Trainer, head: Head[Any]) -> list[Finding]:
    """Refuse a change of precision to or from 16 bits, where rounding moves blocks of rows past the threshold."""
    calibrated, current = head.trainer_precision, str(trainer.precision)
    message = (
        f"The threshold was calibrated on scores in precision {calibrated}, and this Trainer uses {current}. "
        f"Use precision={calibrated!r}, or certify the new precision with recalibrate."
    )
    is_across = calibrated and calibrated != current and "16" in calibrated + current
    return [Finding(message, UnsafeSetupError)] if is_across else []


def check_loop_pipeline(module: LightningModule, scorer: CheckedScorer) -> list[Finding]:
    """Check that the steps of the running loop will meet the weights, hooks and settings that the held-out rows did."""
    provenance, pipeline = scorer.head.provenance, scorer.pipeline
    if provenance is None:
        return []
    if absent := pipeline.lacks(provenance.hooks):
        message = f"The threshold was calibrated after {' and '.join(absent)}, which this run lacks."
        return [Finding(f"{message} Pass that DataModule, unless the loader prepares its rows the same way.")]
    # The probe needs the calibration's score_fn, and forward hooks would see it. So only the weights are compared.
    if (pipeline.score_fn is None) != (provenance.score_fn is None) or is_observed(module):
        return [Finding(OTHER_WEIGHTS)] if scorer.tracker.compare_with(provenance).new else []
    with lightning_api.validating_unlogged(module):
        findings = scorer.check()
    with lightning_api.unlogged(module):
        if not findings and pipeline.hooks and gives_probe_scores(module, provenance, pipeline) is False:
            message = "A batch transfer hook does something else in this loop than it did for the held-out rows."
            return [Finding(message)]
    return findings


def trained_on_all_rows(who: str) -> Exception:
    """Return the error for weights that were trained with no rows held out. `who` begins its message."""
    return UnsafeSetupError(
        f"{who} with no rows held out, so none of the training rows is fit for calibration. "
        "Train from the start with NPCallback, or pass other rows as calibration_loader."
    )


def check_scoring(module: LightningModule, pipeline: ScoringPipeline, head: Head[Any], batch: Any) -> list[Finding]:
    """Score a batch once, and refuse a wrong signature or shape.

    Any other failure only warns, since it may pass with training, as that of an empty memory bank does.
    """
    running: list[nn.Module] = []  # the layers whose calls have begun and not ended
    is_users_code = False

    def note(layer: nn.Module, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        running.append(layer)
        output = call(*args, **kwargs)
        running.pop()
        return output

    try:
        function, (args, kwargs) = pipeline.call_for(module, pipeline.prepare(copy_batch(batch), module.device))
        _check_signature(module, function, args, kwargs)
        is_users_code = True
        with wrapped_calls(list(module.modules())[1:], note), pipeline.context(module, device_of(module)):
            output = function(*args, **kwargs)
        is_users_code = False
        head.shape_scores(as_scores(output_scores(output)))
    except UnsafeSetupError:
        raise
    except Exception as error:
        entries = f" The batch has the entries {list(batch)}." if isinstance(batch, Mapping) else ""
        advice = f"Let forward return the scores, or pass score_fn(model, batch).{entries}"
        fails_layer = bool(running) and is_torchs_own(running[-1])
        misreads_batch = not running and isinstance(error, TypeError) and not _has_empty_slot(module)
        if not is_users_code or fails_layer or misreads_batch:
            message = f"NPCallback could not get scores from a batch: {describe(error)}"
            return [Finding(f"{message}\n{advice}", UnsafeSetupError)]
        message = (
            f"The model cannot score a batch yet ({describe(error)}). NPCallback will try again once it is trained."
        )
        return [Finding(f"{message} If that will not help, stop now. {advice}", UserWarning)]
    return []


def _check_signature(module: LightningModule, function: Any, args: Any, kwargs: Any) -> None:
    if function is module and not overrides(module, "forward"):
        raise NotImplementedError(f"{type(module).__name__} has no forward.")
    with suppress(ValueError):  # a built-in or scripted function has no signature
        inspect.signature(module.forward if function is module else function).bind(*args, **kwargs)


def _has_empty_slot(module: LightningModule) -> bool:
    """Return whether an attribute or buffer is None, and so may be left for training to fill."""
    bookkeeping = vars(LightningModule())
    attributes = [
        value
        for part in module.modules()
        if not is_torchs_own(part)
        for name, value in {**vars(type(part)), **vars(part), **torch_api.own_buffers(part)}.items()
        if name not in bookkeeping and not name.startswith(("_np", "__"))
    ]
    return any(value is None for value in attributes)

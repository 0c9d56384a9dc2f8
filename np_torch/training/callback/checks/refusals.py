"""Refuse Trainers and modules under which the guarantee cannot be kept, and warn of doubtful ones."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from np_torch.errors import UnsafeSetupError, doubt
from np_torch.modules.base import Head
from np_torch.scoring.certified import verify
from np_torch.scoring.evaluation import is_observed
from np_torch.training.callback.scoring_pass import TrainerRoute
from np_torch.training.callback.team import Team
from np_torch.training.internals import part_of_lightning, validating_unlogged
from np_torch.training.options import Options


def check_trainer(trainer: Trainer, callback: Callback, stage: str) -> None:
    callbacks: list[Callback] = getattr(trainer, "callbacks", [])
    if any(other is not callback and isinstance(other, type(callback)) for other in callbacks):
        raise UnsafeSetupError(
            "The Trainer has two NPCallbacks. Keep one; NPHead.from_checkpoint(path, alpha=...) gives other levels."
        )
    if stage == "fit" and not can_calibrate(trainer):
        raise UnsafeSetupError(
            "NPCallback supports one device other than XLA, ddp, ddp_spawn, and FSDP2 through ModelParallelStrategy; "
            f"got {type(trainer.strategy).__name__}. Set rows aside yourself and train without the callback, then use "
            "collect_scores and NPHead.calibrate on the finished model, with pool_scores between them if it is sharded."
        )


def can_calibrate(trainer: Trainer) -> bool:
    """Whether the Trainer's strategy is one that np_torch is tested with."""
    known, strategy = part_of_lightning(trainer, "strategies"), trainer.strategy
    tested = (known.SingleDeviceStrategy, known.DDPStrategy, known.ModelParallelStrategy)
    untested = (known.SingleDeviceXLAStrategy, known.XLAStrategy, known.DeepSpeedStrategy)
    return isinstance(strategy, tested) and not isinstance(strategy, untested)


def find_head(module: LightningModule) -> Head[Any] | None:
    heads = {name: part for name, part in module.named_modules() if isinstance(part, Head)}
    if len(heads) > 1:
        raise UnsafeSetupError(f"NPCallback calibrates one head, and the module holds {list(heads)}. Keep one.")
    return next(iter(heads.values()), None)


def check_processes_agree(trainer: Trainer, fingerprint: str) -> None:
    if len(set(Team.of_all(trainer).gather(lambda: fingerprint))) > 1:
        raise UnsafeSetupError(
            "The processes have different training data, so one would train on rows that another holds out. "
            "Give each the whole data set in the same order (seed any random_split), and the same NPCallback seed."
        )


def check_precision(trainer: Trainer, head: Head[Any]) -> None:
    """Refuse to use a threshold across the 16-bit border, where rounding moves whole blocks of rows past it."""
    calibrated, current = head.trainer_precision, str(trainer.precision)
    if calibrated and calibrated != current and "16" in calibrated + current:
        raise UnsafeSetupError(
            f"The threshold was calibrated on scores in precision {calibrated}, and this Trainer uses {current}. "
            f"Use precision={calibrated!r}, or calibrate again with collect_scores in the new precision."
        )


def check_route(trainer: Trainer, options: Options, head: Head[Any]) -> None:
    """Warn where this Trainer's steps will meet other hooks or settings than the held-out rows did."""
    origin, module = head.origin, trainer.lightning_module
    if origin is None or not can_calibrate(trainer):
        return
    try:
        route = TrainerRoute.of(trainer, options, head)
    except ValueError:  # score_fn names a method of a DataModule that is not here
        route = TrainerRoute.of(trainer, None, head)
    if absent := [hook for hook in origin.hooks if hook.partition(".")[2] not in route.hooks]:
        doubt(
            f"The threshold was calibrated after {' and '.join(absent)}, which this run lacks. Pass that "
            "DataModule, unless the loader prepares its rows the same way."
        )
        return
    # Without the calibration's score_fn, the steps have their own way, unknown to us.
    if (route.score_fn is None) == (origin.score_fn is None) and not is_observed(module):
        with validating_unlogged(module):
            verify(module, head, route, strict=False)


def trained_on_all_rows(who: str) -> Exception:
    return UnsafeSetupError(
        f"{who} with no rows held out, so none of the training rows is fit for calibration. "
        "Train from the start with NPCallback, or pass other rows as calibration_loader."
    )

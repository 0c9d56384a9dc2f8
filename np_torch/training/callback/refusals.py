"""Refuse Trainers and modules under which the guarantee cannot be kept."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from lightning.pytorch.strategies.xla import XLAStrategy

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head


def check_trainer(trainer: Any, callback: Callback, stage: str) -> None:
    if not isinstance(trainer, Trainer):
        raise TypeError(
            f"NPCallback needs a Trainer of the `lightning` package; got one of `{type(trainer).__module__}`. "
            "Replace `import pytorch_lightning as pl` by `import lightning.pytorch as pl`: the names are the same."
        )
    callbacks: list[Callback] = getattr(trainer, "callbacks", [])
    if any(other is not callback and isinstance(other, type(callback)) for other in callbacks):
        raise UnsafeSetupError(
            "The Trainer has two NPCallbacks. Keep one; NPHead.from_checkpoint(path, alpha=...) gives other levels."
        )
    strategy = trainer.strategy
    keeps_whole_model = isinstance(strategy, SingleDeviceStrategy | DDPStrategy)
    if stage == "fit" and (not keeps_whole_model or isinstance(strategy, DeepSpeedStrategy | XLAStrategy)):
        raise UnsafeSetupError(
            f"NPCallback supports one device, ddp and ddp_spawn, where a process holds all weights; got "
            f"{type(strategy).__name__}. Set rows aside yourself and train without the callback, then use "
            "collect_scores and NPHead.calibrate on the finished model."
        )


def find_head(module: LightningModule) -> Head[Any] | None:
    heads = {name: part for name, part in module.named_modules() if isinstance(part, Head)}
    if len(heads) > 1:
        raise UnsafeSetupError(f"NPCallback calibrates one head, and the module holds {list(heads)}. Keep one.")
    return next(iter(heads.values()), None)


def check_processes_agree(trainer: Trainer, fingerprint: str) -> None:
    strategy = trainer.strategy
    if not strategy.reduce_boolean_decision(strategy.broadcast(fingerprint) == fingerprint, all=True):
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


def trained_on_all_rows(who: str) -> Exception:
    return UnsafeSetupError(
        f"{who} with no rows held out, so none of the training rows is fit for calibration. "
        "Train from the start with NPCallback, or pass other rows as calibration_loader."
    )

"""What `NPClassifier` checks before it trains."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LearningRateFinder

from np_torch.errors import UnsafeSetupError
from np_torch.heads.base import Head
from np_torch.heads.binary import NPHead
from np_torch.heads.choice import opening_head, widened
from np_torch.heads.multiclass import NPMulticlassHead

COMBINATIONS = ("vote", "mean", "crossfit")
TASKS = (None, "triage", "multilabel")


def make_head(
    alpha: float,
    delta: float,
    protected_class: int,
    members: int,
    combine: str,
    randomize: bool,
    alphas: Any,
    priority: Any,
    error: str,
    task: str | None,
    classes: int | None,
) -> Head[Any]:
    """Build the head, refusing any argument that it would ignore."""
    if combine not in COMBINATIONS:
        raise ValueError(f"combine must be one of {COMBINATIONS}; got {combine!r}.")
    voters = 1 if combine == "mean" else members
    if combine == "crossfit" and members < 2:
        raise ValueError('combine="crossfit" needs one member for each fold. Pass members=5, say.')
    if task not in TASKS:
        raise ValueError(f"task must be one of {TASKS}; got {task!r}. Anomalies need a module of your own.")
    if (alphas is None or task) and (priority is not None or error != "lower_priority"):
        raise ValueError("priority and error are for several classes: give alphas too, or leave them out.")
    if alphas is None or task:
        head = opening_head(task, alpha if alphas is None else alphas, delta, protected_class, randomize)
        head = head if classes in (None, 2) and task != "multilabel" else widened(head, classes or head.columns)
    elif (alpha, protected_class, randomize) != (0.05, 0, False):
        raise ValueError(
            "alpha, protected_class and randomize are for two classes. With alphas, leave them out and use priority."
        )
    else:
        head = NPMulticlassHead(alphas, delta, priority=priority, error=error, classes=classes)
    if voters > 1 and not isinstance(head, NPHead):
        raise ValueError(f'With triage, several classes or labels, {members} members cannot vote. Use combine="mean".')
    return head.blank(members=voters) if voters > 1 else head


def check_members_stay_apart(trainer: Trainer) -> None:
    """Refuse what steers all members by a figure of all: each one's held-out rows are in the others' losses."""
    way_out = 'Or use combine="mean", where no member trains on a held-out row.'
    if trainer.scaler is not None:
        raise UnsafeSetupError(
            f"precision={trainer.precision!r} scales all members' gradients together, so each member would be steered "
            f'by its own held-out rows. Use "bf16-mixed". {way_out}'
        )
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, LearningRateFinder) or getattr(callback, "monitor", None) == "train_loss":
            raise UnsafeSetupError(
                f"{type(callback).__name__} chooses by the training loss of all members, which includes each member's "
                f"held-out rows. Choose by val_loss or val_power. {way_out}"
            )

"""Which head a task needs. Its kind follows from the options and the labels, and its width from the model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import nn

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.modules.head import NPHead
from np_torch.modules.levels import DEFAULT_LEVEL, RANDOMIZE_NEEDS_TWO
from np_torch.modules.multiclass import NPMulticlassHead
from np_torch.modules.multilabel import NPMultilabelHead
from np_torch.statistics.checks import LabelSpace, check_count

TASKS = (None, "multilabel", "anomaly")


def has_open_head(module: nn.Module) -> bool:
    """Whether the callback may choose the kind of head: its own, or that of a module which says so."""
    return bool(getattr(module, "head_is_open", False)) or not any(isinstance(part, Head) for part in module.modules())


def opening_head(
    task: str | None,
    alpha: Any = DEFAULT_LEVEL,
    delta: float = DEFAULT_LEVEL,
    protected_class: Any = 0,
    randomize: bool = False,
) -> Head[Any]:
    """Return the narrowest head for these options, before any data is seen."""
    if task not in TASKS:
        raise ValueError(f"task must be one of {TASKS}; got {task!r}.")
    alphas = np.atleast_1d(np.array(alpha, dtype=object)).tolist()
    protected = np.atleast_1d(np.array(protected_class, dtype=object)).tolist()
    if task == "anomaly" and protected != [0]:
        raise ValueError(
            'With task="anomaly" the normal rows are protected, and are class 0. Leave out protected_class.'
        )
    if task != "multilabel" and len(alphas) not in (1, len(protected)):
        raise ValueError(
            f'alpha must be one number, or one for each protected class; got {alpha}. Or is task="multilabel"?'
        )
    is_binary = len(protected) == 1 and protected[0] in (0, 1)
    if task != "multilabel" and is_binary:
        return NPHead(alphas[0], delta, protected_class=protected[0], randomize=randomize)
    if randomize:
        raise ValueError(RANDOMIZE_NEEDS_TWO)
    if task == "multilabel":
        return NPMultilabelHead(alphas, delta, protected_class=protected[0] if is_binary else protected_class)
    least = max([len(protected), *(check_count("protected_class", label) for label in protected)]) + 1
    return NPMulticlassHead(alphas * (len(protected) // len(alphas)), delta, priority=protected, classes=least)


def with_options(head: Head[Any], task: str | None, changes: dict[str, Any]) -> Head[Any]:
    """Return `head`, or a blank one of another kind if the callback's options ask for that."""
    protected = changes.get("protected_class", head.protected)
    is_multilabel = isinstance(head, NPMultilabelHead)
    keeps_kind = is_multilabel or np.ravel(protected).tolist() == head.protected
    if (keeps_kind or (isinstance(head, NPHead) and protected in (0, 1))) and is_multilabel >= (task == "multilabel"):
        return head
    return opening_head(
        task, **{"alpha": head.task[0].alpha, "delta": head.delta, **changes, "protected_class": protected}
    )


def open_label_space(head: Head[Any]) -> LabelSpace:
    """Return the labels that a head could take, once it is fitted to them."""
    return LabelSpace(2, several=True) if isinstance(head, NPMultilabelHead) else LabelSpace(None)


def fitted_to_labels(head: Head[Any], labels: NDArray[Any]) -> Head[Any]:
    if labels.ndim == 2:
        return widened(head, labels.shape[1])
    classes = int(labels.max(initial=0)) + 1
    return widened(head, classes) if classes > head.classes else head


def widened(head: Head[Any], columns: int) -> Head[Any]:
    """Return a blank head with the same bounds, for this many classes or labels."""
    if isinstance(head, NPMultilabelHead):
        if len(head.alphas) != columns and len(set(head.alphas)) > 1:
            raise ValueError(f"alpha must be one number, or one for each of the {columns} labels; got {head.alphas}.")
        return head.blank(alphas=head.alphas if len(head.alphas) == columns else head.alphas[:1] * columns)
    if isinstance(head, NPHead) and (head.randomize or head.members > 1):
        raise UnsafeSetupError(
            f"Labels must be 0 or 1 for randomize and for a vote; these have {columns} classes. "
            'Leave out randomize, and use combine="mean".'
        )
    return NPMulticlassHead([bound.alpha for bound in head.task], head.delta, priority=head.protected, classes=columns)


def check_task_suits(head: Head[Any], task: str | None) -> None:
    needed = {
        "multilabel": isinstance(head, NPMultilabelHead),
        "anomaly": isinstance(head, NPHead) and head.protected == [0],
    }
    if task is not None and not needed[task]:
        kind = "an NPMultilabelHead" if task == "multilabel" else "an NPHead that protects class 0"
        raise UnsafeSetupError(f"task={task!r} needs {kind}, and the module holds {head}. Change the one or the other.")

"""Settle which head applies when the Trainer loads a checkpoint whose settings differ from the callback's."""

from collections.abc import Callable, Mapping
from typing import Any

from np_torch.errors import UnsafeSetupError, warn
from np_torch.heads.base import Head
from np_torch.scoring.fingerprint import head_keys
from np_torch.training.callback.calibrator import Calibrator


def head_after_loading(
    calibrator: Calibrator, record: Mapping[str, Any] | None, load: Callable[[], None], *, fitting: bool
) -> Head[Any]:
    """Run `load`, and return the head in the checkpoint's `record`, at the callback's settings."""
    head = calibrator.head
    is_in_module = bool(head_keys(calibrator.module))
    built = head.settings if is_in_module else {}
    head.reset("The checkpoint that was loaded was saved without NPCallback.")
    load()
    if record is not None:
        saved = type(head).from_record(record, "the checkpoint")
    else:
        saved = head if is_in_module else calibrator.failed(str(head.failure))
    return _reconcile(saved, head.changes(**calibrator.options.head_changes), built, fitting=fitting)


def _reconcile(saved: Head[Any], changes: dict[str, Any], built: Mapping[str, Any], *, fitting: bool) -> Head[Any]:
    """Return the checkpoint's head with the callback's `changes`, and warn of each setting that gives way.

    `built` are the settings of the module's own head before loading, if it has one.
    """
    wanted = saved.blank(**changes)
    if wanted.protected != saved.protected:
        raise UnsafeSetupError(
            f"The checkpoint protects class {saved.protected}, and NPCallback asks for {wanted.protected}. "
            "Protecting another class needs other held-out rows: train from the start."
        )
    for name, value in wanted.settings.items():
        if value != saved.settings[name]:
            warn(f"The checkpoint has {name}={saved.settings[name]}; using NPCallback's {name}={value} instead.")
        elif name not in changes and value != built.get(name, value):
            warn(
                f"The checkpoint's {name}={value} replaces the head's {name}={built[name]}. "
                "To use another alpha or delta, give it to NPCallback."
            )
    if fitting:
        return wanted
    if saved.is_calibrated:
        return saved.reranked(**changes)
    wanted.reset(saved.failure or "The checkpoint that was loaded has no threshold.")
    return wanted

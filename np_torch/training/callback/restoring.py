"""Decide which head a Trainer continues with after it loads a checkpoint."""

import warnings
from collections.abc import Mapping
from typing import Any

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import Head
from np_torch.training.rows.calibration_rows import StoredSplit


def stored_split(record: Mapping[str, Any] | None) -> StoredSplit | None:
    split = record and record.get("split")
    return StoredSplit(split["fingerprint"], split["holdout"].cpu(), split["band"].cpu()) if split else None


def reconcile(saved: Head[Any], changes: dict[str, Any], built: Mapping[str, Any], *, fitting: bool) -> Head[Any]:
    """Return the checkpoint's head with the callback's `changes`, and warn of each setting that gives way.

    `built` are the settings of the module's own head before loading, if it has one.
    """
    wanted = saved.blank(**changes)
    if list(wanted.bounds) != list(saved.bounds):
        raise UnsafeSetupError(
            f"The checkpoint protects class {list(saved.bounds)}, and NPCallback asks for {list(wanted.bounds)}. "
            "Protecting another class needs other held-out rows: train from the start."
        )
    for name, value in wanted.settings.items():
        if value != saved.settings[name]:
            _warn(f"The checkpoint has {name}={saved.settings[name]}; using NPCallback's {name}={value} instead.")
        elif name not in changes and value != built.get(name, value):
            _warn(
                f"The checkpoint's {name}={value} replaces the head's {name}={built[name]}. "
                "To use another alpha or delta, give it to NPCallback."
            )
    if fitting:
        return wanted
    if saved.is_calibrated:
        return saved.reranked(**changes)
    wanted.reset(saved.failure or "The checkpoint that was loaded has no threshold.")
    return wanted


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)

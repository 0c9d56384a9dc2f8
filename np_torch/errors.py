"""The exceptions and warnings that np_torch raises besides the built-in ones."""

import inspect
import traceback
import warnings


class TooFewRowsError(ValueError):
    """There are not enough held-out rows for the α and δ asked for."""


class InfeasibleError(ValueError):
    """No threshold can keep a class's bound, given the classes before it."""


class UnsafeSetupError(ValueError):
    """The training set-up would void the guarantee."""


class CheckpointError(ValueError):
    """A stored file is damaged, foreign, or of a newer format."""


class NotCalibratedError(RuntimeError):
    """The head has no threshold that belongs to the current weights."""


class PowerWarning(UserWarning):
    """The rule is more cautious than it needs to be."""


class GuaranteeWarning(UserWarning):
    """There is evidence, short of proof, that the bound is void."""


def doubt(message: str) -> None:
    warn(message, GuaranteeWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside np_torch and torch."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((level for level, name in enumerate(modules, 1) if not name.startswith(("np_torch.", "torch."))), 1)
    warnings.warn(message, category, stacklevel=level)


def describe(error: Exception) -> str:
    """Return an error as part of a message: with its type, unless it is one of ours."""
    return str(error) if type(error).__module__.startswith("np_torch") else f"{type(error).__name__}: {error}"

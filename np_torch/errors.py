"""The exceptions and warnings that np_torch raises besides the built-in ones."""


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
    """The guarantee holds, but the rule is more cautious than it needs to be."""

"""Errors and warnings, and the findings through which checks raise them."""

import inspect
import traceback
import warnings
from collections.abc import Iterable
from dataclasses import dataclass


class TooFewRowsError(ValueError):
    """There are not enough held-out rows for the α and δ asked for. It is a `ValueError`.

    The message says how many rows are needed, and which α or δ the rows at hand would support.

    Examples:
        >>> from np_torch import NPHead
        >>> NPHead(alpha=0.05, delta=0.05).calibrate(range(50))
        Traceback (most recent call last):
        np_torch.errors.TooFewRowsError: alpha=0.05 and delta=0.05 need at least 59 held-out rows ...
    """


class InfeasibleError(ValueError):
    """No threshold can keep a class's bound, given the classes before it. It is a `ValueError`.

    Only an `NPMulticlassHead` with `error="any"` raises it. Here the model cannot tell class 1 from class 0, which has
    priority and so takes all rows.

    Examples:
        >>> import torch
        >>> from np_torch import NPMulticlassHead
        >>> NPMulticlassHead([0.05, 0.05], error="any").calibrate(torch.zeros(200, 3), [0, 1] * 100)
        Traceback (most recent call last):
        np_torch.errors.InfeasibleError: Class 1 cannot keep alpha=0.05 for any wrong label: ...
    """


class UnsafeSetupError(ValueError):
    """The set-up for training or scoring would void the guarantee. It is a `ValueError`.

    The message names the cause, such as weights that the threshold was not calibrated for, and what to change.

    Examples:
        >>> import torch
        >>> from np_torch import collect_scores
        >>> rows = torch.utils.data.TensorDataset(torch.rand(100, 1), torch.zeros(100))
        >>> repeating = torch.utils.data.RandomSampler(rows, replacement=True)
        >>> collect_scores(torch.nn.Identity(), torch.utils.data.DataLoader(rows, 32, sampler=repeating))
        Traceback (most recent call last):
        np_torch.errors.UnsafeSetupError: This loader's RandomSampler weights or repeats rows, ...
    """


class CheckpointError(ValueError):
    """A stored file is damaged, foreign, or of a newer format. It is a `ValueError`.

    It is also raised where a file lacks what was asked of it, such as the held-out scores that another α needs.

    Examples:
        >>> import io
        >>> from np_torch import NPHead
        >>> NPHead.from_checkpoint(io.BytesIO(b"no checkpoint"))
        Traceback (most recent call last):
        np_torch.errors.CheckpointError: ...
    """


class NotCalibratedError(RuntimeError):
    """The head has no threshold that belongs to the current weights. It is a `RuntimeError`.

    Examples:
        >>> from np_torch import NPHead
        >>> NPHead()([0.5])
        Traceback (most recent call last):
        np_torch.errors.NotCalibratedError: This NPHead is not calibrated. ...
    """


class PowerWarning(UserWarning):
    """The rule is more cautious than it needs to be. The bound holds, but the other class has needless errors.

    Examples:
        >>> import warnings
        >>> from np_torch import holdout_splits
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     splits = holdout_splits([0] * 65 + [1] * 100)
        >>> print(caught[0].message)
        Of the 65 rows of class 0, 59 are held out and only 6 train. ...
    """


class GuaranteeWarning(UserWarning):
    """There is evidence, short of proof, that the bound is void.

    Those about a calibration are also kept in its certificate's `warnings`. To stop at the first, make it an error.

    Examples:
        >>> import warnings
        >>> from np_torch import GuaranteeWarning, NPHead
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", GuaranteeWarning)
        ...     NPHead(members=2).calibrate(range(100), out_of_fold=True)
        Traceback (most recent call last):
        np_torch.errors.GuaranteeWarning: With two folds a tied vote flags a row, ...
    """


def warn_of_guarantee(message: str) -> None:
    """Issue a `GuaranteeWarning`."""
    warn(message, GuaranteeWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside np_torch and torch."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((level for level, name in enumerate(modules, 1) if not name.startswith(("np_torch.", "torch."))), 1)
    warnings.warn(message, category, stacklevel=level)


def describe(error: Exception) -> str:
    """Return an error as part of a message: with its type, unless it is one of ours."""
    return str(error) if type(error).__module__.startswith("np_torch") else f"{type(error).__name__}: {error}"


class NotChecked(Warning):
    """Marks a `Finding` about a check that could not run. The certificate lists it, and no warning is issued."""


@dataclass(frozen=True)
class Finding:
    """What a check found. Every check returns a list of these, which is empty if it passed."""

    message: str
    kind: type[Exception] = GuaranteeWarning
    """An error class where there is proof, `GuaranteeWarning` where there is only evidence, or `NotChecked`."""

    @property
    def is_proof(self) -> bool:
        """Whether it proves the guarantee void, and so is raised as an error."""
        return not issubclass(self.kind, Warning)


def raise_proofs(findings: Iterable[Finding]) -> None:
    """Raise the first finding that proves the guarantee void, if there is one."""
    for finding in findings:
        if finding.is_proof:
            raise finding.kind(finding.message)


def emit(findings: Iterable[Finding]) -> None:
    """Raise the first error among `findings`. If there is none, issue each warning once."""
    distinct = list(dict.fromkeys(findings))
    raise_proofs(distinct)
    for finding in distinct:
        if issubclass(finding.kind, Warning) and finding.kind is not NotChecked:
            warn(finding.message, finding.kind)


def as_warnings(findings: Iterable[Finding]) -> list[Finding]:
    """Turn errors into warnings, for a caller that may have a valid reason which np_torch cannot see."""
    return [Finding(finding.message) if finding.is_proof else finding for finding in findings]

"""Remarks about a user's file, which stay out of the results."""

import sys
from collections.abc import Sequence


def note(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Quote a user's names for a message: briefly, and with control characters escaped."""
    shown = ", ".join(repr(name if len(name) <= 60 else name[:57] + "...") for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"

"""Notes, warnings and errors about a user's file. They go to standard error, apart from the results."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

MOST_PROBLEMS = 50


def note(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Quote a user's names for a message: briefly, and with control characters escaped."""
    shown = ", ".join(repr(name if len(name) <= 60 else name[:57] + "...") for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


class Problems:
    """Collects what is wrong with a file, so that the user can mend it all at once."""

    def __init__(self) -> None:
        self.errors: list[ValueError] = []

    def __bool__(self) -> bool:
        return bool(self.errors)

    def add(self, message: str) -> None:
        self.errors.append(ValueError(message))

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Keep a ValueError that the block raises, and go on after the block."""
        try:
            yield
        except ValueError as error:
            self.errors.append(error)

    def refuse(self) -> None:
        """Raise one error with a line for each problem, if there are any."""
        lines = list(dict.fromkeys(map(str, self.errors)))
        if len(lines) > MOST_PROBLEMS:
            lines[MOST_PROBLEMS:] = [f"There are {len(lines) - MOST_PROBLEMS:,} more such problems."]
        if lines:
            raise ValueError("\n".join(lines)) from self.errors[0]


@contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a ValueError that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's are about styles and extensions
            yield
    except Exception as error:  # a damaged file fails in whichever way its bytes lead the library
        raise ValueError(f"{source} is damaged, or is not {kind}.") from error

"""Turn whatever a library raises on a damaged file into our own error."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's are about styles and extensions
            yield
    except Exception as error:  # a damaged file fails in whichever way its bytes lead the library
        raise ValueError(f"{source} is damaged, or is not {kind}.") from error

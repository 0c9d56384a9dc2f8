"""Mark a test with the private names that it covers."""

from contextlib import contextmanager

import pytest


@contextmanager
def relies_on(*names):
    """Turn any failure into one that names the private API. Use it as a decorator."""
    try:
        yield
    except Exception as error:
        pytest.fail(
            f"np_torch relies on the private {' and '.join(names)}, which has moved or changed: {error!r}. "
            "Adapt np_torch/internals/, or the subclass that overrides it."
        )

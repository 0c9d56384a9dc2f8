import os
from unittest import mock

import lightning  # noqa: F401  # else xdist imports it from two threads at once, to read their warnings
import pytest


@pytest.fixture(autouse=True)
def _own_environment():
    """`seed_everything` and Lightning's launchers write variables that would reach later tests."""
    with mock.patch.dict(os.environ):
        yield

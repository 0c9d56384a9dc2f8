import os
from unittest import mock

import pytest


@pytest.fixture(autouse=True)
def _own_environment():
    """`seed_everything` and Lightning's launchers write variables that would reach later tests."""
    with mock.patch.dict(os.environ):
        yield

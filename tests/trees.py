"""A fixture for tests that grow trees again and again. Importing it turns it on."""

import pytest


@pytest.fixture(autouse=True)
def few_trees(monkeypatch):
    monkeypatch.setattr("np_torch.models.growing.ROUNDS", 8)
    monkeypatch.setattr("np_torch.models.growing.BAGGED_TREES", 4)

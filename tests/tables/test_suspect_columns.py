"""Columns that give the label away, and ignored ones that may name groups."""

import numpy as np
import pytest

from np_torch.tables.features import choose_features
from np_torch.tables.giveaways import warn_of_giveaways
from np_torch.tables.splits import check_for_groups

ROWS = np.arange(1000)
LABELS = ROWS % 2
NOISE = np.random.default_rng(0).normal(size=len(ROWS))


@pytest.fixture
def table_of(read):
    return lambda cells, name="x": read(f"{name},other\n" + "".join(f"{cell},1\n" for cell in cells), header=1)


@pytest.mark.parametrize(
    ("cells", "labels", "warns"),
    [
        (LABELS, LABELS, True),
        (np.where(ROWS < 4, 1 - LABELS, LABELS), LABELS, True),
        (np.array(["home", "surgery", "checkup", "chemo"])[ROWS % 4], LABELS, True),
        (np.where(LABELS, NOISE.astype(str), ""), LABELS, True),
        (NOISE, (NOISE > 1).astype(int), True),
        (NOISE, np.digitize(NOISE, [-1, 1]), True),
        (NOISE + 3 * LABELS, LABELS, False),
        (np.ones(len(ROWS)), np.sort(LABELS), False),
        (ROWS % 2 * (ROWS > 500), (ROWS < 12).astype(int), False),
        ([f"case {row}" for row in ROWS], LABELS, False),
    ],
)
def test_a_column_that_gives_the_label_away_is_named(table_of, capsys, cells, labels, warns):
    warn_of_giveaways(*choose_features(table_of(cells), [0, 1], ()), labels)
    assert capsys.readouterr().err.count("alone gives the label") == warns


@pytest.mark.parametrize(
    ("name", "cells", "warns"),
    [
        ("age", (50 + 15 * NOISE).round(), False),
        ("weight", (70 + 3 * NOISE).round(1), False),
        ("dose", (NOISE + 20 * LABELS).round(1), False),
        ("crp", np.where(NOISE < -1, "<5", (50 + 15 * NOISE).round().astype(str)), False),
        ("record", ROWS % 250, True),
        ("record", ROWS // 4, True),
        ("patient", ROWS % 251, True),
        ("case_id", ROWS % 251, True),
    ],
)
def test_an_ignored_column_of_measurements_is_no_sign_of_groups(table_of, capsys, name, cells, warns):
    check_for_groups(table_of(cells, name), 0, LABELS, is_feature=False)
    assert ("--data.group" in capsys.readouterr().err) == warns

"""Rows that belong together are neither split nor counted twice without a word."""

import pytest

from tests.cli.patients import QUICK, RUN, TABLE, patients, write


def visits(name, *, mixed=False):
    """250 patients with four rows each, whose label is their own unless `mixed`."""
    table = patients()
    return [{**row, "patient": name(place // 4 if mixed else place % 250)} for place, row in enumerate(table)]


@pytest.mark.parametrize("name", ["P{}".format, str])
def test_an_undeclared_column_of_patients_is_refused(run, name):
    write("patients.csv", visits(name))
    assert "--data.group 'patient'" in run("fit", *TABLE, *QUICK, status=2).err


@pytest.mark.parametrize(
    ("mixed", "flags", "warns"),
    [(True, [], True), (False, ["--data.ignore", "patient"], True), (False, ["--data.categorical", "patient"], False)],
)
def test_a_column_that_may_hold_groups_gets_a_warning(run, mixed, flags, warns):
    write("patients.csv", visits("P{}".format, mixed=mixed))
    assert ("--data.group 'patient'" in run("fit", *TABLE, *QUICK, *flags).err) == warns


def test_audit_counts_each_group_once_and_notices_another_rule(run):
    write("patients.csv", visits("P{}".format))
    run("fit", *TABLE, *QUICK, "--data.group", "patient")
    predict = ["predict", "--ckpt_path", RUN / "model.ckpt", "--data.source", "patients.csv", "--output"]
    assert "returned None" not in run(*predict, "out.csv").err
    result = run("audit", RUN / "model.ckpt", "out.csv")
    assert "250 rows (one for each group and class)" in result.out
    assert not result.err
    run(*predict, "lenient.csv", "--model.alpha", "0.5")
    assert "not what this head decides" in run("audit", RUN / "model.ckpt", "lenient.csv").err

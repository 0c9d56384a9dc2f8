"""Single quotes and dates, on their way to labels and features."""

import datetime
import zlib
from dataclasses import asdict

import pytest

from np_torch.tables.encoder import Encoder
from np_torch.tables.features import CODES, Features, choose_features
from np_torch.tables.labels import known_labels, read_labels
from tests.tables.forms import as_csv, as_parquet, as_xlsx


def codes(*keys):
    return [zlib.crc32(key.encode()) % CODES for key in keys]


def test_a_label_in_single_quotes_is_found(read):
    table = read("0.23,5.07,'-1'\n0.15,-0.16,'1'\n", values=["1"])
    labels, names = read_labels(table, 2, ["1"])
    assert (labels.tolist(), names) == ([1, 0], ["1", "-1"])
    assert known_labels(table, 2, ["'1'", "'-1'"]).tolist() == [1, 0]  # as an old checkpoint names them


def test_apostrophes_stay_and_join_no_cells(read):
    table = read("a,b\n'tis,dogs'\nO'Brien,'a' or 'b'\n'twas,cats'\n", header=1)
    assert table.categories(0).names == ["'tis", "O'Brien", "'twas"]
    assert table.categories(1).names == ["dogs'", "'a' or 'b'", "cats'"]


def test_a_quoted_separator_may_first_come_late(read):
    table = read("n,text\n" + "1,a\n" * 300 + "2,'b, c'\n" + r"3,'\'(0,5]\''")
    assert table.categories(1).names == ["a", "b, c", "(0,5]"]


def test_quotes_do_not_change_a_new_models_input(read):
    text = "'size','kind','children'\n'1.5','a','1'\n'2','b','3 or more'\n"
    features, x = choose_features(read(text), range(3), ())
    assert features.categorical == [1, 2]
    assert x.T.tolist() == [[1.5, 2], codes("a", "b"), codes("1", "3 or more")]
    assert Encoder(Features.from_dict(asdict(features))).encode(read(text.replace("'", ""))).tolist() == x.tolist()


def test_an_old_checkpoint_keeps_its_codes_and_its_dates(read):
    stored = {"names": ["'kind'", "day"], "categorical": [0, 1], "identifiers": [], "common_codes": [[], []]}
    table = read("'kind',day\n'A',2024-03-01\n'-1',2024-03-02\n'1.0',2024-03-01\n'?',2024-03-01\n")
    assert Encoder(Features.from_dict(stored)).encode(table).T.tolist() == [
        codes("'a'", "-1'", "'1.0'", "'?'"),
        codes("2024-03-01", "2024-03-02", "2024-03-01", "2024-03-01"),
    ]


SPELT = ["2024-03-01", "2024/3/1", "1/31/24", "31.01.2024", "31.01.24", "1. März 2024", "31-Jan-24", "31JAN2024"]
SPELT += ["Jan 31, 2024", "March 2024", "2024-03", "2024年3月1日", "'2024-03-01T10:00:00Z'", "Fri, 1 Mar 2024 9:30 PM"]
TYPED = [datetime.date(2024, 3, 1), datetime.datetime(2024, 3, 1, 10, 30)]


@pytest.mark.parametrize(
    ("write", "date"), [(as_csv, date) for date in SPELT] + [(w, d) for w in (as_parquet, as_xlsx) for d in TYPED]
)
def test_dates_are_left_out_unless_asked_for(read, capsys, write, date):
    table = read(write([["day", "size"], [None, 1], [date, 2], [date, 3]]))
    features, x = choose_features(table, [0, 1], ())
    assert (features.names, features.categorical, x.tolist()) == (["size"], [], [[1], [2], [3]])
    assert "'day' holds dates" in capsys.readouterr().err
    assert choose_features(table, [0, 1], {0})[0].names == ["day", "size"]
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("cell", ["10-14", "10-Mar", "1.2.10", "10.1.20.3", "555-12-3456", "10 and 20", "May", "2024"])
def test_what_only_resembles_a_date_stays(read, cell):
    assert choose_features(read(f"a,b\n{cell},1\n{cell},2\n"), [0, 1], ())[0].names == ["a", "b"]


def test_most_cells_decide_whether_a_column_holds_dates(read):
    table = read("a,b\nunknown,2024-03-01\n2024-03-01,x\n2024-03-02,y\n", header=1)
    assert choose_features(table, [0, 1], ())[0].names == ["b"]
    with pytest.raises(ValueError, match="no column to learn from"):
        choose_features(table, [0], ())


def test_codes_are_kept_as_written_but_for_the_ending_of_a_float(read):
    table = read("code,n\n042,1\n0042,1\n250.1,1\n250.10,1\n7,1\n7.0,1\n")
    features, x = choose_features(table, [0], {0})
    assert x[:, 0].tolist() == codes("042", "0042", "250.1", "250.10", "7", "7")
    stored = {name: value for name, value in asdict(features).items() if name != "codes_as_written"}
    assert Encoder(Features.from_dict(stored)).encode(table)[:, 0].tolist() == codes(
        "42", "42", "250.1", "250.1", "7", "7"
    )


def test_codes_that_count_as_one_are_named(read, capsys):
    table = read("code,month\n042,01\n0042,12\n7,01\n")
    assert choose_features(table, [0, 1], ())[0].categorical == []
    (warning,) = capsys.readouterr().err.splitlines()
    assert "'042' and '0042' count as one number" in warning
    choose_features(table, [0, 1], {0})
    assert capsys.readouterr().err == ""
    assert read_labels(table, 0, ["7"])[0].tolist() == [1, 1, 0]
    assert "'042' and '0042' count as one label" in capsys.readouterr().err

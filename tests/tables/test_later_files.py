"""A later file is read as the training file was."""

import datetime
from dataclasses import asdict

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from np_torch.tables import delimited
from np_torch.tables.encoder import Encoder
from np_torch.tables.features import Features, choose_features
from np_torch.tables.reader import read_chunks, read_table
from np_torch.tables.table import ReadOptions
from tests.tables.forms import as_xlsx

COUNTS = range(3000, 8000, 50)
CLASSES = ["ill", "well"]


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def german(number):
    return f"{number:,}".translate(str.maketrans(".,", ",."))


@pytest.fixture
def learn(read, tmp_path, capsys):
    """Learn from one file's content, and return a function that gives the matrix of a later one."""

    def learn(content, *, label=None, ignore=(), categorical=(), labels=None, **options):
        table = read(content, **options)
        columns = [column for column in range(len(table.names)) if column != label and column not in ignore]
        features, _ = choose_features(table, columns, categorical, labels=labels)
        features = Features.from_dict(asdict(features))
        capsys.readouterr()

        def encode(later, **options):
            path = tmp_path / "later"
            path.write_bytes(later if isinstance(later, bytes) else later.encode())
            encoder = Encoder(features, None if label is None else table.names[label], CLASSES)
            reading = ReadOptions(known_header=features.known_header, **options)
            chunks = encoder.encode_chunks(read_chunks(path, reading, expect=features.names))
            x = np.concatenate([x for _, x in chunks])
            encoder.changes.warn("later")
            return x

        return encode

    return learn


GERMAN_COUNTS = lines("cells;age", "3.000,5;30", *(f"{german(count)};40" for count in COUNTS))
GERMAN_FRACTIONS = lines("cells;age", "3,5;30", *(f"{german(count / 1000 + 0.0625)};40" for count in COUNTS))
ENGLISH_COUNTS = lines("cells,age", '"3,000.5",30', *(f'"{count:,}",40' for count in COUNTS))
WHOLE_COUNTS = lines("cells;age", *(f"{count};40" for count in COUNTS))


@pytest.mark.parametrize(
    ("first", "later", "value"),
    [
        (GERMAN_COUNTS, "cells;age\n7.057;50\n", 7057),
        (GERMAN_COUNTS, "cells\tage\n7.057\t50\n", 7057),
        (GERMAN_COUNTS, "cells;age\n7.057;50,5\n", 7057),
        (GERMAN_COUNTS, 'cells,age\n"7,057",50\n', 7057),
        (GERMAN_COUNTS, 'cells,age\n"7,057",50.5\n', 7057),
        (GERMAN_FRACTIONS, "cells;age\n7.057;50.5\n", 7.057),
        (GERMAN_COUNTS, "cells;age\n7057.5;50\n", 7057.5),
        (GERMAN_COUNTS, as_xlsx([["cells", "age"], ["7.057", 50.5]]), 7057),
        (GERMAN_COUNTS, as_xlsx([["cells", "age"], [7.057, 50]]), 7.057),
        (GERMAN_FRACTIONS, "cells\tage\n7,057\t50\n", 7.057),
        (GERMAN_FRACTIONS, "cells,age\n7.057,50\n", 7.057),
        (ENGLISH_COUNTS, 'cells,age\n"7,057",50\n', 7057),
        (ENGLISH_COUNTS, "cells;age\n7.057;50,5\n", 7057),
        (WHOLE_COUNTS, "cells;age\n7.057;50\n", 7057),
        (WHOLE_COUNTS, 'cells,age\n"7,057",50\n', 7057),
    ],
    ids=range(15),
)
def test_an_ambiguous_number_is_settled(learn, capsys, first, later, value):
    assert learn(first)(later)[0, 0] == np.float32(value)
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "later"),
    [(GERMAN_COUNTS, "cells;age;version\n7.057;50;1.2\n"), (ENGLISH_COUNTS, "cells;age\n7,057;50\n")],
    ids=["another column", "semicolons"],
)
def test_the_record_overrules_a_files_look_with_a_warning(learn, capsys, first, later):
    assert learn(first)(later)[0, 0] == 7057
    assert "is read as 7057, but may mean 7.057" in capsys.readouterr().err


def test_the_mark_that_other_columns_prove_is_kept_with_a_warning(learn, capsys):
    assert learn(GERMAN_COUNTS)("cells,age\n7.057,50.5\n")[0, 0] == np.float32(7.057)
    assert "is read as 7.057, but may mean 7057" in capsys.readouterr().err


def test_a_number_that_the_record_cannot_settle_is_read_as_in_a_first_file(learn):
    encode = learn("a,b\n1,2\n")
    assert encode("a,b\n1.125,2\n").tolist() == [[1.125, 2]]
    with pytest.raises(ValueError, match=r"may mean 1125 or 1\.125"):
        encode('a,b\n"1,125",2\n')


def test_a_mark_that_the_user_gave_is_remembered(learn, capsys):
    encode = learn(lines("cells;age", *(f"{count:,};40" for count in COUNTS)), decimal=".")
    assert encode("cells;age\n7,057;50\n")[0, 0] == 7057
    assert capsys.readouterr().err == ""


def test_a_mark_that_contradicts_the_range_is_refused_until_it_is_given(learn):
    encode, later = learn(GERMAN_FRACTIONS), "cells\tage\n7.057\t50\n"
    with pytest.raises(ValueError, match=r"column 'cells': '7.057' may mean 7.057 or 7057.*--decimal"):
        encode(later)
    assert encode(later, decimal=".")[0, 0] == np.float32(7.057)


def test_each_column_keeps_its_own_mark(learn):
    encode = learn(lines("a;b", *["0,5;0.5"] * 40))
    assert encode("a;b\n0,25;1.125\n").tolist() == [[0.25, 1.125]]


def test_all_chunks_of_a_column_have_one_mark(learn, monkeypatch):
    encode = learn(GERMAN_COUNTS)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1)
    monkeypatch.setattr(delimited, "BLOCK_ROWS", 1)
    ambiguous = ["7.057;50"] * 300
    assert encode(lines("cells;age", *ambiguous, "7,5;50"))[:, 0].tolist() == [7057] * 300 + [7.5]
    assert encode(lines("cells;age", "7.5;50", *ambiguous))[-1, 0] == np.float32(7.057)
    with pytest.raises(ValueError, match="column 'cells': its first rows were read with the decimal mark ','"):
        encode(lines("cells;age", *ambiguous, "7.5;50"))


def typed(**columns):
    stream = pa.BufferOutputStream()
    parquet.write_table(pa.table(columns), stream)
    return stream.getvalue().to_pybytes()


@pytest.mark.parametrize(
    ("value", "first", "later"),
    [
        (datetime.timedelta(seconds=90), pa.duration("s"), pa.duration("ns")),
        (datetime.timedelta(seconds=90), pa.duration("us"), pa.duration("ms")),
        (datetime.datetime(2024, 3, 1, 10), pa.timestamp("ms"), pa.timestamp("ns")),
        (datetime.time(10, 30), pa.time64("us"), pa.time32("ms")),
    ],
)
def test_times_are_read_in_the_first_files_unit(learn, read, value, first, later):
    content = typed(stay=pa.array([value, None], first))
    categorical = () if pa.types.is_duration(first) else {0}
    expected = choose_features(read(content), [0], categorical)[1]
    x = learn(content, categorical=categorical)(typed(stay=pa.array([value, None], later)))
    np.testing.assert_array_equal(x, expected)


def test_a_duration_where_training_had_plain_numbers_is_named(learn, capsys):
    learn("stay\n1\n2\n")(typed(stay=pa.array([5], pa.duration("ms"))))
    assert "column 'stay' is of type duration[ms]" in capsys.readouterr().err


LABEL_FIRST = lines(*["ill,1,2,3", "well,4,5,6"] * 20)
LABEL_INSIDE = lines(*["1,ill,2,3,9", "4,well,5,6,9"] * 20)


@pytest.mark.parametrize("later", ["ill,7,8,9\n", ",7,8,9\n", "7,8,9\n", "0,1,2,3\n?,7,8,9\n", "a,b,c\n7,8,9\n"])
def test_without_a_header_columns_are_matched_by_place(learn, capsys, later):
    assert learn(LABEL_FIRST, label=0)(later).tolist() == [[7, 8, 9]]
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("later", ["7,8,9,1,2\n", "7,8\n", "ill,7,8\n", "ill,7,8,\n"])
def test_a_headerless_file_of_another_width_is_refused(learn, later):
    with pytest.raises(ValueError, match="the training file had 4"):
        learn(LABEL_FIRST, label=0)(later)


def test_columns_may_be_missing_only_if_it_is_clear_which(learn):
    encode = learn(LABEL_INSIDE, label=1, ignore=[4])
    assert encode("7,8,9\n").tolist() == encode("7,,8,9,0\n").tolist() == [[7, 8, 9]]
    assert encode("7,ill,8,9\n").tolist() == [[7, 8, 9]]
    with pytest.raises(ValueError, match="has 4 columns"):
        encode("7,8,9,0\n")


def test_columns_may_follow_labels_that_are_in_their_place(learn):
    encode = learn(lines(*["1,2,ill", "3,4,well"] * 20), label=2)
    assert encode("7,8,ill,0\n").tolist() == [[7, 8]]
    with pytest.raises(ValueError, match="has 4 columns"):
        encode("0,7,8,ill\n")


def test_something_else_in_the_labels_place_is_named(learn, capsys):
    learn(LABEL_FIRST, label=0)("7,8,9,1\n")
    assert "column 1 held the labels" in capsys.readouterr().err


def test_whether_there_is_a_header_is_remembered(learn):
    assert learn("2019,2020\n5,6\n", header=1)("2020,2019\n8,7\n").tolist() == [[7, 8]]
    assert learn("y,1,2\nill,5,6\n", header=1, label=0)("ill,7,8\n", header=0).tolist() == [[7, 8]]
    assert len(learn("a,b\nc,d\n", header=0)("a,b\nc,d\n")) == 2


def measurements(values):
    return lines("value,income", *(f"{value:.2f},{1000 * row}" for row, value in enumerate(values)))


@pytest.mark.parametrize(
    ("mean", "spread", "change"),
    [
        (150, 20, lambda x: x / 18),
        (37, 0.7, lambda x: 1.8 * x + 32),
        (1.7, 0.1, lambda x: 100 * x),
        (75, 12, lambda x: 2.2 * x),
        (-60, 10, lambda x: x / 1000),
        (150, 20, lambda x: x * 0),
        (150, 20, lambda x: np.r_[x[:100], x[100:] / 18]),
    ],
)
def test_a_column_in_another_unit_is_named(learn, capsys, mean, spread, change):
    rng = np.random.default_rng(0)
    learn(measurements(rng.normal(mean, spread, 500)))(measurements(change(rng.normal(mean, spread, 200))))
    (warning,) = capsys.readouterr().err.splitlines()
    assert "column 'value'" in warning


def test_one_wide_row_in_other_units_is_named(learn, capsys):
    header = ",".join(f"c{column}" for column in range(12))
    learn(lines(header, *(",".join([str(100 + row)] * 12) for row in range(40))))(lines(header, ",".join("1" * 12)))
    assert capsys.readouterr().err.count("far from those in training") == 12


@pytest.mark.parametrize("rows", [1, 8, 300])
@pytest.mark.parametrize("draw", ["standard_normal", "standard_cauchy", "lognormal", "poisson", "exponential"])
def test_more_of_the_same_raises_no_alarm(learn, capsys, draw, rows):
    sample = getattr(np.random.default_rng(0), draw)
    encode = learn(measurements(sample(size=400)))
    for _ in range(10):
        encode(measurements(sample(size=rows)))
    assert capsys.readouterr().err == ""


def test_a_file_of_a_rare_class_raises_no_alarm(learn, capsys):
    rng, labels = np.random.default_rng(0), (np.arange(4000) < 20).astype(np.int64)
    learn(measurements(rng.normal(10 + 90 * labels)), labels=labels)(measurements(rng.normal(100, size=50)))
    assert "'value'" not in capsys.readouterr().err


def test_the_record_holds_no_cell(read):
    values = np.random.default_rng(0).normal(150, 20, 500)
    (column,) = choose_features(read(measurements(values)), [0], ())[0].reading.columns
    assert (column.low, column.high) == (99, 200)
    assert choose_features(read(measurements(values[:5])), [0], ())[0].reading.columns[0].low is None


@pytest.mark.parametrize("strays", [["see note"], ["5"], ["5", "checked"]])
def test_a_column_of_stray_cells_is_not_needed_later(learn, strays):
    cells = [*strays, *[""] * 100]
    assert learn(lines("size,remark", *(f"1.5,{cell}" for cell in cells)))("size\n2\n").tolist() == [[2]]
    assert learn(lines(*(f"ill,1.5,{cell}" for cell in cells)), label=0)("ill,2\n").tolist() == [[2]]


def test_a_column_that_was_mostly_empty_may_be_empty(learn, capsys):
    learn(lines("size,rare", *["1,5"] * 10, *["1,"] * 490))(lines("size,rare", *["1,"] * 40))
    assert capsys.readouterr().err == ""


def test_one_refusal_names_every_bad_column_of_every_chunk(learn, monkeypatch):
    encode = learn("a,b,c,d\n1,2,3,4\n")
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1)
    with pytest.raises(ValueError, match="lacks columns") as refusal:
        encode(lines("a,b,c", "low,2,3", *["1,2,3"] * 900, "low,2,1e99"))
    lacking, first, last = str(refusal.value).splitlines()
    assert "needs: 'd'" in lacking
    assert "row 2, column 'a'" in first
    assert "row 903, column 'c'" in last


@pytest.mark.parametrize("again", ["size,ward", "\ufeffsize,ward", '\n"Size", WARD'])
def test_a_header_that_comes_again_is_skipped_and_named(read, capsys, again):
    assert read(lines("size,ward", "1,a", again, "2,b")).numbers(0).tolist() == [1, 2]
    assert "the header comes again" in capsys.readouterr().err


def test_a_header_that_comes_again_in_a_workbook_or_in_another_order(read):
    assert read(as_xlsx([[None, "size"], [0, 1], [None, "size"], [1, 2]]), ["size"]).numbers(1).tolist() == [1, 2]
    with pytest.raises(ValueError, match="row 3: the header comes again, in another order"):
        read("size,age\n1,2\nage,size\n2,1\n")


def test_a_row_that_only_resembles_the_header_stays(tmp_path):
    (tmp_path / "t.csv").write_text("0,1,2\n5,6,7\n0,1,2\n")
    assert len(read_table(tmp_path / "t.csv")) == 2

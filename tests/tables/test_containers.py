"""Archives, and workbooks other than xlsx."""

import datetime
import gzip
import tarfile
import tempfile

import pytest

from np_torch.tables import reader
from np_torch.tables.reader import read_chunks
from tests.tables.forms import PACKINGS, as_gzip, as_ods, as_xls, as_zip

TABLE = b"score,label\n0.5,a\n1.5,b\n"


def test_the_table_in_a_zip_is_found_among_other_files(read, capsys):
    members = {"set/": b"", "set/README.txt": b"Hello", "set/t.CSV": TABLE, "__MACOSX/set/._t.CSV": b"\0"}
    assert read(as_zip(members)).numbers(0).tolist() == [0.5, 1.5]
    assert "reading 'set/t.CSV', and not 'set/README.txt'." in capsys.readouterr().err


def locked(archive):
    flags = archive.index(b"PK\1\2") + 8
    return archive[:flags] + b"\1" + archive[flags + 1 :]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_zip({"train.csv": TABLE, "test.csv": TABLE}), "must hold one table, but holds 'train.csv', 'test.csv'"),
        (as_zip({}), "holds no file"),
        (locked(as_zip({"t.csv": TABLE})), "needs a password"),
        (as_gzip(as_gzip(TABLE)), "archive within an archive"),
        (as_gzip(tarfile.TarInfo("t.csv").tobuf() + TABLE), "is a tar archive"),
        (as_xls([["a"], [1]])[:600], "is not an xls or ods workbook"),
    ],
    ids=range(6),
)
def test_what_is_not_one_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("packing", ["gzip", "zip"])
def test_the_limit_is_of_unpacked_bytes(read, monkeypatch, packing):
    content = TABLE + b"2.5,c\n" * 1000
    monkeypatch.setattr(reader, "MOST_BYTES", len(content))
    assert len(read(PACKINGS[packing](content))) == 1002
    with pytest.raises(ValueError, match="more than 6,024 bytes when unpacked"):
        read(PACKINGS[packing](content + b"\n"))


def test_unpacking_stops_at_the_limit(read, monkeypatch):
    monkeypatch.setattr(reader, "MOST_BYTES", 10_000)
    monkeypatch.setattr(reader, "BLOCK_BYTES", 1000)
    with pytest.raises(ValueError, match="when unpacked"):  # and not that its end is missing
        read(as_gzip(TABLE * 10_000)[:-20])
    with pytest.raises(ValueError, match="when unpacked"):
        read(as_ods([["a"]] * 1000))


def test_no_unpacked_copy_is_left(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(TABLE))
    chunks = read_chunks(tmp_path / "t.csv.gz")
    assert next(chunks).source == str(tmp_path / "t.csv.gz")
    assert any(scratch.iterdir())
    chunks.close()
    assert not any(scratch.iterdir())


def test_xls_with_a_cover_sheet_a_title_and_typed_cells(read):
    rows = [[], ["March"], ["score", "label", "day"], [0.5, 1, datetime.date(2024, 3, 1)], [2.0, True, "unknown"]]
    table = read(as_xls(rows, cover="Read me"), ["score"])
    assert table.rows.tolist() == [4, 5]
    assert [cells.to_pylist() for cells in table.columns] == [["0.5", "2"], ["1", "True"], ["2024-03-01", "unknown"]]

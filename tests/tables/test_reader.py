import gzip

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from np_torch.tables import delimited, reader
from np_torch.tables.reader import read_chunks, read_table
from np_torch.tables.table import ReadOptions, value_key

SCORES = [0.25, -1.5, 1234.5, 3.0, 0.125, 7.75]
LABELS = ["bénin", "malin", "bénin", "malin", "malin", "bénin"]
BODY = "".join(f"p{row},{score},{label}\n" for row, (score, label) in enumerate(zip(SCORES, LABELS, strict=True)))
CLEAN = "id,score,label\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines())

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": QUOTED.replace("1234", "1,234"),
    "quoted decimal commas": QUOTED.replace(".", ","),
    "pipes": CLEAN.replace(",", "|"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "spaces before quotes": QUOTED.replace(",", ", "),
    "letter case": CLEAN.replace("score,label", "Score,LABEL").replace("malin", "MALIN", 1),
    "separate accents": CLEAN.replace("é", "e\u0301", 1),
    "minus sign": CLEAN.replace("-", "−"),
    "empty rows": "\n" + CLEAN.replace("p2", "\n,,\n  \np2") + "\n,,\n",
    "title": "Scores, March\n\n" + CLEAN,
    "padded title": "score,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-03-01,by me\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "rare separator": "sep=§\n" + CLEAN.replace(",", "§"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the body": "id,score,label\n" + BODY.replace("\n", ",\n"),
    "trailing separator in the header": "id,score,label,\n" + BODY,
    "trailing separator in one row": CLEAN.replace("malin\n", "malin,\n", 1),
    "line break in a cell": CLEAN.replace("p1,", '"p\n""1"", x",'),
    "single quotes": QUOTED.replace('"', "'"),
    "separator in single quotes": CLEAN.replace("p1,", "'p, 1',"),
    "quotes as text": CLEAN.replace("p1", '"p1').replace("p4", 'p4"'),
}


def assert_clean(table, score="score", label="label"):
    assert table.numbers(table.find(score)).tolist() == SCORES
    labels = table.labels(table.find(label))
    assert [labels.names[code] for code in labels.codes] == LABELS


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, way):
    assert_clean(read(SAVED[way], ["score", "label"]))


@pytest.mark.parametrize("way", sorted(set(SAVED) - {"export details"}))
def test_the_header_is_found_without_knowing_its_names(read, way):
    assert_clean(read(SAVED[way]))


@pytest.mark.parametrize("text", [BODY, "A title\n" + BODY, EUROPEAN.split("\n", 1)[1]])
def test_without_a_header_no_row_is_lost(read, text, capsys):
    assert_clean(read(text, ["2", "3", "malin"]), "2", "3")
    assert "no header" in capsys.readouterr().err


def test_a_bad_first_row_is_not_taken_for_a_header(read):
    table = read(BODY.replace("0.25", "oops"))
    with pytest.raises(ValueError, match=r"row 1, column '2': 'oops' is not a number"):
        table.numbers(1)


def test_other_layouts(read):
    assert read("1.5e+00 0.0e+00\n-2.0e+00  1.0e+00\n").numbers(0).tolist() == [1.5, -2]
    assert read("score\n0,5\n1,25\n").numbers(0).tolist() == [0.5, 1.25]
    assert len(read("0,1,2\n5,6,7\n8,9,1\n")) == 2
    assert read("2019,2020\n5,6\n", header=1).names == ["2019", "2020"]
    assert len(read("a,b\nc,d\n", header=0)) == 2


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "рак"), ("cp1250", "zły"), ("cp932", "悪性")])
def test_a_code_page_is_known_by_the_users_words_or_given(read, encoding, word):
    content = f"score,label\n1,{word}\n2,x\n".encode(encoding)
    assert read(content, values=[word]).labels(1).names[0] == word
    assert read(content, encoding=encoding).labels(1).names[0] == word


def test_what_is_guessed_or_skipped_is_said(read, capsys):
    read(("Title\n" + CLEAN.replace("p2", "\n\np2")).encode("cp1252"))
    said = capsys.readouterr().err
    assert all(words in said for words in ("cp1252", "'Title'", "empty rows skipped: 2"))
    read(CLEAN + "\n\n")
    assert capsys.readouterr().err == ""


def test_an_ambiguous_number_is_refused_until_something_settles_it(read):
    text = 'a,b\n12,x\n"1,234",y\n'
    with pytest.raises(ValueError, match=r"t.csv, row 3, column 'a': '1,234' may mean 1234 or 1.234.*--decimal"):
        read(text).numbers(0)
    assert read(text, decimal=",").numbers(0)[1] == 1.234
    assert read(text, decimal=".").numbers(0)[1] == 1234
    assert read("a;b\n1.234;0,5\n12;1\n").numbers(0).tolist() == [1234, 12]
    assert read("a;b\n1.234;0.5\n12;1\n").numbers(0).tolist() == [1.234, 12]
    assert read("a;b\n1,234;x\n12;y\n").numbers(0).tolist() == [1.234, 12]


def test_numbers_are_read_to_the_last_bit(read):
    values = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)
    text = "a;b\n" + "".join(f"{value!r};x\n" for value in values.tolist())
    assert np.array_equal(read(text).numbers(0), values)
    assert np.array_equal(read(text.replace(".", ",")).numbers(0), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("score,label\n", "no rows"),
        (CLEAN + "p9,1\n", "row 8: expected 3 cells, found 2"),
        (CLEAN + "p9,1,5,malin\n", "row 8: expected 3 cells, found 4"),
        (CLEAN.replace("p1,", '"p,1,'), "row 3: a quote is not closed"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged, or is not a gzip file"),
        (b"PK\3\4" + bytes(40), "damaged"),
        (b"PAR1\x15" + bytes(40), "damaged"),
        (np.random.default_rng(0).bytes(5000), "not a table"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_name_that_two_columns_share_is_refused(read):
    with pytest.raises(ValueError, match="columns 1 and 3 are both called"):
        read("a,b,a\n1,2,3\n").find("a")
    assert read("a,b,A\n1,2,3\n").find("A") == 2


def test_chunks_keep_rows_and_their_numbers(read, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 64)
    cells = [f'"line\nbreak {row}"' if row % 7 == 0 else f"text {row}" for row in range(900)]
    lines = ["" if row % 50 == 49 else f"{row},{cell}" for row, cell in enumerate(cells)]
    table = read("Title\nn,text\n" + "\n".join(lines) + "\nbad,x\n")
    assert len(list(read_chunks(tmp_path / "t.csv"))) > 5
    kept = [row for row in range(900) if row % 50 != 49]
    assert table.text(1).to_pylist()[:-1] == [cells[row].strip('"') for row in kept]
    assert table.rows.tolist()[:-1] == [row + 3 for row in kept]
    with pytest.raises(ValueError, match="row 903, column 'n'"):
        table.numbers(0)


def test_a_file_past_the_limit_is_refused_unread(tmp_path, read, monkeypatch):
    monkeypatch.setattr(reader, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="the limit is 10"):
        read(b"\x1f\x8b" * 6)


def test_parquet(tmp_path):
    columns = {
        "score": pa.array(SCORES, pa.float32()),
        "label": pa.array(LABELS, pa.large_string()).dictionary_encode(),
        "flag": [True, False, None, True, True, True],
        "lists": [[1]] * 6,
        "__index_level_0__": range(6),
    }
    parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    table = read_table(tmp_path / "t.parquet")
    assert_clean(table)
    assert table.names == ["score", "label", "flag", "lists"]
    assert table.categories(2).keys == ["1", "0", ""]
    with pytest.raises(ValueError, match="'lists': cells of type list"):
        table.numbers(3)


@pytest.mark.parametrize("decimal", [None, ","])
def test_xlsx_with_a_cover_sheet_a_title_and_a_number_stored_as_text(tmp_path, decimal):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me"])
    sheet = workbook.create_sheet("Data")
    for row in [["March"], [], ["Score", "Label", "note"], *zip([" 0,25", *SCORES[1:]], LABELS, strict=True)]:
        sheet.append(row)
    workbook.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx", ReadOptions(decimal=decimal), expect=["score"])
    assert table.rows.tolist() == [4, 5, 6, 7, 8, 9]
    if decimal:
        assert_clean(table)
    else:
        with pytest.raises(ValueError, match="row 4, column 'Score': '0,25'"):
            table.numbers(0)
    with pytest.raises(ValueError, match="Its sheets are 'Sheet', 'Data'"):
        read_table(tmp_path / "t.xlsx", ReadOptions(sheet="other"))


def test_spellings_of_one_value_meet_and_others_do_not():
    assert {value_key(text) for text in ("1", "1.0", "1,0", "+1", "1e0", "TRUE", " yes ", "１")} == {"1"}
    assert {value_key(text) for text in ("0", "-0.0", "False", "No")} == {"0"}
    distinct = ["10", "1", "1,000", "none", "12345678901234567890", "12345678901234567891", "+", "-"]
    assert len(set(map(value_key, distinct))) == len(distinct)
    assert value_key("'=x") == value_key("=x")


@pytest.mark.parametrize("expect", [("fraud",), ("amount", "fraud")])
def test_a_column_may_hold_its_own_name(tmp_path, expect):
    (tmp_path / "t.csv").write_text("amount,fraud\n1.5,legit\n2.5,fraud\n3.5,legit\n")
    assert read_table(tmp_path / "t.csv", ReadOptions(), expect=expect).names == ["amount", "fraud"]

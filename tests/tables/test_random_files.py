"""Any bytes give a table or our own error, and a table reads back the same from every form."""

import random
from contextlib import contextmanager

import pytest

from tests.tables.forms import FORMS, PACKINGS

WORDS = ["bénin", "O'Brien", "'tis", "dogs'", "a, b", "x;y", "p|q", "two words", "<5 & up", "50%"]
PIECES = [*",;\t|\"'\\ \n\r.-\0é", "\r\n", "1", "2.5", "1,234", "e9", "a", "NA", "sep=", "\ufeff", "''", '""']


def random_rows(rng):
    kinds = [
        lambda: round(rng.gauss(0, 1) * 10 ** rng.randint(-3, 6), 5),
        lambda: rng.randint(-5000, 5000),
        lambda: rng.choice(WORDS),
    ]
    columns = [kinds[0], *rng.choices(kinds, k=rng.randint(1, 5))]
    rng.shuffle(columns)
    body = [[draw() for draw in columns] for _ in range(rng.choice([1, 2, 7, 30, 230]))]
    return [[f"column {place}" for place in range(len(columns))], *body]


def trials(form, count):
    return max(1, count // 10) if form in ("xls", "ods") else count  # each of these starts a process


@contextmanager
def only_our_error(path, content):
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError or not str(error).startswith(str(path)):
            raise AssertionError(f"Not our error, for {content[:300]!r}") from error


def use_every_column(read, path, content):
    with only_our_error(path, content):
        table = read(content)
        assert len(table) > 0
        assert [len(cells) for cells in table.columns] == [len(table)] * len(table.names)
        for column in range(len(table.names)):
            with only_our_error(path, content):
                assert len(table.categories(column).codes) == len(table.numbers(column)) == len(table)


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_back_the_same(read, form, packing):
    rng = random.Random(f"{form} {packing}")
    for _ in range(trials(form, 6)):
        rows = random_rows(rng)
        table = read(PACKINGS[packing](FORMS[form](rows)))
        assert [table.find(name) for name in rows[0]] == list(range(len(table.names)))
        for column, (_, *cells) in enumerate(zip(*rows, strict=True)):
            if isinstance(cells[0], str):
                values = table.categories(column)
                assert [values.names[code] for code in values.codes] == cells
            else:
                assert table.numbers(column).tolist() == cells


@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_file_gives_a_table_or_our_error(read, tmp_path, form):
    rng = random.Random(form)
    sound = FORMS[form](random_rows(rng)[:10])
    for _ in range(trials(form, 60)):
        content = bytearray(rng.choice([bytes, bytes, *PACKINGS.values()])(sound))
        for _ in range(rng.randint(1, 4)):
            start, size = rng.randrange(len(content) + 1), rng.choice([1, 1, 1, 4, 50])
            content[start : start + size] = rng.randbytes(rng.choice([size, size, size, 0]))
        use_every_column(read, tmp_path / "t.csv", bytes(content))


def test_any_bytes_give_a_table_or_our_error(read, tmp_path):
    rng = random.Random(0)
    for _ in range(500):
        text = "".join(rng.choices(PIECES, k=rng.randint(0, 40)))
        content = rng.choice([text.encode(), text.encode(), text.encode("utf-16-le"), rng.randbytes(len(text))])
        use_every_column(read, tmp_path / "t.csv", content)

import pytest

from np_torch.tables.reader import read_table
from np_torch.tables.table import ReadOptions


@pytest.fixture
def read(tmp_path):
    def read(content, expect=(), values=(), **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, ReadOptions(**options), expect=expect, values=values)

    return read

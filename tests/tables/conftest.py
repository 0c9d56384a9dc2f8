import pytest

from np_torch.tables.reader import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    def read(content, expect=(), values=(), **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, ReadOptions(**options), expect=expect, values=values)

    return read

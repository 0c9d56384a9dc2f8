"""The one table reader: CSV, TSV, Parquet and xlsx, as people save them."""

from np_torch.cli.tables.files import read_chunks, read_table
from np_torch.cli.tables.table import ReadOptions, Table

__all__ = ["ReadOptions", "Table", "read_chunks", "read_table"]

"""The one table reader: CSV, TSV, Parquet and workbooks, as people save them."""

from np_torch.tables.reader.files import read_chunks, read_table
from np_torch.tables.reader.table import ReadOptions, Table

__all__ = ["ReadOptions", "Table", "read_chunks", "read_table"]

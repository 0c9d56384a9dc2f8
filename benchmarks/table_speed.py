"""The table reader beside plain pyarrow and pandas reads, from 10⁵ to 10⁷ scores.

python -m benchmarks.table_speed
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.timing import best_times, report
from np_torch.cli.score_files import read_scores
from np_torch.tables.labels import read_labels
from np_torch.tables.reader import read_table

SIZES = (10**5, 10**6, 10**7)


def write_scores(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=rows)
    table = pa.table({"score": rng.normal(labels), "label": pa.array(["malignant", "benign"]).take(labels)})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))


def read(path: Path) -> None:
    """All that `np-torch calibrate` does to a file: layout, checked numbers, and labels as codes."""
    table = read_table(path, expect=["score", "label"])
    read_scores(table, table.find("score"))
    read_labels(table, table.find("label"), ["malignant"])


def peak_megabytes(path: Path) -> float:
    """Read in a new process, and return its peak memory, imports included (Linux)."""
    script = f"from benchmarks.table_speed import read; read({str(path)!r}); print(open('/proc/self/status').read())"
    status = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def main() -> None:
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scores.csv")
        for rows in SIZES:
            write_scores(path, rows)
            seconds[rows], arrow, pandas = best_times(
                lambda: read(path),
                lambda: csv.read_csv(path, csv.ReadOptions(use_threads=False)),
                lambda: pd.read_csv(path),
                repeats=3,
            )
            memory = f", peak {peak_megabytes(path):,.0f} MB" if sys.platform == "linux" else ""
            print(f"{rows:,} rows, {path.stat().st_size / 2**20:,.0f} MB: {seconds[rows]:.2f} s{memory}")
            report("  time over pyarrow.csv.read_csv on one thread", seconds[rows] / arrow)
            report("  time over pandas.read_csv", seconds[rows] / pandas)
    report("time for ten times the rows, 10^7 over 10^6", seconds[10**7] / seconds[10**6], at_most=13)


if __name__ == "__main__":
    main()

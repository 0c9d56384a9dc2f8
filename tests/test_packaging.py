"""The wheel holds the whole package."""

import subprocess
import sys
import zipfile
from email import message_from_bytes
from pathlib import Path

import np_torch

ROOT = Path(__file__).parents[1]


def test_the_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        metadata = message_from_bytes(wheel.read(next(name for name in names if name.endswith("/METADATA"))))
    sources = (path for path in (ROOT / "np_torch").rglob("*") if path.is_file() and path.suffix != ".pyc")
    assert {name for name in names if "dist-info" not in name} == {
        path.relative_to(ROOT).as_posix() for path in sources
    }
    assert metadata["Version"] == np_torch.__version__
    required = {line.split("<")[0] for line in metadata.get_all("Requires-Dist") if "extra" not in line}
    assert required == {"torch", "lightning", "torchmetrics", "numpy", "scipy"}

"""Label new rows with what train.py exported. This needs PyTorch alone: neither Lightning nor np_torch."""

import json
import sys
from pathlib import Path

import torch


def main(folder: Path) -> None:
    scorer = torch.export.load(folder / "scorer.pt2").module()
    certificate = json.loads((folder / "certificate.json").read_text())
    rows = torch.load(folder / "new_rows.pt", weights_only=True)
    labels = scorer(rows["x"])

    print(f"Certified: at most {certificate['alpha']:.0%} of class {certificate['protected_class']} wrong.")
    for label in (0, 1):
        given = labels[rows["y"] == label]
        print(f"Class {label}: {int((given != label).sum())} of {len(given)} wrong")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Usage: python score.py FOLDER")
    main(Path(sys.argv[1]))

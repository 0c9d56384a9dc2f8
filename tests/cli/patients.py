"""A table as a clinic might keep it, and ways to read what a run leaves."""

import csv
import json
from pathlib import Path

import numpy as np
import torch

RUN = Path("lightning_logs/version_0")
TABLE = ["--data.source", "patients.csv", "--data.label", "diagnosis", "--data.protected", "malignant"]
QUICK = ["--trainer.max_epochs", "2"]


def patients(rows=1000, seed=0):
    """Half are malignant. `size` is often missing, and `site` tells most."""
    rng = np.random.default_rng(seed)
    table = []
    for row in range(rows):
        ill = row % 2
        table.append(
            {
                "case": f"C{seed}-{row}",
                "age": repr(50 + 10 * rng.normal(ill)),
                "size": "" if rng.random() < 0.2 else repr(rng.normal(ill)),
                "site": rng.choice(["lung", "skin", "bone"], p=[0.8, 0.1, 0.1] if ill else [0.1, 0.8, 0.1]),
                "diagnosis": "malignant" if ill else "benign",
            }
        )
    return table


def write(path, table, **options):
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(table[0]), **options)
        writer.writeheader()
        writer.writerows(table)
    return path


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def certificate(version=0):
    return json.loads(Path(f"lightning_logs/version_{version}/certificate.json").read_text())


def checkpoint(version=0):
    return torch.load(f"lightning_logs/version_{version}/model.ckpt", weights_only=True)


def errors_in(text):
    return text[text.index("Errors on") :].split("\n\n")[0].strip()

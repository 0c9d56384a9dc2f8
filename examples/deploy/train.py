"""Train on the Wisconsin breast cancer data, and export network and head as one program for score.py.

python examples/deploy/train.py scorer && python examples/deploy/score.py scorer
"""

import argparse
import json
from pathlib import Path

import lightning as L
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from np_torch import NPClassifier, TabularNetwork

MALIGNANT = 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where to write the exported files")
    parser.add_argument("--epochs", type=int, default=30)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    L.seed_everything(0)
    features, labels = load_breast_cancer(return_X_y=True)
    parts = train_test_split(features.astype("float32"), labels, test_size=0.2, stratify=labels, random_state=0)
    x, new_x, y, new_y = map(torch.from_numpy, parts)

    model = NPClassifier(TabularNetwork(in_features=x.shape[1]), alpha=0.05, protected_class=MALIGNANT)
    trainer = L.Trainer(max_epochs=args.epochs, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader(TensorDataset(x, y), batch_size=32, shuffle=True))

    scorer = nn.Sequential(model.network, model.head).eval()
    program = torch.export.export(scorer, (new_x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, args.folder / "scorer.pt2")
    (args.folder / "certificate.json").write_text(json.dumps(model.head.certificate.to_dict(), indent=2))
    torch.save({"x": new_x, "y": new_y}, args.folder / "new_rows.pt")
    print(model.head.audit(model.eval()(new_x), new_y))


if __name__ == "__main__":
    main()

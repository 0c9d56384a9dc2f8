"""Fine-tune all-MiniLM-L6-v2 as a spam filter that marks at most 1% of real messages as spam.

    pip install transformers
    python examples/spam_filter.py SMSSpamCollection

The file is the SMS Spam Collection of Almeida and Hidalgo (UCI, doi:10.24432/C5CC84, CC BY 4.0): on each line, "ham"
or "spam", a tab, and the message.
"""

import argparse
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader, random_split
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from np_torch import NPCallback, collect_scores

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LABELS = {"ham": 0, "spam": 1}


class SpamFilter(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=2).train()

    def forward(self, **tokens: Tensor) -> Any:
        return self.encoder(**tokens)

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        return self(**batch).loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=5e-5)


def read_messages(path: Path) -> list[tuple[str, int]]:
    """Return each distinct message once: a repeat of a held-out message would be trained on."""
    messages = {}
    for number, line in enumerate(path.read_text(encoding="utf-8-sig").split("\n"), 1):
        label, _, text = line.partition("\t")
        if label in LABELS:
            messages[text] = LABELS[label]
        elif line.strip():
            raise SystemExit(f'{path}, line {number}: expected "ham" or "spam" and a tab; got {line[:40]!r}.')
    return list(messages.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("messages", type=Path)
    parser.add_argument("--alpha", type=float, default=0.01)
    parser.add_argument("--epochs", type=int, default=1)
    args = parser.parse_args()

    L.seed_everything(0)
    train, test = random_split(read_messages(args.messages), [0.75, 0.25])
    tokenizer = AutoTokenizer.from_pretrained(MODEL)

    def collate(rows: list[tuple[str, int]]) -> dict[str, Tensor]:
        texts, labels = zip(*rows, strict=True)
        tokens = tokenizer(list(texts), padding=True, truncation=True, max_length=64, return_tensors="pt")
        return {**tokens, "labels": torch.tensor(labels)}

    model, callback = SpamFilter(), NPCallback(alpha=args.alpha)
    trainer = L.Trainer(max_epochs=args.epochs, callbacks=[callback], devices=1)
    trainer.fit(model, DataLoader(train, batch_size=32, shuffle=True, collate_fn=collate))
    print(callback.head.audit(*collect_scores(model, DataLoader(test, batch_size=64, collate_fn=collate))))


if __name__ == "__main__":
    main()

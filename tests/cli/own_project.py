"""A user's own Lightning classes, named by class path in the tests."""

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from np_torch import NPHead


class Plain(pl.LightningModule):
    def __init__(self, inputs: int = 2, alpha: float = 0.25):
        """Its alpha weights the loss, and has nothing to do with the bound."""
        super().__init__()
        self.save_hyperparameters()
        self.layer = nn.Linear(inputs, 1)

    def forward(self, x):
        return self.layer(x)[:, 0]

    def training_step(self, batch):
        return self.hparams.alpha * nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1].float())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


class WithHead(Plain):
    def __init__(self, inputs: int = 2, alpha: float = 0.05):
        super().__init__(inputs, alpha)
        self.head = NPHead(alpha)


class TwoLogits(Plain):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)

    def forward(self, x):
        return self.layer(x)

    def probabilities(self, batch):
        return self(batch[0]).softmax(dim=1)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])


def loader(seed, rows):
    labels = torch.arange(rows) % 2
    x = torch.randn(rows, 2, generator=torch.Generator().manual_seed(seed)) + 2 * labels[:, None]
    return DataLoader(TensorDataset(x, labels), batch_size=100)


class Data(pl.LightningDataModule):
    def __init__(self, rows: int = 1400):
        super().__init__()
        self.rows = rows

    def train_dataloader(self):
        return loader(0, self.rows)

    def test_dataloader(self):
        return loader(1, 201)

    predict_dataloader = test_dataloader

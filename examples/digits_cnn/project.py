"""An ordinary Lightning project that tells the digit 8 from the rest. It does not import np_torch.

python project.py fit                      # as it was
python project.py fit --config np.yaml     # with at most 5% of the eights missed
"""

import lightning as L
import torch
from lightning.pytorch.cli import LightningCLI
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset


class Digits(Dataset):
    def __init__(self, images: Tensor, targets: Tensor, augment: bool) -> None:
        self.images, self.targets, self.augment = images, targets, augment

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, row: int) -> tuple[Tensor, Tensor]:
        image = self.images[row]
        if self.augment:
            image = image.roll(int(torch.randint(-1, 2, ())), dims=-1) + 0.1 * torch.randn_like(image)
        return image, self.targets[row]


class DigitsData(L.LightningDataModule):
    def setup(self, stage: str) -> None:
        digits = load_digits()
        images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
        targets = torch.tensor(digits.target == 8).long()
        train, validation = train_test_split(range(len(targets)), test_size=0.2, stratify=targets, random_state=0)
        self.train_set = Digits(images[train], targets[train], augment=True)
        self.plain_train_set = Digits(images[train], targets[train], augment=False)
        self.validation_set = Digits(images[validation], targets[validation], augment=False)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train_set, batch_size=64, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation_set, batch_size=256)


class DigitsCNN(L.LightningModule):
    def __init__(self, lr: float = 3e-3) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.layers = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Flatten(), nn.Dropout(0.2), nn.Linear(32 * 4 * 4, 2)),
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch), prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.hparams.lr)


if __name__ == "__main__":
    LightningCLI(DigitsCNN, DigitsData, seed_everything_default=0, trainer_defaults={"max_epochs": 15})

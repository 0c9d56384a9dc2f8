import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset

from np_torch import NPROC, NPPower, PowerWarning, np_roc
from tests.metrics.samples import gaussian_rows

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}
# Each row's score gains its label times the epoch's lift, so that epoch 1 is the best.
LIFTS = [0.0, 2.0, 1.0, 0.5, 0.2, 0.1]


class Scripted(L.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.train_power, self.power, self.roc = NPPower(**options), NPPower(**options), NPROC()

    def training_step(self, batch):
        self.train_power(batch[0] + self.weight, batch[1])
        self.log("train_power", self.train_power, on_step=True, on_epoch=True)
        return self.weight**2

    def validation_step(self, batch):
        scores, labels = batch[0] + LIFTS[self.current_epoch] * batch[1], batch[1]
        self.power.update(scores, labels)
        self.roc.update(scores, labels)
        self.log("val_power", self.power)

    def on_validation_epoch_end(self):
        self.log("val_area", self.roc.compute().areas()[0])
        self.roc.reset()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def sorted_loader(scores, labels):
    """Its first two batches, which the sanity check sees, hold one class."""
    order = labels.argsort()
    return DataLoader(TensorDataset(scores[order], labels[order]), batch_size=20)


@pytest.mark.parametrize(
    ("protected", "options"), [(70, {}), (70, {"streaming": True}), (40, {"relax_alpha": True})], ids=str
)
def test_monitors_checkpoints_and_early_stopping(tmp_path, protected, options):
    scores, labels = gaussian_rows(protected, 50, dtype=torch.float32)
    checkpoint = ModelCheckpoint(tmp_path, filename="{epoch}", monitor="val_power", mode="max")
    callbacks = [checkpoint, EarlyStopping("val_power", mode="max", patience=2)]
    trainer = L.Trainer(max_epochs=len(LIFTS), callbacks=callbacks, **QUIET)
    trainer.fit(Scripted(**options), sorted_loader(scores, labels), sorted_loader(scores, labels))

    assert checkpoint.best_model_path.endswith("epoch=1.ckpt")
    assert trainer.current_epoch == 4
    largest_rank = np_roc(scores + LIFTS[1] * labels, labels, alphas="ranks").lower[0]
    assert checkpoint.best_model_score.item() == pytest.approx(largest_rank)
    assert trainer.callback_metrics["train_power_epoch"] == NPPower(**options)(scores, labels)
    assert trainer.callback_metrics["val_area"] == pytest.approx(np_roc(scores + LIFTS[3] * labels, labels).areas()[0])


def test_a_fast_dev_run_on_one_class_passes():
    loader = sorted_loader(*gaussian_rows(70, 50, dtype=torch.float32))
    trainer = L.Trainer(fast_dev_run=True, enable_checkpointing=False, **QUIET)
    trainer.fit(Scripted(), loader, loader)
    assert trainer.callback_metrics["val_power"] == 0


@pytest.mark.slow
def test_the_tuner_on_one_class_passes(tmp_path):
    class Sized(Scripted):
        batch_size = 2

        def train_dataloader(self):
            return DataLoader(sorted_loader(*gaussian_rows(70, 50)).dataset, batch_size=self.batch_size)

        val_dataloader = train_dataloader

    trainer = L.Trainer(default_root_dir=tmp_path, max_epochs=1, enable_checkpointing=False, **QUIET)
    assert Tuner(trainer).scale_batch_size(Sized(), max_trials=2) > 2


def test_a_whole_validation_set_of_one_class_warns():
    trainer = L.Trainer(max_epochs=1, enable_checkpointing=False, **QUIET)
    with pytest.warns(PowerWarning, match="70 of class 0 and 0 of class 1"):
        trainer.fit(Scripted(), sorted_loader(*gaussian_rows(70, 50)), sorted_loader(*gaussian_rows(70, 0)))
    assert trainer.global_step > 0

"""Files at fsspec addresses, and Trainers of the `pytorch_lightning` namespace."""

import io
import subprocess
import sys
from pathlib import Path

import fsspec
import pytest
import pytorch_lightning as old
import torch
from lightning.fabric.utilities.data import AttributeDict

from np_torch import GuaranteeWarning, NPCallback, NPClassifier, NPEnsemble, NPHead, NPPredictor, TabularNetwork
from np_torch.cli.main import main
from tests.training.kit import (
    Net,
    assert_checkpoint_fresh,
    assert_no_leak_and_fresh,
    make_data,
    make_loader,
    make_trainer,
)

X, Y = make_data()


@pytest.fixture
def remote(tmp_path):
    return f"memory://{tmp_path.name}"


def test_every_reader_takes_an_address_or_an_open_file(remote):
    class Odd(Net):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["objects"] = [Path("data"), AttributeDict(a=1)]

    callback, address = NPCallback(), f"{remote}/a.ckpt"
    trainer = make_trainer(callback)
    trainer.fit(Odd(), make_loader(X, Y))
    trainer.save_checkpoint(address)
    callback.head.save(f"{remote}/head.pt")
    assert NPHead.from_checkpoint(f"{remote}/head.pt").certificate == callback.head.certificate
    with fsspec.open(address) as file:
        for source in (address, file, io.BytesIO(file.read())):
            file.seek(0)
            assert NPHead.from_checkpoint(source).certificate == callback.head.certificate
            assert torch.equal(NPPredictor.from_checkpoint(source, Net())(X), callback.predict(X))
            NPEnsemble.from_checkpoints([source], Net).save(f"{remote}/vote.pt")
            assert torch.equal(NPEnsemble.load(f"{remote}/vote.pt", Net)(X), callback.predict(X))
    with pytest.raises(FileNotFoundError):
        NPHead.from_checkpoint(f"{remote}/absent.ckpt")


def test_the_classifier_and_the_command_line_take_an_address(remote, capsys):
    model, trainer = NPClassifier(TabularNetwork(in_features=4)), make_trainer()
    trainer.fit(model, make_loader(X, Y))
    trainer.save_checkpoint(f"{remote}/a.ckpt")
    assert torch.equal(NPClassifier.load_from_checkpoint(f"{remote}/a.ckpt").predict(X), model.predict(X))

    fsspec.filesystem("memory").put(
        str(Path(__file__).parents[2] / "fixtures" / "format1-table.ckpt"), f"{remote}/t.ckpt"
    )
    Path("new.csv").write_text("ward,size\nnorth,4\nsouth,-1\n")
    main(["predict", "--ckpt_path", f"{remote}/t.ckpt", "--data.source", "new.csv", "--output", "out.csv"])
    Path("scores.csv").write_text("score,label\n-2,ill\n5,well\n")
    main(["audit", f"{remote}/t.ckpt", "scores.csv", "--label", "label"])
    assert "0 of 1 wrong" in capsys.readouterr().out


class OldNet(old.LightningModule):
    forward, unpack, training_step = Net.forward, Net.unpack, Net.training_step
    configure_optimizers = Net.configure_optimizers

    def __init__(self):
        super().__init__()
        self.body, self.lr = Net().body, 0.05

    def test_step(self, batch, batch_idx):
        self(batch[0])


class OldData(old.LightningDataModule):
    def __init__(self, x, y):
        super().__init__()
        self.rows = x / 2, y

    def train_dataloader(self):
        return make_loader(*self.rows, shuffle=True)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0] + 0 * self.trainer.training, batch[1]


def old_trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return old.Trainer(callbacks=list(callbacks), **{"max_epochs": 2, **quiet, **options})


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_of_the_older_namespace():
    def run(callback, x, y):
        model, saver = OldNet(), old.callbacks.ModelCheckpoint(".", "end", enable_version_counter=False)
        old_trainer(callback, saver).fit(model, OldData(x, y))
        assert_checkpoint_fresh("end.ckpt", x[callback.holdout_indices[0]])
        resumed = NPCallback(seed=4)
        old_trainer(resumed, max_epochs=3).fit(OldNet(), OldData(x, y), ckpt_path="end.ckpt")
        assert torch.equal(resumed.holdout_indices, callback.holdout_indices)
        return model

    assert_no_leak_and_fresh(run)


@pytest.mark.filterwarnings("ignore")
def test_its_steps_test_runs_and_combined_loaders():
    class Scaling(OldNet):
        def unpack(self, batch):
            return batch["rows"]

        def predict_step(self, batch):
            return self(batch[0] / 9)

    model, trainer = Scaling(), old_trainer(NPCallback())
    trainer.fit(model, old.utilities.CombinedLoader({"rows": make_loader(X, Y)}))
    with pytest.warns(GuaranteeWarning, match="predict_step"):
        trainer.predict(model, make_loader(X, Y))
    assert "test_error_class_0" in trainer.test(model, make_loader(*make_data(seed=1)), verbose=False)[0]


@pytest.mark.slow
def test_its_forked_processes_and_that_other_users_never_import_it():
    code = """
import sys
from np_torch import NPCallback
from tests.training.kit import *
make_trainer(NPCallback(), max_epochs=0).fit(Net(), make_loader(*make_data()))
assert "pytorch_lightning" not in sys.modules
from tests.training.callback.test_fsspec_and_pytorch_lightning import OldNet, old_trainer
callback, model, (x, y) = NPCallback(), OldNet(), make_data()
old_trainer(callback, strategy="ddp_fork", devices=2, enable_checkpointing=False).fit(model, make_loader(x, y))
assert_fresh(callback.head, model.state_dict(), x[callback.holdout_indices[0]])
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[3], timeout=240)

"""Lightning's private API still does what np_torch needs."""

import lightning as L
import pytest
import torch
from lightning.fabric.utilities.data import _replace_dunder_methods
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.compile import from_compiled
from lightning.pytorch.utilities.data import _update_dataloader
from torch.utils.data import DataLoader, SequentialSampler

from np_torch.internals import lightning_api, torch_api
from tests.internals.marking import relies_on


def rows(count=2):
    return DataLoader(torch.ones(count, 1))


def make_trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return L.Trainer(accelerator="cpu", max_epochs=1, enable_checkpointing=False, **quiet | options)


class Model(L.LightningModule):
    def __init__(self, width=1):
        super().__init__()
        self.save_hyperparameters()
        self.layer = torch.nn.Linear(width, 1)

    def forward(self, batch):
        return self.layer(batch)

    def training_step(self, batch):
        return self(batch).sum()

    def validation_step(self, batch):
        pass

    def test_step(self, batch):
        self.log("taken", 1.0)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


class OnSetup(L.Callback):
    def __init__(self, action):
        self.action = action

    def setup(self, trainer, module, stage):
        self.result = self.action(trainer)


@relies_on("fit_loop._data_source")
def test_train_loaders_can_be_replaced():
    callback = OnSetup(lambda trainer: lightning_api.intercept_train_loaders(trainer, lambda loader: rows(5)))
    trainer = make_trainer(callbacks=[callback])
    trainer.fit(Model(), rows())
    assert trainer.global_step == 5


@relies_on("predict_loop._data_source")
def test_predict_loaders_can_be_replaced():
    callback = OnSetup(lambda trainer: lightning_api.intercept_predict_loaders(trainer, lambda loader: rows(5)))
    assert len(make_trainer(callbacks=[callback]).predict(Model(), rows())) == 5


@relies_on("val_loop._data_source")
def test_validation_loaders_are_known_at_setup():
    callback, loader = OnSetup(lightning_api.given_validation_loaders), rows()
    make_trainer(callbacks=[callback]).fit(Model(), rows(), loader)
    assert callback.result == [loader]


@relies_on("fit_loop._combined_loader")
def test_train_loaders_can_be_forgotten():
    trainer = make_trainer()
    trainer.fit(Model(), rows())
    assert trainer.train_dataloader is not None
    lightning_api.forget_train_loaders(trainer)
    assert trainer.train_dataloader is None


@relies_on("patches of DataLoader, kept as __old__init__ and so on")
def test_the_loader_classes_are_restored_after_an_error():
    class Failing(Model):
        def train_dataloader(self):
            raise KeyError

    original = DataLoader.__init__
    callback = OnSetup(lambda trainer: lightning_api.intercept_train_loaders(trainer, lambda loader: loader))
    with pytest.raises(KeyError):
        make_trainer(callbacks=[callback]).fit(Failing())
    assert DataLoader.__init__ is original


@relies_on("CombinedLoader._mode")
def test_a_combined_loader_keeps_its_mode():
    combined = CombinedLoader([rows(), rows()], "max_size")
    assert len(iter(lightning_api.replace_loaders(combined, [rows(1), rows(5)]))) == 5


@relies_on("__pl_saved_args", "__pl_saved_kwargs")
@pytest.mark.parametrize("by_name", [False, True])
def test_lightning_rebuilds_a_copied_loader_on_the_new_rows(by_name):
    with _replace_dunder_methods(DataLoader, "dataset"):
        loader = DataLoader(dataset=[1, 2]) if by_name else DataLoader([1, 2])
    other = DataLoader([3])
    names = ("dataset", "sampler", "batch_sampler")
    clone = lightning_api.copy_loader(loader, {name: getattr(other, name) for name in names})
    assert other.dataset in [*vars(clone)["__pl_saved_args"], *vars(clone)["__pl_saved_kwargs"].values()]
    assert _update_dataloader(clone, SequentialSampler(other.dataset)).dataset is other.dataset


@relies_on("StatefulDataLoader._initial_iter_for_state_dict")
def test_a_stateful_loader_marks_where_to_resume():
    loader = pytest.importorskip("torchdata.stateful_dataloader").StatefulDataLoader([1, 2])
    loader.state_dict()
    assert vars(loader)["_initial_iter_for_state_dict"]
    assert "next_iter_state" in vars(loader)


@relies_on("Trainer._checkpoint_connector", "frame of Trainer.save_checkpoint")
def test_every_checkpoint_can_be_completed(tmp_path):
    def complete(checkpoint):
        return checkpoint | {"is_orderly": lightning_api.is_orderly_save()}

    trainer = make_trainer()
    trainer.fit(Model(), rows())
    lightning_api.wrap_checkpoints(trainer, complete)
    assert lightning_api.checkpoint_wrapper(trainer) is complete
    trainer.save_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    assert torch.load(tmp_path / "model.ckpt")["is_orderly"]


@relies_on("LightningModule._hparams_name")
def test_hyperparameters_are_as_in_a_checkpoint(tmp_path):
    trainer, model = make_trainer(), Model()
    trainer.fit(model, rows())
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    checkpoint, entries = torch.load(tmp_path / "model.ckpt"), lightning_api.hyperparameter_entries(model)
    assert entries == {name: checkpoint[name] for name in entries}


@relies_on("Trainer._data_connector._datahook_selector", "module core.hooks")
def test_the_owner_of_a_batch_transfer_hook():
    class Data(L.LightningDataModule):
        def predict_dataloader(self):
            return rows()

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch

    trainer, model, data = make_trainer(), Model(), Data()
    trainer.predict(model, data)
    assert lightning_api.is_default_hook(model.on_after_batch_transfer)
    assert not lightning_api.is_default_hook(data.on_after_batch_transfer)
    assert lightning_api.hook_owner(trainer, "on_after_batch_transfer") is data
    lightning_api.skip_datamodule_hooks(trainer)
    assert lightning_api.hook_owner(trainer, "on_after_batch_transfer") is model


@relies_on("LightningModule._trainer", "Trainer._loggers")
def test_a_module_knows_its_trainer(tmp_path):
    logger = L.pytorch.loggers.CSVLogger(tmp_path)
    trainer, model = make_trainer(logger=logger), Model()
    assert lightning_api.call_without_trainer(model, lambda: model.trainer.predicting)
    model.trainer = trainer
    assert lightning_api.is_attached(model, trainer)
    with lightning_api.validating_unlogged(model):
        assert trainer.validating
        assert model.logger is not logger
    assert model.logger is logger


@relies_on("Trainer._results", "LightningModule._current_fx_name")
def test_figures_join_the_results_of_a_test_run():
    class Adding(L.Callback):
        def on_test_epoch_end(self, trainer, module):
            lightning_api.log_unless_taken(module, {"taken": 2.0, "ours": 3.0})

    assert make_trainer(callbacks=[Adding()]).test(Model(), rows(), verbose=False) == [{"taken": 1.0, "ours": 3.0}]


@relies_on("Trainer._callback_connector._attach_model_callbacks")
def test_a_models_callbacks_can_be_attached():
    trainer, model, callback = make_trainer(), Model(), L.Callback()
    model.configure_callbacks = lambda: callback
    trainer.strategy.connect(model)
    lightning_api.attach_model_callbacks(trainer)
    assert callback in trainer.callbacks


@relies_on("LightningModule._compiler_ctx")
def test_a_module_that_lightning_compiled_is_recognised():
    assert not torch_api.is_compiled(Model())
    assert torch_api.is_compiled(from_compiled(torch.compile(Model(), backend="eager")))


def mark_launching_trainer():
    lightning_api.launching_trainer().has_result = True


class Result:
    def __deepcopy__(self, memo):  # Lightning copies the state before it sends it
        return self

    def __reduce__(self):
        return mark_launching_trainer, ()


class Sending(L.Callback):
    def on_fit_end(self, trainer, module):
        if lightning_api.returns_to_parent(trainer):
            lightning_api.send_to_parent(trainer, Result())


@relies_on("_MultiProcessingLauncher", "frame of its launch")
@pytest.mark.slow
def test_a_spawned_process_reaches_the_parents_trainer():
    trainer = make_trainer(strategy="ddp_spawn", devices=1, callbacks=[Sending()])
    trainer.fit(Model(), rows())
    assert trainer.has_result

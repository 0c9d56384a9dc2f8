"""The user's data and process behave as they do without the callback."""

import pickle
from collections import namedtuple

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import BatchSampler, DataLoader, Subset, TensorDataset, WeightedRandomSampler, default_collate
from torchdata.stateful_dataloader import StatefulDataLoader

from np_torch import NPCallback, NPPower, UnsafeSetupError
from tests.scoring.test_batches_and_labels import Rows
from tests.training.callback.test_refusals import assert_refused
from tests.training.kit import ROWS, Net, assert_fresh, assert_no_leak_and_fresh, make_data, make_loader, make_trainer

X, Y = make_data()


def fit(callback, model, loader, *extra, **options):
    make_trainer(callback, *extra).fit(model, loader, **options)
    return model


def test_a_refusal_leaves_the_loader_classes_as_they_were():
    before = [dict(vars(kind)) for kind in (DataLoader, BatchSampler, StatefulDataLoader)]
    assert_refused(UnsafeSetupError, "batch_size=None", make_loader(X, Y, batch_size=None))
    for kind, attributes in zip((DataLoader, BatchSampler, StatefulDataLoader), before, strict=True):
        assert kind.__init__ is attributes["__init__"]
        assert not [name for name in vars(kind) if name.startswith("__old")]


class Phased(TensorDataset):
    phase = 0

    def advance(self):
        self.phase += 10


@pytest.mark.parametrize("subset", [False, True])
def test_hooks_reach_the_data_set(subset):
    class Curriculum(Net):
        def on_train_epoch_start(self):
            dataset = self.trainer.train_dataloader.dataset
            dataset = dataset.dataset if subset else dataset
            dataset.phase += 1
            dataset.advance()

    data = Phased(X, Y)
    model = fit(NPCallback(), Curriculum(), DataLoader(Subset(data, range(20, ROWS)) if subset else data, 32))
    assert data.phase == 22
    view = pickle.loads(pickle.dumps(model.trainer.train_dataloader.dataset))
    assert torch.equal(torch.stack([x for x, _ in view]), X[list(view.indices)])


class Balanced(WeightedRandomSampler):
    def __init__(self, labels):
        super().__init__(1.0 + labels, len(labels))


Fields = namedtuple("Fields", "X Y")

LOADERS = {
    "sampler subclass": lambda x, y: make_loader(x, y, sampler=Balanced(y)),
    "stateful": lambda x, y: StatefulDataLoader(TensorDataset(x, y), 32, shuffle=True),
    "named tuple": lambda x, y: make_loader(x, y, collate_fn=lambda rows: Fields(*default_collate(rows))),
}


@pytest.mark.parametrize("name", LOADERS)
def test_more_loaders(name):
    assert_no_leak_and_fresh(lambda callback, x, y: fit(callback, Net(), LOADERS[name](x, y)))


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.filterwarnings("ignore:Be aware")
@pytest.mark.slow
def test_a_stateful_loader_resumes_within_an_epoch(workers):
    def run(*extra, **options):
        class Recording(Net):
            def on_train_batch_start(self, batch, batch_idx):
                seen.append(batch[2].tolist())

        seen, model, callback = [], Recording(), NPCallback()
        loader = StatefulDataLoader(TensorDataset(X, Y, torch.arange(ROWS)), 32, shuffle=True, num_workers=workers)
        fit(callback, model, loader, *extra, **options)
        assert not set(callback.holdout_indices[0].tolist()) & {row for batch in seen for row in batch}
        return seen

    whole = run(ModelCheckpoint(".", "{step}", every_n_train_steps=3, save_top_k=-1))
    assert run(ckpt_path="step=3.ckpt")[:5] == whole[3:8]


@pytest.mark.parametrize("label_key", [lambda batch: batch[1][0], "labels_of"])
def test_a_function_as_label_key(label_key):
    class Nested(Net):
        def unpack(self, batch):
            return batch[0], self.labels_of(batch)

        def labels_of(self, batch):
            return batch[1][0]

    def loader(x, y):
        return make_loader(x, y, collate_fn=lambda rows: (default_collate(rows)[0], (default_collate(rows)[1], None)))

    assert_refused(ValueError, "label_key=function", loader(X, Y), model=Nested())
    callback = assert_no_leak_and_fresh(
        lambda callback, x, y: fit(callback, Nested(), loader(x, y)), label_key=label_key
    )
    assert torch.equal(callback.predict(X), callback.predict(next(iter(DataLoader(TensorDataset(X, Y), ROWS)))))


def test_several_crops_of_each_training_row():
    def flatten(rows):
        return default_collate([crop for crops in rows for crop in crops])

    crops = DataLoader(Rows(X, Y, lambda x, y: [(x + torch.randn(4), y) for _ in range(3)]), 8, collate_fn=flatten)
    callback = NPCallback(eval_dataset=make_loader(X, Y))
    model = fit(callback, Net(), crops)
    assert_fresh(callback.head, model.state_dict(), X[callback.holdout_indices[0]])
    assert_refused(UnsafeSetupError, "labels differ", crops, eval_dataset=make_loader(X.flip(0), Y.flip(0)))


def test_a_fitted_module_with_our_metric_still_scripts():
    model = Net()
    model.power = NPPower()
    fit(NPCallback(), model, make_loader(X, Y))
    assert torch.equal(model.to_torchscript()(X), model.eval()(X))


class Slotted:
    """As chemprop's batches of molecules."""

    __slots__ = ("x",)

    def __init__(self, x):
        self.x = x


class ForSlotted(Net):
    def forward(self, inputs):
        inputs.x = 2 * inputs.x  # in place, as graph networks often do
        return super().forward(inputs.x)

    def test_step(self, batch):
        self.log("mean", self(batch[0]).mean(), batch_size=1)


def slotted_loader(x, y, noise=0.0):
    def collate(rows):
        x, y = default_collate(rows)
        return Slotted(x + noise * torch.randn(4)), y

    return DataLoader(Rows(x, y), 32, collate_fn=collate)


@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
def test_batches_of_objects():
    assert_refused(UnsafeSetupError, "augmentation", slotted_loader(X, Y, 0.1), model=ForSlotted())
    model = fit(callback := NPCallback(), ForSlotted(), slotted_loader(X, Y))
    (ours,), (plain,) = (each.test(model, slotted_loader(X, Y)) for each in (model.trainer, make_trainer()))
    assert ours["mean"] == plain["mean"]
    assert torch.equal(callback.predict(Slotted(X)), callback.head(model.eval()(Slotted(X))))
    assert_refused(UnsafeSetupError, "data changed", slotted_loader(X + 1, Y), model=model)

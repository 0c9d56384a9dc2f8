"""Batch formats, label types, and where labels are found."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, Dataset, TensorDataset

from np_torch import NPCallback
from tests.training.kit import ROWS, Net, assert_fresh, assert_no_leak_and_fresh, make_data, make_loader, make_trainer


class Rows(Dataset):
    """Exposes no labels unless told to, and counts its reads."""

    def __init__(self, x, y, shape=lambda x, y: (x, y), **attributes):
        self.rows, self.shape, self.reads = (x, y), shape, 0
        vars(self).update(attributes)

    def __len__(self):
        return len(self.rows[0])

    def __getitem__(self, index):
        assert type(index) is int
        self.reads += 1
        return self.shape(self.rows[0][index], self.rows[1][index])


def fit(callback, model, dataset, **options):
    make_trainer(callback, **options).fit(model, DataLoader(dataset, 32, shuffle=True))
    return model


def noisy(x, y):
    return x + 0.1 * torch.randn(4), y


@pytest.mark.parametrize("cast", [torch.Tensor.bool, torch.Tensor.float, lambda y: y[:, None].double()])
@pytest.mark.parametrize("protected_class", [0, 1])
def test_label_types(cast, protected_class):
    def run(callback, x, y):
        return fit(callback, Net(), TensorDataset(x, cast(y)))

    assert_no_leak_and_fresh(run, protected_class=protected_class)


def test_hugging_face_style():
    class Transformer(Net):
        def forward(self, input_ids, attention_mask=None, labels=None):
            assert labels is None
            scores = self.body(input_ids * attention_mask)
            return SimpleNamespace(logits=torch.cat([torch.zeros_like(scores), scores], dim=1))

        def training_step(self, batch, batch_idx):
            logits = self(batch["input_ids"], batch["attention_mask"]).logits
            return torch.nn.functional.cross_entropy(logits, batch["labels"])

    def shape(x, y):
        return {"input_ids": x, "attention_mask": torch.ones(4), "labels": y, "text": "unused"}

    assert_no_leak_and_fresh(lambda callback, x, y: fit(callback, Transformer(), Rows(x, y, shape)))


def test_dict_with_other_names():
    class Named(Net):
        def unpack(self, batch):
            return batch["pixels"], batch["ill"]

    def run(callback, x, y):
        return fit(callback, Named(), Rows(x, y, lambda x, y: {"pixels": x, "ill": y}))

    assert_no_leak_and_fresh(run, label_key="ill", score_fn=lambda model, batch: model(batch["pixels"]))


def test_score_fn_by_name():
    class Probabilities(Net):
        def logits(self, batch):
            return super().forward(batch[0])

        def forward(self, x):
            return super().forward(x).sigmoid()

    assert_no_leak_and_fresh(lambda callback, x, y: fit(callback, Probabilities(), Rows(x, y)), score_fn="logits")


@pytest.mark.parametrize("source", ["targets", "argument", "pass"])
def test_labels_are_found_without_a_pass_where_possible(source):
    x, y = make_data(4000)
    dataset = Rows(x, y, **({"targets": y.tolist()} if source == "targets" else {}))
    callback = NPCallback(holdout=59, labels=y.numpy() if source == "argument" else None)
    fit(callback, Net(), dataset, max_steps=1)
    assert (dataset.reads > 4000) == (source == "pass")
    assert (y[callback.holdout_indices] == 0).all()


@pytest.mark.parametrize("exposed", [lambda y: 1 - y, lambda y: 5 * y, lambda y: ["name"] * len(y)])
def test_the_batches_overrule_labels_exposed_before_a_target_transform(exposed):
    assert_no_leak_and_fresh(lambda callback, x, y: fit(callback, Net(), Rows(x, y, targets=exposed(y))))


def test_eval_dataset_is_scored_and_the_augmented_one_trained_on():
    x, y = make_data()
    callback = NPCallback(eval_dataset=Rows(x, y))
    model = fit(callback, Net(), Rows(x, y, noisy))
    assert_fresh(callback.head, model.state_dict(), x[callback.holdout_indices[0]])


def test_eval_dataset_as_a_loader_replaces_a_random_collate_fn():
    def mixup(rows):
        x, y = torch.utils.data.default_collate(rows)
        share = np.random.rand()
        return share * x + (1 - share) * x.flip(0), share * y + (1 - share) * y.flip(0)

    np.random.seed(0)
    x, y = make_data()
    callback, model = NPCallback(eval_dataset=make_loader(x, y)), Net()
    make_trainer(callback).fit(model, make_loader(x, y, collate_fn=mixup))
    assert_fresh(callback.head, model.state_dict(), x[callback.holdout_indices[0]])


def test_transfer_hooks_run_as_in_validation():
    class Hooked(Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            x = 2 * batch[0]
            return (x + torch.randn_like(x) if self.trainer.training else x), batch[1]

    def run(callback, x, y):
        model = Hooked()
        saver = ModelCheckpoint(".", every_n_train_steps=3)
        make_trainer(callback, saver).fit(model, make_loader(x / 2, y))
        return model

    assert_no_leak_and_fresh(run)


def test_labels_are_told_from_other_columns():
    x, y = make_data()
    callback = NPCallback()
    fit(callback, Net(), TensorDataset(x, y, torch.ones(ROWS), torch.arange(ROWS)))
    assert (y[callback.holdout_indices] == 0).all()

"""Valid projects fit, test, load and predict without a doubt. A false alarm teaches users to ignore true ones."""

from dataclasses import dataclass, field

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, StackDataset, TensorDataset, WeightedRandomSampler
from torchmetrics.classification import BinaryAUROC

from np_torch import NPCallback, NPHead, NPPredictor
from np_torch.errors import GuaranteeWarning
from tests.training.kit import make_data, make_trainer

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "error:.*(np_torch could not|cannot score)")


def perceptron(inputs=4, outputs=1):
    return nn.Sequential(nn.Linear(inputs, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, outputs))


class Base(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = perceptron()

    def forward(self, x):
        return self.net(x).squeeze(-1)

    def loss(self, batch):
        return binary_cross_entropy_with_logits(self(*batch[:-1]).float(), batch[-1].float())

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, batch):
        self.log("loss", self.loss(batch), batch_size=1)

    test_step = validation_step

    def predict_step(self, batch):
        return self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.Adam([each for each in self.parameters() if each.requires_grad], 0.02)


class WithMetricAndHead(Base):
    def __init__(self):
        super().__init__()
        self.area, self.head = BinaryAUROC(), NPHead()

    def validation_step(self, batch):
        self.area.update(self(batch[0]).sigmoid(), batch[1])
        self.log("area", self.area)

    def predict_step(self, batch):
        return self.head(self(batch[0]))


class Cnn(Base):
    """Normalises bytes in a hook, augments there too, and averages a flip at test time."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Conv2d(1, 4, 2), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(4, 1))

    def on_after_batch_transfer(self, batch, dataloader_idx):
        x = batch[0] / 255
        return x + 0.1 * torch.randn_like(x) if self.trainer.training else x, batch[1]

    def test_step(self, batch):
        return self(batch[0].flip(-1)) + self(batch[0])


class MaskedText(Base):
    def __init__(self):
        super().__init__()
        self.words, self.net = nn.Embedding(50, 8), nn.Linear(8, 1)
        self.attention = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)

    def forward(self, input_ids, attention_mask):
        states = self.attention(self.words(input_ids), src_key_padding_mask=attention_mask == 0)
        return self.net((states * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True))[:, 0]

    def loss(self, batch):
        return super().loss([batch["input_ids"], batch["attention_mask"], batch["labels"]])


class Autoencoder(Base):
    """It trains and validates by taking noise away."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 2), nn.Linear(2, 4))

    def error(self, batch):
        return (self.net(batch[0]) - batch[0]).square().mean(1)

    def loss(self, batch):
        return mse_loss(self.net(batch[0] + 0.1 * torch.randn_like(batch[0])), batch[0])


class Variational(Autoencoder):
    def loss(self, batch):
        code = self.net[0](batch[0])
        return mse_loss(self.net[1](code + torch.randn_like(code)), batch[0])


class Merging(nn.Linear):
    """Adds its adapter to the weight in eval mode, as LoRA layers may."""

    def __init__(self):
        super().__init__(4, 1)
        self.adapter, self.is_merged = nn.Parameter(torch.zeros(1, 4)), False

    def train(self, mode=True):
        if mode == self.is_merged:
            self.weight.data += -self.adapter.data if mode else self.adapter.data
            self.is_merged = not mode
        return super().train(mode)

    def forward(self, x):
        return nn.functional.linear(x, self.weight if self.is_merged else self.weight + self.adapter, self.bias)


class Adapted(Base):
    def __init__(self):
        super().__init__()
        self.net = Merging()

    def on_validation_model_train(self):
        self.train()

    on_test_model_train = on_predict_end = on_validation_model_train


class HalfBackbone(Base):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 8).bfloat16().requires_grad_(False), nn.Linear(8, 1))


class Sampling(Base):
    def forward(self, x):
        return super().forward(nn.functional.dropout(x, 0.1, training=True))


class SignedLabels(Base):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0], 2 * batch[1] - 1

    def loss(self, batch):
        return (1 - self(batch[0]) * batch[1]).relu().mean()


class Lazy(Base):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.LazyLinear(8), nn.ReLU(), nn.Linear(8, 3))

    def loss(self, batch):
        return cross_entropy(self(batch[0]), batch[1])


class Named(Base):
    def forward(self, age, rest):
        return super().forward(torch.cat([age[:, None], rest], 1))

    def loss(self, batch):
        return super().loss([batch["age"], batch["rest"], batch["label"]])


class Shuffle(L.Callback):
    """Reorders a training batch, as mixup does."""

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        order = torch.randperm(len(batch[0]))
        batch[:] = batch[0][order], batch[1][order]


def table(x, y):
    return DataLoader(TensorDataset(x, y), 32, shuffle=True)


def images(x, y):
    return table((30 * x + 110).clamp(0, 255).byte().view(-1, 1, 2, 2), y)


def texts(x, y):
    def pad(rows):
        ids = pad_sequence([row[0] for row in rows], batch_first=True)
        return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": torch.stack([row[1] for row in rows])}

    words = (7 * x + 20).clamp(1, 49).long()
    rows = [(torch.cat([row, (row.flip(0) * 7 % 49 + 1)[: place % 4]]), y[place]) for place, row in enumerate(words)]
    return DataLoader(rows, 32, collate_fn=pad)


def balanced(x, y):
    return DataLoader(TensorDataset(x, y), 32, sampler=WeightedRandomSampler(1 + y.double(), len(y), False))


def named(x, y):
    return DataLoader(StackDataset(age=x[:, 0], rest=(x[:, 1:] > 0).float(), label=y), 32)


class Compiled(Base):
    def __init__(self):
        super().__init__()
        self.net = torch.compile(perceptron(), backend="eager")


class Scripted(Base):
    def __init__(self):
        super().__init__()
        self.net = torch.jit.script(perceptron())


@dataclass
class Project:
    model: type
    loader: object = table
    options: dict = field(default_factory=dict)
    callbacks: tuple = ()
    precision: str = "32-true"
    classes: int = 2


ANOMALY = {"task": "anomaly", "score_fn": "error"}
PROJECTS = {
    "metric and head": Project(WithMetricAndHead),
    "images": Project(Cnn, images),
    "masked text": Project(MaskedText, texts, {"groups": range(300)}),
    "denoising autoencoder": Project(Autoencoder, lambda x, y: DataLoader(TensorDataset(x.sigmoid()), 32), ANOMALY),
    "variational autoencoder": Project(Variational, options=ANOMALY),
    "16-bit backbone": Project(HalfBackbone, precision="bf16-mixed"),
    "compiled network": Project(Compiled),
    "scripted network": Project(Scripted),
    "random scorer": Project(Sampling),
    "signed labels": Project(SignedLabels),
    "three lazy classes": Project(Lazy, classes=3),
    "scalar feature": Project(Named, named),
    "averaged and balanced": Project(Base, balanced, callbacks=(EMAWeightAveraging, Shuffle)),
}


@pytest.mark.parametrize("project", PROJECTS.values(), ids=PROJECTS)
def test_it_draws_no_doubt(project):
    torch.manual_seed(0)
    train, validation, test = (project.loader(*make_data(300, seed, project.classes)) for seed in range(3))
    callback, model, saver = NPCallback(**project.options), project.model(), ModelCheckpoint(".", "end")
    trainer = make_trainer(callback, saver, *(kind() for kind in project.callbacks), precision=project.precision)
    trainer.fit(model, train, validation)
    trainer.test(model, test, verbose=False)
    trainer.predict(model, test)
    trainer.save_checkpoint("later.ckpt")
    assert callback.audits or project.model is SignedLabels
    batch = next(iter(test))
    for path in ("end.ckpt", "later.ckpt"):
        predictor = NPPredictor.from_checkpoint(path, project.model)
        assert not predictor.certificate.warnings
        assert (predictor(batch) == callback.predict(batch)).float().mean() > 0.8


@pytest.mark.parametrize("build", [Base, Adapted])
def test_an_adapter_that_merges_in_eval_mode_is_warned_of_until_verify_passes(build):
    torch.manual_seed(0)
    callback, model, (x, y) = NPCallback(), build(), make_data()
    model.net = Merging()
    trainer = make_trainer(callback)
    trainer.fit(model, table(x, y), table(*make_data(seed=1)) if build is Adapted else None)
    trainer.save_checkpoint("end.ckpt")
    scores = callback.predict(x), model(x)
    with pytest.warns(GuaranteeWarning, match="other weights.*verify"):
        trainer.test(model, table(x, y), verbose=False)
    assert callback.audits
    assert model.net.is_merged == (build is Base)  # Lightning puts back the modes, and calls no `train`
    torch.testing.assert_close(model(x), scores[1])

    predictor = NPPredictor.from_checkpoint("end.ckpt", Adapted)
    with pytest.warns(GuaranteeWarning, match="other weights.*verify"):
        predictor(x)
    predictor.verify(table(x, y))
    assert (predictor(x) != scores[0]).sum() <= 1  # one held-out row lies on the threshold

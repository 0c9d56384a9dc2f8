"""A check either runs, or is listed in the certificate. None may only look as if it had passed."""

from dataclasses import dataclass

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Sampler, TensorDataset, default_collate

from np_torch import GuaranteeWarning, NPCallback, NPPredictor, UnsafeSetupError, certify
from tests.training.kit import Net, ValidatedNet, make_data, make_loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:You defined")

X, Y = make_data(400)


def is_listed(certificate, words):
    return any(words in line for line in certificate.unchecked)


def fit(model, *loaders, **options):
    callback = NPCallback(verbose=False, **options)
    make_trainer(callback, max_epochs=1).fit(model, *loaders)
    return callback.head.certificate


def test_a_plain_fit_lists_nothing():
    assert fit(Net(), make_loader(X, Y)).unchecked == ()
    assert not is_listed(fit(ValidatedNet(), make_loader(X, Y), []), "validation loader")


@pytest.mark.parametrize("place", [0, 1])
def test_the_rows_of_each_validation_loader_are_remembered(place):
    class TwoValidations(Net):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            self(batch[0])

    model, validation = TwoValidations(), [make_loader(*make_data(200, seed)) for seed in (1, 2)]
    fit(model, make_loader(X, Y), validation)
    with pytest.warns(GuaranteeWarning, match="earlier fit"):
        certify(model, validation[place])


class InOrder(Sampler):
    def __iter__(self):
        return iter(range(len(X)))

    def __len__(self):
        return len(X)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


@pytest.mark.parametrize(
    "train", [make_loader(X, Y, sampler=InOrder()), DataLoader(Stream(), 32)], ids=["own", "stream"]
)
def test_training_rows_that_could_not_be_remembered(train):
    model, validation = ValidatedNet(), make_loader(*make_data(200, seed=1))
    fit(model, train, validation, calibration_loader=make_loader(*make_data(200, seed=2)))
    assert is_listed(certify(model, make_loader(X, Y)).certificate, "an earlier fit")
    with pytest.warns(GuaranteeWarning, match="earlier fit"):
        certify(model, validation)


def test_a_collate_fn_whose_order_cannot_be_tested():
    def collate(rows):
        assert len(rows) > 2
        return default_collate(rows)

    predictor = certify(Net().body, make_loader(X, Y, collate_fn=collate), subgroups=torch.arange(400) // 200)
    assert is_listed(predictor.certificate, "keeps the rows in their order")


class Noisy(Net):
    def unpack(self, batch):
        return 100 * batch[0] + torch.randn_like(batch[0]), batch[1]


class NoisyValidation(Noisy, ValidatedNet):
    pass


def test_steps_that_draw_before_they_call_the_network():
    assert is_listed(fit(Noisy(), make_loader(X, Y)), "training_step")
    assert is_listed(fit(NoisyValidation(), make_loader(X, Y), make_loader(*make_data(seed=1))), "validation_step")


def test_labels_that_become_soft():
    class Smoothing(Net):
        def on_train_batch_start(self, batch, batch_idx):
            batch[1] = 0.05 + 0.9 * batch[1]

    assert is_listed(fit(Smoothing(), make_loader(X, Y)), "labels reach training_step")


def test_an_embedding_that_rewrites_itself_is_listed_and_verify_covers_it():
    torch.manual_seed(0)
    model = nn.EmbeddingBag(50, 1, max_norm=10.0)
    loader = make_loader(torch.randint(50, (400, 8)), Y)
    predictor = certify(model, loader, score_fn=lambda model, batch: model(batch[0]))
    assert is_listed(predictor.certificate, "max_norm")
    model.weight.data[1:-1] += 2
    with pytest.raises(UnsafeSetupError, match="stored scores"):
        predictor.verify(loader)


def test_other_weights_do_not_hide_a_missing_score_fn():
    model = Net().body
    head = certify(model, make_loader(X, Y), score_fn=lambda model, batch: model(batch[0]) - 3).head
    model.extra = nn.Parameter(torch.ones(7))
    with pytest.warns(GuaranteeWarning) as caught:
        NPPredictor(model, head)(X)
    assert any("the model alone does not do" in str(each.message) for each in caught)


def test_a_setting_may_become_a_tensor():
    class Shifted(nn.Linear):
        def forward(self, x):
            return super().forward(x) + self.shift

    torch.manual_seed(0)
    model = Shifted(4, 2)
    model.shift = 0.0
    predictor = certify(model, make_loader(X, Y))
    before = predictor(X)
    model.shift = torch.zeros(2)
    assert torch.equal(predictor(X), before)


@dataclass
class Images:
    image: torch.Tensor
    label: torch.Tensor


def test_the_inputs_in_a_dataclass_are_checked():
    torch.manual_seed(0)
    model = nn.Sequential(nn.AdaptiveMaxPool2d(1), nn.Flatten(), nn.Linear(3, 1))
    loader = DataLoader(
        TensorDataset(torch.rand(400, 3, 8, 8), Y), 32, collate_fn=lambda rows: Images(*default_collate(rows))
    )
    predictor = certify(model, loader, score_fn=lambda model, batch: model(batch.image), label_key="label")
    predictor(Images(torch.rand(5, 3, 8, 8), Y[:5]))
    with pytest.warns(GuaranteeWarning, match="shape"):
        predictor(Images(torch.rand(5, 3, 12, 12), Y[:5]))


def test_another_callback_is_not_taken_for_ours():
    class Mail(L.Callback):
        _attachment = "report.pdf"

    predictor = certify(Net().body, make_loader(X, Y))
    assert len(make_trainer(Mail()).predict(predictor.to_lightning(), make_loader(X[:64], Y[:64]))) == 2

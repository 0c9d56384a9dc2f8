"""What `predictor.save` writes loads as the predictor that it was."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils.data import default_collate

from np_torch import CheckpointError, NPClassifier, NPPredictor, TabularNetwork, recalibrate
from tests.inference.test_verify_and_recalibrate import X, Y, fit
from tests.training.kit import Net, make_data, make_loader, reference_threshold

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:You defined", "ignore:.*deprecated")


class Tempered(Net):
    def __init__(self, temperature=1.0):
        super().__init__()
        self.save_hyperparameters("temperature")
        self.offset = 0.0

    def unpack(self, batch):
        return batch.x, batch.y

    def risk(self, batch):
        return self(batch.x) / self.hparams.temperature + self.offset

    def on_save_checkpoint(self, checkpoint):
        checkpoint["offset"] = self.offset

    def on_load_checkpoint(self, checkpoint):
        self.offset = checkpoint["offset"]


def as_object(rows):
    x, y = default_collate(rows)
    return SimpleNamespace(x=x, y=y)


def test_a_class_is_built_with_its_arguments_and_by_its_hooks():
    model, batch = Tempered(4.0), SimpleNamespace(x=X)
    model.offset = 2.0
    fit(model, make_loader(X, Y, collate_fn=as_object), score_fn="risk")
    NPPredictor.from_checkpoint("a.ckpt", Tempered).save("b.ckpt")
    torch.testing.assert_close(NPPredictor.from_checkpoint("b.ckpt", Tempered).scores(batch), model(X) / 4 + 2)


def test_a_classifier_is_built_without_arguments():
    fit(model := NPClassifier(TabularNetwork(in_features=4)))
    recalibrate("a.ckpt", model, make_loader(X, Y), alpha=0.2).save("b.ckpt")
    loaded = NPPredictor.from_checkpoint("b.ckpt", NPClassifier)
    assert loaded.certificate.alpha == 0.2
    torch.testing.assert_close(loaded.scores(X), model(X))


def test_a_head_calibrated_again_by_hand_keeps_its_method():
    class Risk(Net):
        def risk(self, batch):
            return self(batch[0]).sigmoid()

    fit(model := Risk(), score_fn="risk")
    predictor, (x, y) = NPPredictor.from_checkpoint("a.ckpt", Risk), make_data(seed=1)
    predictor.head.calibrate(predictor.scores(x[y == 0]))
    predictor.save("b.ckpt")
    for each in (predictor, NPPredictor.from_checkpoint("b.ckpt", Risk)):
        torch.testing.assert_close(each.scores(x), model(x).sigmoid())
        assert each.head.threshold.item() == pytest.approx(reference_threshold(model(x[y == 0]).sigmoid()), abs=1e-5)


@pytest.mark.parametrize(
    "ship",
    [
        torch.jit.script,
        lambda body: torch.jit.freeze(torch.jit.trace(body, X[:2])),
        lambda body: torch.export.export(body, (X[:4],), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)).module(),
    ],
    ids=["scripted", "frozen", "exported"],
)
def test_compiled_forms(ship):
    threshold = fit(model := Net()).head.threshold
    recalibrate("a.ckpt", ship(model.body), make_loader(X, Y)).save("b.ckpt")
    loaded = NPPredictor.from_checkpoint("b.ckpt", ship(model.body))
    assert loaded.head.threshold == pytest.approx(threshold, abs=1e-4)
    torch.testing.assert_close(loaded.scores(X).flatten(), model(X))


def test_int8_layers_say_what_they_need():
    class Recurrent(Net):
        def __init__(self):
            super().__init__()
            self.gru = nn.GRU(1, 4, batch_first=True)

        def forward(self, x):
            return super().forward(x + self.gru(x[..., None])[1][0])

    def one_by_one(network, batch):
        return torch.cat([network(row) for row in batch[0].split(1)])

    def quantised(model):
        return torch.ao.quantization.quantize_dynamic(model, {nn.GRU})

    fit(model := Recurrent())
    with pytest.raises(CheckpointError, match="use recalibrate"):
        NPPredictor.from_checkpoint("a.ckpt", quantised(Recurrent()))
    shipped = recalibrate("a.ckpt", quantised(model), make_loader(X, Y), score_fn=one_by_one)
    shipped.save("b.ckpt")
    with pytest.raises(CheckpointError, match="weights_only=False"):
        NPPredictor.from_checkpoint("b.ckpt", quantised(Recurrent()), score_fn=one_by_one)
    loaded = NPPredictor.from_checkpoint("b.ckpt", quantised(Recurrent()), score_fn=one_by_one, weights_only=False)
    torch.testing.assert_close(loaded.scores(X[:9]), shipped.scores(X[:9]))

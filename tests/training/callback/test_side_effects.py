"""Scoring and watching leave a module as it would be without the callback."""

import copy
import io
import pickle
from collections import Counter

import pytest
import torch
from torch import nn
from torch.ao import quantization
from torch.utils.data import DataLoader

from np_torch import NPCallback, NPPredictor
from tests.support import IS_TORCH_2_6
from tests.training.kit import (
    Net,
    ValidatedNet,
    assert_fresh,
    assert_same_weights,
    make_data,
    make_loader,
    make_trainer,
    reference_threshold,
)

pytestmark = pytest.mark.filterwarnings("ignore:You defined", "ignore:.*deprecated")

X, Y = make_data()


def fit(model, validation=None, **options):
    callback = NPCallback(**options)
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader(X, Y), validation)
    return callback, trainer


def swap_data(model):
    weight = model.body[4].weight
    before, weight.data = weight.data, -weight.data
    return lambda: setattr(weight, "data", before)


def write_in_place(model):
    model.body[4].weight.data.neg_()
    return model.body[4].weight.data.neg_


def change_dropout(model):
    model.body[3].p = 0.9
    return lambda: setattr(model.body[3], "p", 0.2)


def replace_layer(model):
    before, model.body[2] = model.body[2], nn.Identity()
    return lambda: model.body.__setitem__(2, before)


def freeze(model):
    model.body[0].requires_grad_(False)
    return model.body[0].requires_grad_


def add_hook(model):
    return model.body[2].register_forward_hook(lambda layer, inputs, output: 2 * output).remove


def changing(change):
    class Changing(Net):
        def test_step(self, batch):
            take_back = change(self)
            self(batch[0])
            take_back()

    return Changing()


def score(model, batch):
    return model(batch[0])


@pytest.mark.parametrize("change", [swap_data, write_in_place, change_dropout, replace_layer, freeze, add_hook])
@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
def test_a_step_that_changes_the_model_for_a_moment(change):
    fit(plain := Net(), score_fn=score)
    callback, trainer = fit(model := changing(change), score_fn=score)
    trainer.test(model, make_loader(X, Y), verbose=False)
    assert_same_weights(plain.state_dict(), model.state_dict())
    assert_fresh(callback.head, plain.state_dict(), X[callback.holdout_indices[0]])
    assert torch.equal(model.eval()(X), plain.eval()(X))
    assert callback.audits[0].type1.errors == callback.predict(X)[Y == 0].sum()


def test_a_counter_is_put_back():
    class Counting(Net):
        def forward(self, x):
            self.seen.update([] if self.training else ["rows"])
            return super().forward(x)

    model = Counting()
    model.seen = Counter(rows=5)
    fit(model)
    assert model.seen == {"rows": 5}


@pytest.mark.parametrize(
    "use",
    [
        lambda model, x: torch.vmap(model.body[0])(x),
        lambda model, x: torch.func.grad(lambda rows: model(rows).sum())(x.clone()),
        lambda model, x: quantization.quantize_dynamic(model.body, {nn.Linear})(x),
        lambda model, x: torch.save(model.body, io.BytesIO()),
        lambda model, x: torch.jit.trace(model.body, x),
        lambda model, x: torch.jit.script(model.body),
        pytest.param(
            lambda model, x: torch.export.export(model.body, (x,)),
            marks=pytest.mark.xfail(IS_TORCH_2_6, reason="it exports by the compiler, which is off in a watched step"),
        ),
    ],
    ids=["vmap", "grad", "quantise", "save", "trace", "script", "export"],
)
@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
def test_a_watched_step_may_transform_and_export_its_network(use):
    class Using(ValidatedNet):
        def test_step(self, batch):
            self(batch[0])
            use(self, batch[0])

    callback, trainer = fit(model := Using())
    trainer.test(model, make_loader(X[:32], Y[:32]), verbose=False)
    assert callback.audits[0].type1.errors == (callback.predict(X[:32])[Y[:32] == 0] == 1).sum()


def test_a_copy_made_in_a_watched_step_is_on_its_own():
    class Copying(Net):
        def __init__(self):
            super().__init__()
            self.gru = nn.GRU(4, 4)  # it copies itself in a way of its own

        def forward(self, x):
            return super().forward(x + self.gru(x[None])[0][0])

        def validation_step(self, batch):
            self(batch[0])
            copies.append(copy.deepcopy(self.gru))

    copies = []
    fit(Copying(), make_loader(*make_data(32, seed=1)))
    assert b"np_torch." not in pickle.dumps(copies)
    for twin in copies:
        assert not twin.apply(lambda layer: [each.data.zero_() for each in layer.parameters()])(X)[0].any()


@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")
def test_bags_of_unequal_size_come_one_at_a_time():
    class Bags(Net):
        def forward(self, x):
            return super().forward(x[0]).amax()[None]

    bags = [(X[row] + torch.linspace(0, 1, 2 + row % 5)[:, None], Y[row]) for row in range(160)]
    callback, model = NPCallback(), Bags()
    make_trainer(callback, max_epochs=1).fit(model, DataLoader(bags))
    scores = torch.cat([model.eval()(bags[row][0][None]) for row in callback.holdout_indices[0]])
    assert callback.head.threshold.item() == pytest.approx(reference_threshold(scores), abs=1e-5)
    assert NPPredictor(model, callback.head).verify(DataLoader(bags)).rows == len(scores)


def test_a_statically_quantised_backbone_is_saved_with_its_threshold():
    class Quantised(Net):
        def __init__(self):
            super().__init__()
            layers = nn.Sequential(quantization.QuantStub(), nn.Linear(4, 4), quantization.DeQuantStub()).eval()
            layers.qconfig = quantization.get_default_qconfig(torch.backends.quantized.engine)
            quantization.prepare(layers, inplace=True)(make_data(seed=1)[0])
            self.backbone = quantization.convert(layers)

        def forward(self, x):
            return super().forward(self.backbone(x))

    callback, trainer = fit(Quantised())
    trainer.save_checkpoint("a.ckpt")
    assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", Quantised())(2 * X), callback.predict(2 * X))

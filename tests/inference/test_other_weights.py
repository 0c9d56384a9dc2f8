"""A model that is no longer the calibrated one is refused or warned of, however little of it has changed."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from np_torch import (
    GuaranteeWarning,
    NotCalibratedError,
    NPCallback,
    NPEnsemble,
    NPHead,
    NPPredictor,
    UnsafeSetupError,
    certify,
)
from tests.training.kit import Net, make_data, make_loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore::np_torch.PowerWarning")

X, Y = make_data(400)
SITES = torch.cat([X[:, :3], torch.arange(400.0)[:, None] % 10], dim=1)
TOLD = (GuaranteeWarning, NotCalibratedError, UnsafeSetupError)


class Offsets(Net):
    """The last column is a site's number. The probe has only the first and the last site."""

    def __init__(self):
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros(10))

    def forward(self, x):
        return super().forward(x) + self.offsets[x[:, 3].long()]

    def test_step(self, batch):
        self(batch[0])


def fit(model, x=X, **options):
    callback = NPCallback(verbose=False, **options)
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader(x, Y))
    trainer.save_checkpoint("a.ckpt")
    return callback, trainer


@pytest.mark.parametrize(
    "use",
    [
        lambda model, callback, trainer: NPPredictor(model, NPHead.from_checkpoint("a.ckpt")),
        lambda model, callback, trainer: NPEnsemble([model], [NPHead.from_checkpoint("a.ckpt")])(SITES),
        lambda model, callback, trainer: callback.head,
        lambda model, callback, trainer: callback.predict(SITES),
        lambda model, callback, trainer: trainer.test(model, make_loader(SITES, Y), verbose=False),
    ],
    ids=["predictor", "ensemble", "head", "predict", "test"],
)
def test_a_weight_that_few_rows_reach(use):
    callback, trainer = fit(model := Offsets(), SITES)
    model.offsets.data[4] += 5
    with pytest.raises(GuaranteeWarning, match=r"other weights.*verify"):
        use(model, callback, trainer)


def test_verify_refuses_such_a_weight_and_a_save_names_the_change():
    _, trainer = fit(model := Offsets(), SITES)
    model.offsets.data[4] += 5
    with pytest.warns(GuaranteeWarning):
        predictor = NPPredictor(model, NPHead.from_checkpoint("a.ckpt"))
    with pytest.raises(UnsafeSetupError, match="changed sides"):
        predictor.verify(make_loader(SITES, Y))
    trainer.save_checkpoint("b.ckpt")
    assert "changed after the fit" in NPHead.from_checkpoint("b.ckpt").certificate.warnings[0]


class Adapted(nn.Linear):
    def __init__(self):
        super().__init__(4, 1)
        self.adapter = nn.Parameter(torch.ones(1, 4))

    def forward(self, x):
        return nn.functional.linear(x, self.weight + self.adapter, self.bias)


def test_verify_settles_a_merged_adapter_for_good():
    model, merged = Adapted(), nn.Linear(4, 1)
    head = certify(model, make_loader(X, Y)).head
    merged.load_state_dict({"weight": model.weight + model.adapter, "bias": model.bias})
    with pytest.warns(GuaranteeWarning, match="other weights.*verify"):
        predictor = NPPredictor(merged, head)
    predictor.verify(make_loader(X, Y))
    predictor.save("merged.ckpt")
    for each in (predictor, copy.deepcopy(predictor), NPPredictor.from_checkpoint("merged.ckpt", nn.Linear(4, 1))):
        assert torch.equal(each(2 * X), NPPredictor(model, head)(2 * X))
    merged.bias.data += 1
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        predictor(X)


def test_a_faint_layer_that_is_added_or_lost():
    base, faint = nn.Sequential(nn.Linear(4, 1)), nn.Linear(1, 1)
    faint.load_state_dict({"weight": torch.tensor([[1.001]]), "bias": torch.zeros(1)})
    longer = nn.Sequential(*base, faint)
    for calibrated, used in [(base, longer), (longer, base)]:
        head = certify(calibrated, make_loader(X, Y)).head
        with pytest.raises(GuaranteeWarning):
            NPPredictor(used, head)


def swap_layers(model):
    model.body[0], model.body[2] = model.body[2], model.body[0]


def swap_weights(model):
    model.body[0].weight, model.body[2].weight = model.body[2].weight, model.body[0].weight


def swap_activation(model):
    model.body[1] = nn.Tanh()


@pytest.mark.parametrize("change", [swap_layers, swap_weights, swap_activation])
def test_the_same_weights_in_other_places(change):
    model = Net()
    model.body = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 1))
    callback, _ = fit(model)
    assert callback.head.is_calibrated
    change(model)
    for use in (lambda: callback.head, lambda: callback.predict(X)):
        with pytest.raises(TOLD, match="trial batch differently"):
            use()


class Noisy(nn.Linear):
    def __init__(self, noise, shift=0.0):
        torch.manual_seed(0)
        super().__init__(4, 1)
        self.noise, self.shift = noise, shift

    def forward(self, x):
        return super().forward(x) + self.noise(len(x))[:, None] + self.shift


RANDOM = np.random.default_rng(0)
NOISES = {
    "sampling": lambda rows: 0.3 * torch.randn(rows),
    "dropout": lambda rows: nn.functional.dropout(torch.ones(rows), 0.05) / 3,
    "rounding": lambda rows: torch.from_numpy(RANDOM.integers(2, size=rows) / 256).float(),
}


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_another_argument_shows_in_a_model_whose_scores_are_random(noise):
    certify(Noisy(noise), make_loader(X, Y)).save("a.ckpt")
    for seed in range(3):
        model = Noisy(noise)
        torch.manual_seed(seed)
        assert NPPredictor.from_checkpoint("a.ckpt", model)(X).shape == (400,)
    with pytest.raises(GuaranteeWarning, match="trial batch differently"):
        NPPredictor.from_checkpoint("a.ckpt", Noisy(noise, shift=1.0))


@pytest.mark.parametrize("warm_up", [torch.zeros(1, 4), torch.rand(1, 4), torch.full((64, 4), 0.5)])
@pytest.mark.parametrize("calls", [1, 10, 100])
def test_warming_up_does_not_use_up_the_check_of_the_inputs(warm_up, calls):
    predictor = certify(nn.Linear(4, 1), make_loader(X.sigmoid(), Y))
    for _ in range(calls):
        predictor(warm_up)
    with pytest.raises(GuaranteeWarning, match="far from"):
        list(map(predictor, [255 * X.sigmoid()] * calls))


@pytest.mark.parametrize("callers", [torch.float16, torch.bfloat16])
def test_the_callers_autocast_cache_reaches_no_score(callers):
    model, callback = Net(), NPCallback(verbose=False)
    make_trainer(callback, precision="bf16-mixed").fit(model, make_loader(X, Y))
    alone = NPPredictor(model.eval(), callback.head).scores(X)
    with torch.autocast("cpu", callers):
        model(X)
        assert torch.equal(NPPredictor(model, callback.head).scores(X), alone)


class Bank(nn.Module):
    def __init__(self, rows=0, dtype=torch.float32):
        super().__init__()
        self.register_buffer("bank", X[:rows].to(dtype) if rows else torch.empty(0))

    def forward(self, x):
        return torch.cdist(x, self.bank.float()).amin(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_a_saved_ensemble_of_memory_banks_loads(dtype):
    members = [certify(Bank(rows, dtype), [X[100:]], task="anomaly") for rows in (30, 40, 50)]
    ensemble = NPEnsemble([each.model for each in members], [each.head for each in members])
    ensemble.save("vote.pt")
    assert torch.equal(NPEnsemble.load("vote.pt", Bank)(2 * X), ensemble(2 * X))


@pytest.mark.parametrize("is_ensemble", [False, True])
def test_a_saved_head_calibrated_by_hand_asks_for_its_score_fn(is_ensemble):
    def score_fn(model, batch):
        return model(batch[0] / 9)

    model, head = nn.Linear(4, 1), NPHead().calibrate(range(100))
    saved = (
        NPEnsemble([model], [head], score_fn=score_fn) if is_ensemble else NPPredictor(model, head, score_fn=score_fn)
    )
    saved.save("a.pt")
    load = NPEnsemble.load if is_ensemble else NPPredictor.from_checkpoint
    assert torch.equal(load("a.pt", nn.Linear(4, 1), score_fn=score_fn).scores(X), saved.scores(X))
    with pytest.raises(GuaranteeWarning, match="score_fn score_fn"):
        load("a.pt", nn.Linear(4, 1))(X)

"""`from_checkpoint` takes what Lightning's own loading takes, and a predictor may be shared."""

import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pytest
import torch
from torch import nn

from np_torch import CheckpointError, NotCalibratedError, NPCallback, NPEnsemble, NPPredictor, UnsafeSetupError
from np_torch.errors import GuaranteeWarning
from tests.stored_models import Halving
from tests.training.kit import Net, make_data, make_loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning")

X, Y = make_data()
NEW = make_data(seed=1)[0]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(model, x=X, **trainer_options):
    callback = NPCallback()
    trainer = make_trainer(callback, **trainer_options)
    trainer.fit(model, make_loader(x, Y))
    trainer.save_checkpoint("a.ckpt")
    return callback


class Late(Net):
    def __init__(self):
        super().__init__()
        self.body = None

    def configure_model(self):
        self.body = self.body or Net().body


class SavesItsAdapter(Net):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["state_dict"], checkpoint["adapter"] = {}, self.body.state_dict()

    def on_load_checkpoint(self, checkpoint):
        self.body.load_state_dict(checkpoint["adapter"])


class LeavesOutASpareLayer(Net):
    def __init__(self):
        state = torch.get_rng_state()
        super().__init__()
        torch.set_rng_state(state)
        self.spare = nn.Linear(4, 4).requires_grad_(False)

    def on_save_checkpoint(self, checkpoint):
        del checkpoint["state_dict"]["spare.weight"]


class FillsABuffer(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("count", torch.empty(0))

    def on_train_epoch_end(self):
        self.count = torch.tensor([3])


@pytest.mark.parametrize("kind", [Late, SavesItsAdapter, FillsABuffer, Halving])
def test_a_predictor_and_an_ensemble_load_it_from_its_class(kind):
    labels = fit(kind()).predict(NEW)
    assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", kind)(NEW), labels)
    assert torch.equal(NPEnsemble.from_checkpoints(["a.ckpt"], kind)(NEW), labels)


def test_a_layer_that_the_checkpoint_leaves_out_is_warned_of_until_verify_passes():
    labels = fit(LeavesOutASpareLayer()).predict(NEW)
    with pytest.warns(GuaranteeWarning, match="other weights.*verify"):
        predictor = NPPredictor.from_checkpoint("a.ckpt", LeavesOutASpareLayer)
    predictor.verify(make_loader(X, Y))
    assert torch.equal(predictor(NEW), labels)


class Shifted(Net):
    def __init__(self, shift=0.0):
        super().__init__()
        self.save_hyperparameters()
        self.body.insert(0, nn.BatchNorm1d(4))

    def forward(self, x):
        return super().forward(x) + self.hparams.shift


def test_a_class_gets_its_hyperparameters_and_another_one_shows_among_columns_of_unlike_scale():
    scale = torch.tensor([1, 1, 10, 2e4])
    labels = fit(Shifted(1.0), (X + 3) * scale).predict((NEW + 3) * scale)
    assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", Shifted)((NEW + 3) * scale), labels)
    with pytest.raises(UnsafeSetupError, match="trial batch differently"):
        NPPredictor.from_checkpoint("a.ckpt", Shifted())


def test_an_object_that_a_hook_needs_is_read_only_from_a_trusted_file():
    class Keeping(Net):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["share"] = Fraction(1, 3)

        def on_load_checkpoint(self, checkpoint):
            self.share = checkpoint["share"]

    fit(Keeping())
    with pytest.raises(CheckpointError, match="weights_only=False"):
        NPPredictor.from_checkpoint("a.ckpt", Keeping())
    assert NPPredictor.from_checkpoint("a.ckpt", Keeping(), weights_only=False).model.share == Fraction(1, 3)


def test_another_design_that_shares_a_buffer_is_refused():
    fit(FillsABuffer())
    other = FillsABuffer()
    other.body = nn.ModuleDict({"other": nn.Linear(4, 1)})
    with pytest.raises(CheckpointError, match="no weights for"):
        NPPredictor.from_checkpoint("a.ckpt", other)


def test_a_change_to_a_table_is_never_excused_by_a_few_rows():
    class Banked(Net):
        def __init__(self):
            super().__init__()
            self.register_buffer("bank", torch.cat([NEW, 1000 + NEW]))

        def forward(self, x):
            return super().forward(x) + torch.cdist(x, self.bank).amin(1)

    callback = fit(model := Banked())
    model.bank[-1] += 1
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        NPPredictor(model, callback.head)


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
@pytest.mark.parametrize("training", [False, True])
def test_threads_share_a_predictor(precision, training):
    both_inside = threading.Barrier(2)

    class Meeting(Net):
        def forward(self, x):
            if threading.current_thread() is not threading.main_thread():
                try:
                    both_inside.wait(0.3)
                except threading.BrokenBarrierError:  # a lock keeps the other out
                    both_inside.reset()
            return super().forward(x)

    callback = fit(model := Meeting(), precision=precision)
    predictor = NPPredictor(model.train(training), callback.head)
    alone = predictor.scores(NEW)
    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(scores, alone) for scores in pool.map(predictor.scores, [NEW, NEW]))
    assert (model.body[1].training, torch.get_default_dtype()) == (training, torch.float32)

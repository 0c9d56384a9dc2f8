"""A small Lightning project that knows nothing of np_torch, and independent checks of what the callback did to it."""

import lightning as L
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from np_torch import NPCallback, NPHead

ROWS = 300


def make_data(rows=ROWS, seed=0, classes=2):
    generator = torch.Generator().manual_seed(seed)
    y = torch.randperm(rows, generator=generator) % classes
    return torch.randn(rows, 4, generator=generator) + y[:, None], y


def make_loader(x, y, **options):
    return DataLoader(TensorDataset(x, y), **{"batch_size": 32, **options})


def make_trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    saves = any(isinstance(callback, L.pytorch.callbacks.Checkpoint) for callback in callbacks)
    return L.Trainer(callbacks=list(callbacks), **{**quiet, "max_epochs": 2, "enable_checkpointing": saves, **options})


class Net(L.LightningModule):
    """BatchNorm and dropout, so that a leak or a wrong mode shows."""

    def __init__(self, head=None, outputs=1, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.body = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, outputs))
        self.head = head
        self.lr = 0.05

    def forward(self, x):
        return self.body(x).squeeze(1)

    def unpack(self, batch):
        return batch[0], batch[1]

    def training_step(self, batch, batch_idx):
        x, y = self.unpack(batch)
        scores = self(x)
        if scores.ndim == 2:
            return nn.functional.cross_entropy(scores, y)
        return nn.functional.binary_cross_entropy_with_logits(scores, y.reshape(-1).to(scores.dtype))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


class ValidatedNet(Net):
    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.training_step(batch, batch_idx), sync_dist=True)

    def test_step(self, batch, batch_idx):
        self(batch[0])

    def predict_step(self, batch, batch_idx):
        return self(batch[0])


def reference_threshold(scores, alpha=0.05, delta=0.05, protected_class=0):
    """The order statistic by the definition: a sort, and a scan of the binomial law."""
    n = len(scores)
    rank = next(k for k in range(1, n + 1) if stats.binom.cdf(n - k, n, alpha) <= delta)
    return sorted(scores.double().reshape(-1).tolist(), reverse=protected_class == 1)[rank - 1]


def rescore(state, x, precision="32-true"):
    """Score `x` with a new model that holds `state`, in the callback's batches so that rounding agrees."""
    dtype = {"64-true": torch.float64, "bf16-true": torch.bfloat16}.get(precision, torch.float32)
    with torch.random.fork_rng():
        model = Net(outputs=len(state["body.4.bias"])).to(dtype).eval()
    model.load_state_dict({key: value for key, value in state.items() if key.startswith("body")})
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16-mixed"):
        return torch.cat([model(part.to(dtype)) for part in x.split(32)])


def assert_fresh(head, state, held_out, precision="32-true"):
    expected = reference_threshold(rescore(state, held_out, precision), head.alpha, head.delta, head.protected_class)
    assert head.threshold.item() == expected
    assert head.certificate.n == len(held_out)


def assert_checkpoint_fresh(path, held_out, precision="32-true"):
    state, head = torch.load(path, weights_only=True)["state_dict"], NPHead.from_checkpoint(path)
    assert_fresh(head, state, held_out, precision)
    if "head.state" in state:
        inner = NPHead()
        inner.load_state_dict({"state": state["head.state"]})
        assert inner.certificate == head.certificate


def assert_same_weights(first, second):
    assert first.keys() == second.keys()
    for key in first:
        assert "head" in key or torch.equal(first[key], second[key]), key


def assert_no_leak_and_fresh(run, *, precision="32-true", **options):
    """`run(callback, x, y)` trains a new model and returns it. Held-out features must not move a single bit."""
    x, y = make_data()
    callback = NPCallback(**options)
    state = run(callback, x, y).state_dict()
    (held,) = callback.holdout_indices
    assert (y[held] == callback.head.protected_class).all()
    assert_fresh(callback.head, state, x[held], precision)

    changed = x.clone()
    changed[held] = 7 - 3 * changed[held]
    again = NPCallback(**options)
    assert_same_weights(state, run(again, changed, y).state_dict())
    assert torch.equal(again.holdout_indices, callback.holdout_indices)
    assert again.head.threshold != callback.head.threshold
    assert not torch.equal(state["body.0.weight"].float(), Net().state_dict()["body.0.weight"])
    return callback

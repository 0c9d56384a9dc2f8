"""Whatever a collate_fn makes of its rows is calibrated on, and then predicted, verified, recalibrated and written."""

import json
from collections import UserDict, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence
from torch.utils.data import default_collate

from np_torch import NPCallback, NPPredictionWriter, NPPredictor, recalibrate
from tests.support import IS_TORCH_2_6
from tests.training.kit import Net, make_data, make_loader, make_trainer, reference_threshold

X, Y = make_data()
Pair = namedtuple("Pair", ["x", "more"])


@dataclass
class Plain:
    x: torch.Tensor


@dataclass(slots=True)
class Slotted:
    x: torch.Tensor


# How to wrap a matrix of rows, and how to get it back.
KINDS = {
    "packed": (
        lambda x: pack_sequence(list(x[..., None]), enforce_sorted=False),
        lambda x: pad_packed_sequence(x, batch_first=True)[0][..., 0],
    ),
    "object": (lambda x: SimpleNamespace(x=x), lambda x: x.x),
    "dataclass": (Plain, lambda x: x.x),
    "slotted dataclass": (Slotted, lambda x: x.x),
    "named tuple with None": (lambda x: Pair(x, None), lambda x: x.x),
    "mapping": (lambda x: UserDict(rows=x, scale=torch.tensor(1.0)), lambda x: x["rows"]),
    "numbered keys": (lambda x: {0: x, 1: "text"}, lambda x: x[0]),
    "list of rows": (list, torch.stack),
    "array": (lambda x: x.numpy(), torch.as_tensor),
    "text": (lambda x: [repr(row) for row in x.tolist()], lambda x: torch.tensor([json.loads(row) for row in x])),
    "sparse": (lambda x: x.to_sparse(), lambda x: x.to_dense()),
    "compressed sparse": (lambda x: x.to_sparse_csr(), lambda x: x.to_dense()),
    "nested": (lambda x: torch.nested.nested_tensor(list(x), layout=torch.jagged), lambda x: torch.stack(x.unbind())),
    "complex": (lambda x: x + 0j, lambda x: x.real),
    "rows last": (lambda x: x.T, lambda x: x.T),
}


@pytest.mark.parametrize("is_whole", [False, True], ids=["as the input", "within an object"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:Sparse")
@pytest.mark.slow
def test_it_is_calibrated_and_shipped(kind, is_whole):
    if IS_TORCH_2_6 and kind == "nested" and not is_whole:
        pytest.skip("torch 2.6 cannot move a nested tensor in inference mode")
    wrap, unwrap = KINDS[kind]

    class Model(Net):
        def forward(self, x):
            return super().forward(unwrap(x))

        def unpack(self, batch):
            return (batch.x, batch.y) if is_whole else batch

        def logits(self, batch):
            return self(batch.x)

    def collate(rows):
        x, y = default_collate(rows)
        return SimpleNamespace(x=wrap(x), y=y) if is_whole else (wrap(x), y)

    reading = {"label_key": lambda batch: batch.y} if is_whole else {}
    model, loader = Model(), make_loader(X, Y, collate_fn=collate)
    callback = NPCallback(score_fn="logits" if is_whole else None, **reading)
    trainer = make_trainer(callback, max_epochs=1)
    trainer.fit(model, loader)
    trainer.save_checkpoint("a.ckpt")

    scores = model.eval()(wrap(X)).detach()
    threshold = reference_threshold(scores[callback.holdout_indices[0]])
    predictor = NPPredictor.from_checkpoint("a.ckpt", Model())
    assert predictor.head.threshold.item() == pytest.approx(threshold, abs=1e-4)
    torch.testing.assert_close(torch.cat([predictor.scores(batch) for batch in loader]), scores)
    assert predictor.verify(loader, **reading).largest_difference < 1e-4
    assert recalibrate("a.ckpt", model, loader, **reading).head.threshold.item() == pytest.approx(threshold, abs=1e-4)
    make_trainer(NPPredictionWriter("out")).predict(predictor.to_lightning(), loader)
    assert pd.read_parquet("out").sort_values("row").score.tolist() == pytest.approx(scores.tolist(), abs=1e-4)

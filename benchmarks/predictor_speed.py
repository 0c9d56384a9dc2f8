"""What the checks and the decision add to a forward pass, and the report to a test run."""

import logging
import warnings
from collections.abc import Callable

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.callback_cost import QUIET, Classifier, small_cnn
from benchmarks.timing import best_times, report
from np_torch import NPCallback, NPPredictor

WIDTH, TEST_BATCHES = 16, 100


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layer = nn.Linear(WIDTH, WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.01 * self.layer(x).relu()


class Tested(Classifier):
    def test_step(self, batch: list[Tensor]) -> None:
        self.log("loss", nn.functional.cross_entropy(self(batch[0]), batch[1]))


def trainer(*callbacks: L.Callback) -> L.Trainer:
    return L.Trainer(max_steps=1, callbacks=list(callbacks), enable_checkpointing=False, **QUIET)


def loader(x: Tensor) -> DataLoader:
    return DataLoader(TensorDataset(x, torch.arange(len(x)) % 2), 32)


def fitted(model: Classifier, x: Tensor) -> NPCallback:
    callback = NPCallback(verbose=False)
    trainer(callback).fit(model, loader(x))
    model.eval()
    return callback


@torch.no_grad()
def over_bare(ours: Callable[[Tensor], object], model: nn.Module, x: Tensor, repeats: int) -> float:
    with_checks, bare = best_times(lambda: ours(x), lambda: model(x), repeats=repeats)
    return with_checks / bare


def many_small_blocks() -> None:
    model, x = Tested(*(Block() for _ in range(1000)), nn.Linear(WIDTH, 2)), torch.randn(32 * TEST_BATCHES, WIDTH)
    callback = fitted(model, x[:300])
    for name, ours in [("NPPredictor", NPPredictor(model, callback.head)), ("callback.predict", callback.predict)]:
        report(f"{name} / 1,000 bare blocks, at batch 32", over_bare(ours, model, x[:32], 50), at_most=1.3)

    def test(*callbacks: L.Callback) -> None:
        trainer(*callbacks).test(model, loader(x), verbose=False)

    with_report, bare = best_times(lambda: test(callback), test, repeats=3)
    assert callback.audits
    report("trainer.test with the report / without", with_report / bare, at_most=2.5)


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    perceptron = Classifier(nn.Linear(4, 256), nn.ReLU(), nn.Linear(256, 1), nn.Flatten(0))
    perceptron.training_step = lambda batch: perceptron(batch[0]).mean()
    for name, model, x, rows, target in [
        ("CNN, at batch 64", small_cnn(), torch.randn(640, 1, 28, 28), 64, 1.1),
        ("4→256→1 perceptron, at 1,024 rows", perceptron, torch.randn(1024, 4), 1024, 1.5),
    ]:
        predictor = NPPredictor(model, fitted(model, x).head)
        report(f"NPPredictor / the bare {name}", over_bare(predictor, model, x[:rows], 1000), at_most=target)
    many_small_blocks()


if __name__ == "__main__":
    main()

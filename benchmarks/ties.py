"""What the margin for tied scores prevents, and what it costs where scores are continuous. All on the CPU."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.timing import report
from np_torch import NPHead
from np_torch.heads.storage import Evidence

Draw = Callable[[int, int], Tensor]
PRECISIONS = {"32-true": None, "bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
SIZES = (59, 208, 1000, 5000)


def gaussian(label: int, rows: int) -> Tensor:
    return torch.randn(rows, 10) + 0.7 * label


def discrete(columns: int) -> Draw:
    return lambda label, rows: (torch.rand(rows, columns) < 0.3 + 0.4 * label).float()


def train(draw: Draw, outputs: int) -> nn.Module:
    x, y = torch.cat([draw(0, 1000), draw(1, 1000)]), torch.arange(2000) // 1000
    network = nn.Sequential(nn.Linear(x.shape[1], 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, outputs))
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(40):
        optimizer.zero_grad()
        nn.functional.cross_entropy(nn.functional.pad(network(x), (2 - outputs, 0)), y).backward()
        optimizer.step()
    return network.eval()


@torch.no_grad()
def score(network: nn.Module, x: Tensor, precision: str) -> Tensor:
    with torch.autocast("cpu", PRECISIONS[precision], enabled=PRECISIONS[precision] is not None):
        return NPHead().shape_scores(network(x))


def heads(scores: Tensor, precision: str) -> tuple[NPHead, NPHead]:
    """Return the callback's head, and one without a margin."""
    evidence = Evidence(scores, torch.zeros(len(scores), dtype=torch.int64), precision, False, 0.0)
    return NPHead().calibrate_on(evidence), NPHead().calibrate(scores)


def cost(precision: str, runs: int) -> None:
    lost: dict[int, list[float]] = {rows: [] for rows in SIZES}
    for run in range(runs):
        network = train(gaussian, 1 + run % 2)
        others = score(network, gaussian(1, 20_000), precision)
        for rows, points in lost.items():
            ours, bare = heads(score(network, gaussian(0, rows), precision), precision)
            points.append(100 * (bare(others) - ours(others)).float().mean().item())
    for rows, points in lost.items():
        name = f"{precision}, {rows} continuous scores: points of type II error lost (worst run {max(points):.2f})"
        report(name, float(np.mean(points)), at_most=0.5 if "16" in precision else 0.005)


def protection(columns: int, runs: int) -> None:
    draw, crossed, lost = discrete(columns), np.zeros(2, dtype=int), []
    for run in range(runs):
        network, precision = train(draw, 1 + run % 2), list(PRECISIONS)[run % 3]
        x = draw(0, SIZES[1 + run % 2])
        pair = heads(score(network, x, precision), precision)
        kinds, counts = x.unique(dim=0, return_counts=True)
        blocks = kinds[(counts > 1) & (pair[1](score(network, kinds, precision)) == 0)]
        crossed += [any(head(score(network, blocks, other)).any() for other in PRECISIONS) for head in pair]
        others = score(network, draw(1, 20_000), precision)
        lost.append(100 * (pair[1](others) - pair[0](others)).float().mean().item())
    print(
        f"{columns} binary columns: a block changed sides in another precision in {crossed[0]} of {runs} runs, "
        f"and in {crossed[1]} without the margin, which cost {np.mean(lost):.2f} points of type II error"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=120)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    for precision in ("32-true", "bf16-mixed"):
        cost(precision, runs)
    for columns in (3, 5, 8):
        protection(columns, runs)


if __name__ == "__main__":
    main()

"""How often cross-fitting exceeds α, where the true error is known.

Rows are drawn with replacement from a fixed table, which makes that table the population. Each run has as many rows
of the other class as protected ones.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from sklearn.ensemble import RandomForestClassifier

from benchmarks.real_tables import read_table
from np_torch import NPHead, holdout_splits, min_sample_size

DELTA, ALPHAS, POPULATION = 0.05, (0.05, 0.01), 2000
NEIGHBOURS, TREES, HIDDEN, STEPS = 3, 20, 16, 60

# From training rows, their labels, (members, rows) masks and the population, to each member's scores of that.
Model = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def lda(x: np.ndarray, y: np.ndarray, masks: np.ndarray, new: np.ndarray) -> np.ndarray:
    directions = []
    for mask in masks:
        means = np.stack([x[mask & (y == label)].mean(axis=0) for label in (0, 1)])
        centred = x[mask] - means[y[mask]]
        weights = np.linalg.solve(centred.T @ centred / len(centred) + 1e-3 * np.eye(x.shape[1]), means[1] - means[0])
        directions.append([*weights, -weights @ means.mean(axis=0)])
    matrix = np.array(directions)
    return matrix[:, :-1] @ new.T + matrix[:, -1:]


def neighbours(x: np.ndarray, y: np.ndarray, masks: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The mean distance to the nearest protected rows, less that to the nearest others."""
    distances = torch.cdist(torch.from_numpy(new), torch.from_numpy(x))
    others = distances[:, y == 1].topk(NEIGHBOURS, largest=False).values.mean(dim=1)  # every member has them all
    near, places = distances[:, y == 0].topk(min(24, (y == 0).sum()), largest=False)
    known = torch.from_numpy(masks[:, y == 0])[:, places]
    first = known & (known.cumsum(dim=2) <= NEIGHBOURS)
    return ((near * first).sum(dim=2) / first.sum(dim=2).clamp(min=1) - others).numpy()


def forest(x: np.ndarray, y: np.ndarray, masks: np.ndarray, new: np.ndarray) -> np.ndarray:
    fitted = (RandomForestClassifier(TREES, min_samples_leaf=2).fit(x[mask], y[mask]) for mask in masks)
    return np.stack([each.predict_proba(new)[:, 1] for each in fitted])


def network(x: np.ndarray, y: np.ndarray, masks: np.ndarray, new: np.ndarray) -> np.ndarray:
    """One hidden layer for each member, all trained at once on full batches."""
    members, rows, weights = len(masks), torch.from_numpy(x), torch.from_numpy(masks.T / masks.sum(axis=1)).float()
    hidden = torch.nn.Linear(x.shape[1], members * HIDDEN)
    output, bias = (torch.randn(members, HIDDEN) / HIDDEN).requires_grad_(), torch.zeros(members, requires_grad=True)

    def score(rows: torch.Tensor) -> torch.Tensor:
        return (hidden(rows).relu().view(len(rows), members, HIDDEN) * output).sum(dim=2) + bias

    optimizer = torch.optim.Adam([*hidden.parameters(), output, bias], lr=0.02, fused=True)
    targets = torch.from_numpy(y).float()[:, None].expand(-1, members)
    for _ in range(STEPS):
        optimizer.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(score(rows), targets, weights, reduction="sum").backward()
        optimizer.step()
    return score(torch.from_numpy(new)).detach().numpy().T


# Each model with its runs at each number of protected rows.
PLAN: dict[Model, dict[int, int]] = {
    lda: {59: 1000, 299: 1000, 1000: 1000},
    neighbours: {59: 1000, 299: 1000, 1000: 200},
    network: {59: 300, 299: 200, 1000: 60},
    forest: {59: 100, 299: 60},
}


def populations(data: Path | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    tables = {"spambase.csv": ("spam", "0"), "magic.csv": ("class", "h")}
    if data is None:
        protected, other = rng.normal(size=(2, POPULATION, 30)).astype(np.float32)
        yield "Gaussian", protected, other + np.float32(0.4)
    for name, (label, value) in tables.items() if data else ():
        x, y, _ = read_table(data / name, label, [value])
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        yield name, rng.permutation(x[y == 0])[:POPULATION], x[y == 1]


def violations(
    model: Model, protected: np.ndarray, other: np.ndarray, rows: int, runs: int, folds: list[int]
) -> Counter:
    rng, y, counts = np.random.default_rng(rows), np.repeat([0, 1], rows), Counter()
    for run in range(runs):
        drawn = rng.integers(len(protected), size=rows)
        x = np.concatenate([protected[drawn], other[rng.integers(len(other), size=rows)]])
        cuts = [holdout_splits(y, folds=count, seed=run) for count in folds]
        masks = np.array([~np.isin(np.arange(len(y)), split.holdout) for cut in cuts for split in cut])
        for cut, scores in zip(cuts, np.split(model(x, y, masks, protected), np.cumsum(folds)[:-1]), strict=True):
            held_out = np.concatenate([own[drawn[split.holdout]] for own, split in zip(scores, cut, strict=True)])
            for alpha in (alpha for alpha in ALPHAS if rows >= min_sample_size(alpha, DELTA)):
                head = NPHead(alpha, DELTA, members=len(cut)).calibrate(held_out, out_of_fold=True)
                counts[alpha, len(cut)] += int(head(scores.T).sum()) > alpha * len(protected)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with spambase.csv and magic.csv; else Gaussian classes")
    parser.add_argument("--folds", type=int, nargs="+", default=[2, 3, 5, 10])
    parser.add_argument("--models", nargs="+", default=[model.__name__ for model in PLAN])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    np.random.seed(0)
    print("data,model,rows,alpha,folds,runs,violation rate,clearly above delta")
    for name, protected, other in populations(args.data):
        for model in (model for model in PLAN if model.__name__ in args.models):
            for rows, runs in PLAN[model].items():
                for (alpha, folds), count in sorted(
                    violations(model, protected, other, rows, runs, args.folds).items()
                ):
                    is_above = stats.binom.sf(count - 1, runs, DELTA) < 0.001
                    print(
                        f"{name},{model.__name__},{rows},{alpha},{folds},{runs},{count / runs:.3f},{is_above}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()

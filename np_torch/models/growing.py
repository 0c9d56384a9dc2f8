"""Grow the trees of a `TabularBlend` with scikit-learn. One set of settings serves all tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingClassifier, RandomForestRegressor
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from np_torch.internals import sklearn_api
from np_torch.models.forest import LARGEST, SMALLEST_NORMAL, SPLIT_FIELDS, Tree

Matrix = NDArray[Any]

# The time to score a row grows with trees × depth, and a checkpoint's size with the number of nodes.
ROUNDS, RATE = 250, 0.05
BOOSTING = {"max_leaf_nodes": 31, "max_depth": 8, "max_features": 0.2, "l2_regularization": 0.1, "min_samples_leaf": 20}
MOST_BOOSTED_TREES, FEWEST_ROUNDS, HIGHEST_RATE = 1000, 20, 0.3  # with many outputs, each gets fewer and larger steps
MOST_BOOSTED_COLUMNS = 200
BAGGED_TREES, BAGGED_BYTES, MOST_ROWS_OF_A_TREE = 100, 4_000_000, 40_000
BAGGING = {"max_depth": 16}
LEAST_PROBABILITY = 1 / 400  # keeps the forest's logit finite
MOST_CODES, FEWEST_ROWS_OF_A_CODE = 255, 10


def grow(x: Matrix, targets: Matrix, seed: int, *, threads: int) -> tuple[list[Tree], list[Tree]]:
    """Return boosted trees whose leaves add up to logits, and a forest whose leaves add up to probabilities.

    `targets` has a column for each output, with 0, 1 or NaN for unknown.
    """
    ranks = _Ranks(x)
    with threadpool_limits(threads, user_api="openmp"):
        bagged, importances = _bag(ranks.table, _filled(targets), seed, threads)
        # Boosting reads every column at every split, even those that it may not use.
        columns = np.sort(np.argsort(-importances, kind="stable")[:MOST_BOOSTED_COLUMNS])
        by_output = [_boost(ranks.table[:, columns], own, seed, targets.shape[1]) for own in targets.T]
    boosted = [replace(tree, column=columns[tree.column]) for turn in zip(*by_output, strict=True) for tree in turn]
    return ranks.on_values(boosted), ranks.on_values(bagged)


def category_trees(x: Matrix, columns: Sequence[int], targets: Matrix) -> list[Tree]:
    """Return a tree for each categorical column that target-encodes it: it maps each code to a number."""
    centered = _filled(targets) - _filled(targets).mean(axis=0)
    trees = []
    for column in columns:
        codes, place, counts = np.unique(x[:, column], return_inverse=True, return_counts=True)
        sums = np.stack([np.bincount(place, own) for own in centered.T], axis=1)
        common = np.argsort(-counts, kind="stable")[:MOST_CODES]
        common = np.sort(common[counts[common] >= FEWEST_ROWS_OF_A_CODE])
        # A code's mean target, drawn towards that of all rows. That is 0, which rare and new codes get too.
        means = sums[common] / (counts[common, None] + FEWEST_ROWS_OF_A_CODE)
        direction = np.linalg.eigh(means.T @ sums[common])[1][:, -1]  # in which several outputs differ most
        trees.append(_lookup(column, codes[common], means @ direction))
    return trees


def read_boosting(model: HistGradientBoostingClassifier) -> list[Tree]:
    """Convert a binary boosted model to trees that add up to its `decision_function`."""
    trees: list[Tree] = []
    for nodes in sklearn_api.boosted_trees(model):
        left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
        values = nodes["value"][:, None] + (0 if trees else sklearn_api.boosting_baseline(model))
        split = nodes["feature_idx"], nodes["num_threshold"], nodes["missing_go_to_left"]
        trees.append(Tree(*split, left, nodes["right"].astype(np.int64), values))
    return trees


def read_forest(model: ExtraTreesRegressor | RandomForestRegressor) -> list[Tree]:
    """Convert a forest to trees whose mean is its `predict`."""
    trees = []
    for tree in (each.tree_ for each in model.estimators_):
        split = tree.feature.clip(min=0), tree.threshold, tree.missing_go_to_left
        trees.append(Tree(*split, tree.children_left, tree.children_right, tree.value[:, :, 0]))
    return trees


def _bag(x: Matrix, targets: Matrix, seed: int, threads: int) -> tuple[list[Tree], Matrix]:
    """Fit the forest, and return its trees and each column's importance.

    Half of the trees cut at random, which suits smooth borders. The others take the best cut, which suits sharp ones.
    """
    outputs = targets.shape[1]
    leaves = max(2, BAGGED_BYTES // (BAGGED_TREES * 2 * 4 * (SPLIT_FIELDS + outputs)))
    settings = {"max_leaf_nodes": leaves, "random_state": seed, "n_jobs": threads, **BAGGING}
    if len(x) > MOST_ROWS_OF_A_TREE:
        settings |= {"bootstrap": True, "max_samples": MOST_ROWS_OF_A_TREE}
    # On targets of 0 and 1, a regressor's squared error is the Gini impurity.
    halves = [
        ExtraTreesRegressor(BAGGED_TREES // 2, max_features=0.3, **settings),
        RandomForestRegressor(BAGGED_TREES // 2, max_features="sqrt", **settings),
    ]
    trees = [
        replace(tree, values=tree.values.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY) / BAGGED_TREES)
        for half in halves
        for tree in read_forest(half.fit(x, targets if outputs > 1 else targets[:, 0]))
    ]
    return trees, np.mean([half.feature_importances_ for half in halves], axis=0)


def _boost(x: Matrix, target: Matrix, seed: int, outputs: int) -> list[Tree]:
    """Fit boosted trees for one output, on the rows whose `target` is known."""
    rounds = min(ROUNDS, max(FEWEST_ROUNDS, MOST_BOOSTED_TREES // outputs))
    x, target = x[~np.isnan(target)], target[~np.isnan(target)]
    ones, zeros = target.sum(), (1 - target).sum()
    if not (ones and zeros):  # as when all rows of a class are held out
        return [Tree.leaf(np.log((ones + 0.5) / (zeros + 0.5)) / rounds)] * rounds
    x[:, np.isnan(x).all(axis=0)] = 0  # scikit-learn cannot bin an empty column
    rate = min(RATE * ROUNDS / rounds, HIGHEST_RATE)
    model = HistGradientBoostingClassifier(
        learning_rate=rate, max_iter=rounds, early_stopping=False, random_state=seed, **BOOSTING
    )
    return read_boosting(model.fit(x, target))


def _filled(targets: Matrix) -> Matrix:
    """Replace each unknown target by the mean of its output."""
    known = ~np.isnan(targets)
    return np.where(known, targets, np.nansum(targets, axis=0) / known.sum(axis=0).clip(min=1))


class _Ranks:
    """A table as ranks within its columns. Random cuts then ignore units, skew and outliers."""

    def __init__(self, x: Matrix) -> None:
        self.values = x.clip(-LARGEST, LARGEST)
        self.table = stats.rankdata(self.values, axis=0, nan_policy="omit").astype(np.float32)

    def on_values(self, trees: list[Tree]) -> list[Tree]:
        """Convert the trees' thresholds from ranks back to the columns' own values."""
        columns = np.concatenate([tree.column for tree in trees])
        cuts = np.concatenate([tree.threshold for tree in trees]).astype(np.float64)
        movable = np.concatenate([tree.left >= 0 for tree in trees]) & np.isfinite(cuts)
        for column in np.unique(columns[movable]):
            ranks, first = np.unique(self.table[:, column], return_index=True)
            known, own = ~np.isnan(ranks), movable & (columns == column)
            cuts[own] = np.interp(cuts[own], ranks[known], self.values[first[known], column])
        parts = np.split(cuts, np.cumsum([len(tree.left) for tree in trees])[:-1])
        return [replace(tree, threshold=part) for tree, part in zip(trees, parts, strict=True)]


def _lookup(column: int, codes: Matrix, numbers: Matrix) -> Tree:
    """Return a search tree that gives each of the rising `codes` its number, and 0 to other values. NaN comes last."""
    known = ~np.isnan(codes)
    # Each code is an interval of its own, between two of other values. Only missing cells pass the last edge.
    below = np.where(codes == 0, -SMALLEST_NORMAL, np.nextafter(codes, np.float32(-np.inf)))  # never a subnormal
    edges = [*np.stack([below[known], codes[known]], axis=1).ravel(), np.inf]
    leaves = np.zeros(len(edges) + 1)
    leaves[1:-1:2], leaves[-1] = numbers[known], numbers[~known].sum()
    spans, nodes = [(0, len(edges))], []
    for first, last in spans:  # which grows as they are halved
        middle = (first + last) // 2
        if first == last:
            nodes.append((0.0, -1, leaves[first]))
        else:
            nodes.append((edges[middle], len(spans), 0.0))
            spans += [(first, middle), (middle + 1, last)]
    thresholds, left, values = map(np.array, zip(*nodes, strict=True))
    return Tree(np.full(len(left), column), thresholds, np.zeros(len(left)), left, left + 1, values[:, None])

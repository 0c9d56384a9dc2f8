"""Who a bound on the average misses, and what a bound in every subgroup costs. On the Adult census data.

Get adult.data from UCI (Becker and Kohavi, doi:10.24432/C5XW20, CC BY 4.0), and give it a header row that names at
least `sex` and `income`.
"""

import argparse
import logging
import warnings
from pathlib import Path

import lightning as L
import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.data import DataLoader, TensorDataset

from np_torch import Audit, NPCallback, NPClassifier, TabularNetwork
from np_torch.tables.features import choose_features
from np_torch.tables.labels import read_labels, read_subgroups
from np_torch.tables.reader import read_table
from np_torch.tables.table import ReadOptions

ALPHA, TEST_SHARE = 0.05, 0.3
RULES = ("plain", "shared", "own")


def run_once(x: torch.Tensor, y: torch.Tensor, subgroups: np.ndarray, codes: list[int], seed: int) -> list[Audit]:
    """Return the errors on one random test set under each of `RULES`."""
    test = np.random.default_rng(seed).random(len(y)) < TEST_SHARE
    audits = []
    for by in (None, subgroups[~test]):
        torch.manual_seed(seed)
        model = NPClassifier(TabularNetwork(in_features=x.shape[1], categorical=codes), alpha=ALPHA)
        # The table's few equal rows are different people.
        callback = NPCallback(subgroups=by, groups=range((~test).sum()), seed=seed, verbose=False)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = L.Trainer(max_epochs=5, callbacks=[callback], devices=1, enable_model_summary=False, **quiet)
        trainer.fit(model, DataLoader(TensorDataset(x[~test], y[~test]), batch_size=256, shuffle=True))
        scores = model.eval()(x[test])
        for own in (False,) if by is None else (False, True):
            audits.append(model.head.audit(scores, y[test], subgroups=subgroups[test], own_thresholds=own))
    return audits


def draw(missed: dict[str, np.ndarray], cost: np.ndarray, protected: str, path: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    width = 0.8 / len(missed)
    for place, (name, rates) in enumerate(missed.items()):
        left.bar_label(left.bar(np.arange(3) + (place + 0.5) * width - 0.4, 100 * rates, width, label=name), fmt="%.1f")
    left.axhline(100 * ALPHA, color="black", linestyle="--", linewidth=1, label="α", zorder=0)
    left.set_title(f"{protected} missed, %", parse_math=False)
    for text in left.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    right.bar_label(right.bar(range(3), 100 * cost, 0.6, color="grey"), fmt="%.1f")
    right.set_title("Type II error, %")
    for ax in (left, right):
        ax.set_xticks(range(3), RULES)
        ax.margins(y=0.12)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--label", default="income")
    parser.add_argument("--protected", default=">50K")
    parser.add_argument("--subgroup", default="sex")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--picture", type=Path, default=Path("subgroups.png"))
    args = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")

    table = read_table(args.table, ReadOptions(), expect=[args.label, args.subgroup], values=[args.protected])
    label = table.find(args.label)
    features, x = choose_features(table, [column for column in range(len(table.names)) if column != label], set())
    y, subgroups = read_labels(table, label, [args.protected])[0], read_subgroups(table, table.find(args.subgroup))
    data = torch.from_numpy(x), torch.from_numpy(y), subgroups, features.categorical
    runs = [run_once(*data, seed) for seed in range(args.runs)]

    rates = np.array([[[rate.rate for rate in audit.subgroups[::2]] for audit in run] for run in runs], dtype=float)
    missed = dict(zip((str(rate.subgroup) for rate in runs[0][0].subgroups[::2]), rates.mean(axis=0).T, strict=True))
    cost = np.mean([[audit.type2.rate for audit in run] for run in runs], axis=0)
    for place, rule in enumerate(RULES):
        by_subgroup = ", ".join(f"{name} {own[place]:.3f}" for name, own in missed.items())
        print(f"{rule}: missed {by_subgroup}; type II error {cost[place]:.3f}")
    draw(missed, cost, args.protected, args.picture)


if __name__ == "__main__":
    main()

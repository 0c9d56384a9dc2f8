"""The models of the power benchmark. Each trains on `x` and `y`, and returns its held-out rows and its scorer."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
import yaml
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from torch.utils.data import DataLoader, TensorDataset

from np_torch import NPCallback, NPClassifier, TabularNetwork, holdout_splits
from np_torch.cli.trainer.models import default_epochs

RECIPE = Path(__file__).parents[1] / "configs" / "power.yaml"
BATCH_SIZE = 128  # that of `np-torch fit`

Fitted = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


def quiet_trainer(epochs: int, callback: NPCallback) -> L.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    off = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return L.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=[callback], **off)


def fit_network(x: np.ndarray, y: np.ndarray, alpha: float, seed: int, *, config: Path | None = None) -> Fitted:
    """Train what `np-torch fit` trains, with or without a config."""
    sections = yaml.safe_load(config.read_text()) if config else {}
    arguments = sections.get("model", {})
    batch_size = sections.get("data", {}).get("batch_size", BATCH_SIZE)
    epochs = sections.get("trainer", {}).get("max_epochs") or default_epochs(len(x), batch_size)

    torch.manual_seed(seed)
    network = partial(TabularNetwork, in_features=x.shape[1], **arguments.pop("network", {}))
    model, callback = NPClassifier(network, alpha=alpha, **arguments), NPCallback(seed=seed, verbose=False)
    rows = TensorDataset(torch.from_numpy(x), torch.from_numpy(y))
    quiet_trainer(epochs, callback).fit(model, DataLoader(rows, batch_size, shuffle=True))
    model.eval().requires_grad_(False)
    return callback.holdout_indices[0].numpy(), lambda rows: model(torch.from_numpy(rows)).numpy()


def fit_trees(x: np.ndarray, y: np.ndarray, alpha: float, seed: int, *, kind: Any) -> Fitted:
    """Train a scikit-learn model under the paper's half split."""
    (split,) = holdout_splits(y, alpha, holdout=0.5, seed=seed)
    model = kind(random_state=seed).fit(x[split.train], y[split.train])
    return split.holdout, lambda rows: model.predict_proba(rows)[:, 1]


TREES = {
    "forest": partial(fit_trees, kind=partial(RandomForestClassifier, 300)),
    "boosting": partial(fit_trees, kind=HistGradientBoostingClassifier),
}
MODELS = {**TREES, "default": fit_network, "recipe": partial(fit_network, config=RECIPE)}

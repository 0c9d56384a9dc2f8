"""The models of the power benchmark. Each trains on `x` and `y`, and returns its calibration scores and its scorer."""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
import yaml
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder
from torch.utils.data import DataLoader, TensorDataset

from np_torch import NPCallback, NPClassifier, NPEstimator, TabularBlend, TabularNetwork
from np_torch.cli.default_model import default_epochs

CONFIGS = Path(__file__).parents[1] / "configs"
BATCH_SIZE = 128  # that of `np-torch fit`

Fitted = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


def quiet_trainer(epochs: int, callback: NPCallback) -> L.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*(no `val_dataloader`|LeafSpec)")
    off = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return L.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=[callback], **off)


def read_config(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONFIGS / name).read_text(encoding="utf-8"))


def fit_ours(
    x: np.ndarray, y: np.ndarray, alpha: float, seed: int, codes: list[int], *, sections: dict[str, Any]
) -> Fitted:
    """Train what `np-torch fit` trains with these `sections` of a config."""
    arguments = dict(sections.get("model", {}))
    batch_size = sections.get("data", {}).get("batch_size", BATCH_SIZE)
    epochs = sections.get("trainer", {}).get("max_epochs") or default_epochs(len(x), batch_size)

    torch.manual_seed(seed)
    design = TabularBlend if arguments.pop("trees", True) else TabularNetwork
    network = partial(design, in_features=x.shape[1], categorical=codes, **arguments.pop("network", {}))
    model, callback = NPClassifier(network, alpha=alpha, **arguments), NPCallback(seed=seed, verbose=False)
    rows = TensorDataset(torch.from_numpy(x), torch.from_numpy(y))
    quiet_trainer(epochs, callback).fit(model, DataLoader(rows, batch_size, shuffle=True))
    model.eval().requires_grad_(False)
    return model.head.evidence.scores[:, 0].numpy(), lambda rows: model(torch.from_numpy(rows)).numpy()


def fit_trees(
    x: np.ndarray, y: np.ndarray, alpha: float, seed: int, codes: list[int], *, kind: Any, **split: Any
) -> Fitted:
    """Train a scikit-learn model. Categories reach it as the ranks of their codes."""
    trees = make_pipeline(
        ColumnTransformer(
            [("codes", OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1), codes)],
            remainder="passthrough",
        ),
        kind(random_state=seed),
    )
    model = NPEstimator(trees, alpha=alpha, random_state=seed, **split).fit(x, y)
    return model.holdout_scores_, model.scores


FOREST, BOOSTING = partial(RandomForestClassifier, 300), HistGradientBoostingClassifier
MODELS = {
    "forest": partial(fit_trees, kind=FOREST),
    "boosting": partial(fit_trees, kind=BOOSTING),
    "forest-folds": partial(fit_trees, kind=FOREST, folds=5),
    "boosting-folds": partial(fit_trees, kind=BOOSTING, folds=5),
    "network": partial(fit_ours, sections={"model": {"trees": False}}),
    "default": partial(fit_ours, sections={}),
    "recipe": partial(fit_ours, sections=read_config("power.yaml")),
    "crossfit": partial(fit_ours, sections=read_config("crossfit.yaml")),
}


def rivals(model: str) -> tuple[str, str]:
    """Return the trees that use the protected rows as `model` does: held out once, or in folds."""
    folded = ("forest-folds", "boosting-folds")
    return folded if model in (*folded, "crossfit") else ("forest", "boosting")

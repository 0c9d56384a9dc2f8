"""The network that stands beside the paper's methods: `TabularNetwork` at its defaults."""

import logging
import warnings
from collections.abc import Callable
from functools import partial

import lightning as L
import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from np_torch import NPCallback, NPClassifier, TabularNetwork

HeldOutScorer = Callable[[np.ndarray], np.ndarray]

EPOCHS = 10
BATCH_SIZE = 128


def fit_network(x: np.ndarray, y: np.ndarray, callback: NPCallback, members: int, seed: int) -> HeldOutScorer:
    """Train under `callback`, which holds rows out. The scorer gives `(N, members)` scores."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.manual_seed(seed)
    model = NPClassifier(partial(TabularNetwork, in_features=x.shape[1]), members=members)
    rows = TensorDataset(torch.tensor(x, dtype=torch.float32), torch.tensor(y))
    with warnings.catch_warnings():
        # Lightning's remarks would be repeated for every fit.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = L.Trainer(max_epochs=EPOCHS, accelerator="cpu", callbacks=[callback], barebones=True)
        trainer.fit(model, DataLoader(rows, BATCH_SIZE, shuffle=True))
    model.eval()

    @torch.no_grad()
    def score(features: np.ndarray) -> np.ndarray:
        batches = torch.tensor(features, dtype=torch.float32).split(512)
        return torch.cat([model(batch) for batch in batches]).reshape(len(features), members).numpy()

    return score

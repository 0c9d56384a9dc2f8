"""Scores for the band tests."""

import numpy as np
import torch

from np_torch import np_roc

ALPHAS = [0.001, 0.02, 0.05, 0.1, 0.3, 0.6, 0.9, 0.999]


def gaussian_rows(n=300, m=200, *, shift=1.5, spread=1.0, seed=0, dtype=torch.float64):
    """Shuffled scores: `n` of class 0 from N(0, 1), and `m` of class 1 from N(shift, spread²)."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat([0, 1], [n, m]))
    scores = np.where(labels, rng.normal(shift, spread, n + m), rng.normal(size=n + m))
    return torch.from_numpy(scores).to(dtype), torch.from_numpy(labels)


def gaussian_band(n=300, m=200, *, shift=1.5, spread=1.0, seed=0, **options):
    return np_roc(*gaussian_rows(n, m, shift=shift, spread=spread, seed=seed), **options)


def awkward_rows(dtype, rows=3000, seed=0):
    """Scores of every size and sign, with ties, both zeros, subnormals, the extremes and both infinities."""
    rng = np.random.default_rng(seed)
    limits = torch.finfo(dtype)
    edges = [0.0, limits.tiny / 4, limits.tiny, 1.0, 1 + limits.eps, 1 - limits.eps, limits.max, np.inf]
    special = rng.choice(edges, rows) * rng.choice([-1, 1], rows)
    ordinary = rng.normal(size=rows) * 10.0 ** rng.choice([-50, -3, 0, 0, 0, 3, 50], rows)
    scores = np.where(rng.random(rows) < 0.4, special, ordinary)
    return torch.from_numpy(scores).to(dtype), torch.from_numpy(rng.integers(2, size=rows))

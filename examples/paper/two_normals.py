"""The setting of Simulations 1 and S1: class 0 is N(0, 1), class 1 is N(2, 1), and a row's value is its score."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

ALPHA = DELTA = 0.05
ROWS = 1000
SHIFT = 2


@dataclass
class Thresholds:
    """The thresholds that one rule gave, and the violation rate that the paper reports for it."""

    name: str
    published: str
    thresholds: list[float] = field(default_factory=list)


def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    y = rng.binomial(1, 0.5, ROWS)
    return rng.normal(SHIFT * y), y


def type1_error(threshold: ArrayLike) -> np.ndarray:
    return stats.norm.sf(threshold)


def power(threshold: ArrayLike) -> np.ndarray:
    return stats.norm.sf(threshold, loc=SHIFT)


def oracle_power(alpha: ArrayLike) -> np.ndarray:
    return power(stats.norm.isf(alpha))


def violations(thresholds: np.ndarray) -> np.ndarray:
    return type1_error(thresholds) > ALPHA

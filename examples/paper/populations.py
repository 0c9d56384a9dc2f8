"""The two generative models of Simulation S2, and the population errors of any rule under them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

FEATURES = 3


@dataclass(frozen=True)
class Quadrature:
    """Points, and a weight for each class, whose weighted sums stand for probabilities given the class."""

    points: np.ndarray
    weights: np.ndarray

    def errors(self, decisions: np.ndarray) -> np.ndarray:
        """Return the type I and type II error of a rule that gave these labels to the points."""
        return np.array([self.weights[0] @ decisions, self.weights[1] @ (1 - decisions)])


class Population(ABC):
    """Two equally likely classes whose log odds grow along `direction`."""

    direction: np.ndarray
    centre: np.ndarray
    spread: float
    """About the standard deviation of the features along `direction`."""

    @abstractmethod
    def sample(self, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return features and labels."""

    @abstractmethod
    def densities(self, x: np.ndarray) -> np.ndarray:
        """Return the density of each row given class 0 and given class 1, shape `(2, N)`."""

    def quadrature(self, points: int, rng: np.random.Generator) -> Quadrature:
        """Weight scrambled Sobol points by the known densities: unbiased, and far less noisy than test rows."""
        uniform = stats.qmc.Sobol(FEATURES, seed=rng).random(points)
        normal = special.ndtri(uniform + 2.0**-31)  # the middle of Sobol's cells, so never 0
        # Sobol points are most even in their first coordinate, so that one crosses the class boundary.
        axes = np.linalg.svd(self.direction[None])[2]
        x = self.centre + (normal * [self.spread, 1, 1]) @ axes
        return Quadrature(x, self.densities(x) * self.spread / normal_density(normal) / points)


class LogisticModel(Population):
    direction = np.array([3, 2.4, 1.8])
    centre = np.zeros(FEATURES)
    spread = 1.0

    def sample(self, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.standard_normal((rows, FEATURES))
        return x, rng.binomial(1, special.expit(x @ self.direction))

    def densities(self, x: np.ndarray) -> np.ndarray:
        return 2 * normal_density(x) * special.expit(np.outer([-1, 1], x @ self.direction))


class GaussianModel(Population):
    direction = np.array([2, 1.6, 1.2])
    centre = direction / 2
    spread = 1.7

    def sample(self, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        y = rng.binomial(1, 0.5, rows)
        return rng.standard_normal((rows, FEATURES)) + np.outer(y, self.direction), y

    def densities(self, x: np.ndarray) -> np.ndarray:
        return np.stack([normal_density(x), normal_density(x - self.direction)])


def normal_density(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.einsum("ij,ij->i", x, x)) / (2 * np.pi) ** (FEATURES / 2)


POPULATIONS = {"LR": LogisticModel(), "LDA": GaussianModel()}

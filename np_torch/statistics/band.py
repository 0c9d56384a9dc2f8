"""The NP-ROC band as a result to read, compare, average and store. `band_bounds` computes it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from np_torch.errors import CheckpointError
from np_torch.statistics.checks import check_count, check_probability, check_protected_class, to_numpy

FORMAT_VERSION = 1

Floats = NDArray[np.float64]


class BandPoint(NamedTuple):
    """Bounds on the power (1 − type II error) at one α, and the threshold: a tuple where there are several splits."""

    lower: float
    upper: float
    threshold: float | tuple[float, ...]


@dataclass(eq=False, repr=False, kw_only=True)  # not frozen: torchmetrics and Lightning refuse frozen results
class NPROCBand:
    """Bounds on the power (1 − type II error) of the Neyman-Pearson classifier at each `alpha`.

    Each bound holds with probability 1 − `delta`, at one α at a time. `np_roc` makes a band from scores. Bands that
    differ in `delta` or `protected_class` cannot be compared or averaged.

    Attributes:
        alpha: The band's grid: an `(A,)` array of bounds on the type I error.
        lower: The `(A,)` lower bounds on the power.
        upper: The `(A,)` upper bounds on the power.
        threshold: The thresholds: `(A,)`, or `(A, M)` for M splits. Where α needs more rows than there are, the
            threshold is infinite, so that no row passes it.
        delta: The chance that one bound fails.
        protected_class: The class whose error α bounds.
        n_protected: How many rows of the protected class it rests on; for several splits, the fewest in any.
        n_other: The same for the other class.

    Examples:
        >>> from np_torch import np_roc
        >>> band = np_roc(range(200), [0] * 100 + [1] * 100)
        >>> round(band.at(0.05).lower, 2), band.at(0.05).threshold
        (0.97, 98.0)
        >>> band.least_alpha(type2=0.1)
        0.03
    """

    alpha: Floats
    lower: Floats
    upper: Floats
    threshold: Floats
    delta: float
    protected_class: int
    n_protected: int
    n_other: int

    @property
    def members(self) -> int:
        """How many splits were averaged."""
        return self.threshold.size // len(self.alpha)

    def at(self, alpha: float) -> BandPoint:
        """Read the band at one α.

        Args:
            alpha: The bound on the type I error. Between the points of the band's grid, the result errs on the safe
                side.

        Returns:
            The named tuple `(lower, upper, threshold)`. For several splits, `threshold` is a tuple.

        Raises:
            TypeError, ValueError: If `alpha` is no number between 0 and 1.
        """
        lower, upper, threshold = self.resample([check_probability("alpha", alpha)])
        values = threshold[0].tolist()
        return BandPoint(float(lower[0]), float(upper[0]), values[0] if len(values) == 1 else tuple(values))

    def resample(self, alphas: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Read the band at any `alphas`, by the step interpolation of Tong, Feng and Li (2018).

        The lower bound and the threshold come from the nearest α below, the upper bound from the nearest above.

        Args:
            alphas: The `(A,)` levels at which to read the band.

        Returns:
            The `(A,)` lower bounds, the `(A,)` upper bounds, and the `(A, M)` thresholds.
        """
        grid, order = np.unique(self.alpha, return_index=True)
        below = np.searchsorted(grid, np.asarray(alphas), side="right")
        above = np.searchsorted(grid, np.asarray(alphas), side="left")
        unreachable = np.full((1, self.members), -np.inf if self.protected_class else np.inf)
        thresholds = np.concatenate([unreachable, self.threshold[order].reshape(len(grid), -1)])
        lower, upper = np.append(0.0, self.lower[order]), np.append(self.upper[order], 1.0)
        return lower[below], upper[above], thresholds[below]

    def steps(self) -> tuple[Floats, Floats, Floats]:
        """Return the band as two step functions of α, for drawing or integrating.

        Returns:
            The edges of the steps, from 0 to 1; the lower bound between each edge and the next; and the upper bound.
        """
        edges = np.concatenate([[0.0], np.unique(self.alpha), [1.0]])
        return edges, self.resample(edges[:-1])[0], self.resample(edges[1:])[1]

    def areas(self) -> tuple[float, float]:
        """Integrate the band's two curves, for α from 0 to 1.

        Returns:
            The area under the lower curve, and that under the upper.
        """
        edges, lower, upper = self.steps()
        return float(np.diff(edges) @ lower), float(np.diff(edges) @ upper)

    def least_alpha(self, type2: float) -> float | None:
        """Find the least α that keeps the type II error at or below `type2`.

        Args:
            type2: The most that the other class's error may be. It is compared with 1 − `lower`.

        Returns:
            An α of the band's grid, or None if none is enough.

        Raises:
            TypeError, ValueError: If `type2` is no number between 0 and 1.
        """
        enough = self.alpha[1 - self.lower <= check_probability("type2", type2)]
        return float(enough.min()) if len(enough) else None

    def dominates(self, other: "NPROCBand", *more: "NPROCBand") -> list[tuple[float, float]]:
        """Find the ranges of α where this band lies wholly above all the others.

        Args:
            other: The band to compare with.
            *more: Any further bands.

        Returns:
            The first and last α of each range, taken from the grids of all the bands.

        Raises:
            TypeError: If one of them is no `NPROCBand`.
            ValueError: If the bands differ in `delta` or `protected_class`.
        """
        grid = _common_grid([self, other, *more])
        above = self.resample(grid)[0] > np.max([band.resample(grid)[1] for band in (other, *more)], axis=0)
        changes = np.flatnonzero(np.diff(above, prepend=False, append=False))
        return list(zip(grid[changes[::2]].tolist(), grid[changes[1::2] - 1].tolist(), strict=True))

    @classmethod
    def average(cls, bands: Iterable["NPROCBand"]) -> "NPROCBand":
        """Average several splits' bands at each α, as Tong, Feng and Li (2018) do for M splits.

        Args:
            bands: The bands. One that is itself an average counts once for each of its splits.

        Returns:
            A band on the union of their grids, with a column of thresholds for each split.

        Raises:
            TypeError: If one of them is no `NPROCBand`.
            ValueError: If there is no band, or they differ in `delta` or `protected_class`.
        """
        bands = list(bands)
        grid = _common_grid(bands)
        if all(np.array_equal(band.alpha, bands[0].alpha) for band in bands):
            grid = bands[0].alpha.copy()
        lowers, uppers, thresholds = zip(*(band.resample(grid) for band in bands), strict=True)
        weights, threshold = [band.members for band in bands], np.hstack(thresholds)
        return cls(
            alpha=grid,
            lower=np.average(lowers, axis=0, weights=weights),
            upper=np.average(uppers, axis=0, weights=weights),
            threshold=threshold if threshold.shape[1] > 1 else threshold[:, 0],
            delta=bands[0].delta,
            protected_class=bands[0].protected_class,
            n_protected=min(band.n_protected for band in bands),
            n_other=min(band.n_other for band in bands),
        )

    def to_dict(self) -> dict[str, Any]:
        """Convert the band to plain JSON.

        Returns:
            A dict of the fields and a `format` number, in which an infinite threshold is the string "inf" or "-inf".
        """
        threshold = self.threshold.astype(object)
        threshold[self.threshold == np.inf], threshold[self.threshold == -np.inf] = "inf", "-inf"
        return {
            "format": FORMAT_VERSION,
            "delta": self.delta,
            "protected_class": self.protected_class,
            "n_protected": self.n_protected,
            "n_other": self.n_other,
            "alpha": self.alpha.tolist(),
            "lower": self.lower.tolist(),
            "upper": self.upper.tolist(),
            "threshold": threshold.tolist(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "NPROCBand":
        """Rebuild a band from its dict.

        Args:
            data: What `to_dict` returned.

        Returns:
            A band equal to the stored one.

        Raises:
            TypeError: If `data` is no mapping.
            CheckpointError: If it is damaged, or of another format.
        """
        if not isinstance(data, Mapping):
            raise TypeError(f"A stored band is a dict; got {type(data).__name__}. Parse JSON text with json.loads.")
        if data.get("format") != FORMAT_VERSION:
            raise CheckpointError(
                f"This np_torch reads bands of format {FORMAT_VERSION}; got format {data.get('format')!r}. "
                "Pass the result of NPROCBand.to_dict, and upgrade np_torch if a newer release wrote it."
            )
        try:
            band = cls(
                alpha=alpha_array(data["alpha"]),
                lower=np.array(data["lower"], dtype=np.float64),
                upper=np.array(data["upper"], dtype=np.float64),
                threshold=np.array(data["threshold"], dtype=object).astype(np.float64),
                delta=check_probability("delta", data["delta"]),
                protected_class=check_protected_class(data["protected_class"]),
                n_protected=check_count("n_protected", data["n_protected"]),
                n_other=check_count("n_other", data["n_other"]),
            )
            band._check_curves()
        except (KeyError, TypeError, ValueError) as error:
            raise CheckpointError(f"The stored band is damaged: {error!r}.") from error
        return band

    def __eq__(self, other: object) -> bool:
        return self.to_dict() == other.to_dict() if isinstance(other, NPROCBand) else NotImplemented

    def __repr__(self) -> str:
        return (
            f"NPROCBand(alphas={len(self.alpha)}, delta={self.delta:g}, protected_class={self.protected_class}, "
            f"n_protected={self.n_protected}, n_other={self.n_other}, members={self.members})"
        )

    def _check_curves(self) -> None:
        if not self.alpha.shape == self.lower.shape == self.upper.shape == self.threshold.shape[:1]:
            raise ValueError("alpha, lower, upper and threshold differ in length")
        if not all(((bound >= 0) & (bound <= 1)).all() for bound in (self.lower, self.upper)):
            raise ValueError("a bound lies outside 0 to 1")
        if self.threshold.ndim > 2 or not self.threshold.size or np.isnan(self.threshold).any():
            raise ValueError("threshold must hold one number for each alpha and split")


def dominance_ranges(bands: list[NPROCBand]) -> list[list[tuple[float, float]]]:
    """Return, for each of two or more `bands`, where it lies wholly above all the others."""
    return [band.dominates(*bands[:place], *bands[place + 1 :]) for place, band in enumerate(bands)]


def alpha_array(alphas: Any) -> Floats:
    """Return one or more α values as a new float64 array of shape `(A,)`, in the order given."""
    values = np.atleast_1d(to_numpy(alphas))
    if values.dtype.kind not in "iuf":
        raise TypeError(f"alphas must be numbers between 0 and 1, such as [0.01, 0.05]; got {values.dtype} values.")
    if values.ndim != 1 or not len(values):
        raise ValueError(f"alphas must be a flat list of at least one number; got shape {values.shape}.")
    for extreme in (values.min(), values.max()):
        check_probability("Each of alphas", extreme)
    return values.astype(np.float64)


def _common_grid(bands: list[NPROCBand]) -> Floats:
    """Check that `bands` can be compared, and return the union of their α values."""
    if not bands:
        raise ValueError("At least one band is needed; got none.")
    for band in bands:
        if not isinstance(band, NPROCBand):
            raise TypeError(f"Expected an NPROCBand, as np_roc returns; got {type(band).__name__}.")
    for setting in ("delta", "protected_class"):
        if len(values := sorted({getattr(band, setting) for band in bands})) > 1:
            raise ValueError(
                f"Bands of different {setting} cannot be compared or averaged; got {values}. "
                f"Compute them all with one {setting}."
            )
    return np.unique(np.concatenate([band.alpha for band in bands]))

"""A network for tables, and the layers that encode its numeric and categorical columns."""

import inspect
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.errors import PowerWarning, warn
from np_torch.heads.scores import as_scores, dtype_name, widen
from np_torch.statistics.checks import check_count, check_non_negative, check_share, to_numpy

CODE_LIMIT = 2**24
_BASE = 256  # bfloat16 holds every whole number up to here
_SOFT_LIMIT = 3.0  # standard deviations
_FAR = 1e4
_OUTLYING_SHARE = 0.005

# A wide table gets fewer bins, down to none, so that the first layer stays small.
MAX_RAMPS = 4096
# Adam moves all weights alike, so a unit's input jumps with the number of columns. Beyond this many they are damped.
UNDAMPED_COLUMNS = 256
# The automatic column dropout is 1 at this many rows for each column, and falls in proportion. It is capped.
ROWS_PER_COLUMN = 12
MAX_COLUMN_DROPOUT = 0.3


class NumericEncoder(nn.Module):
    """Encodes each numeric column as a softly clipped z-score, a missing flag, and a ramp for each quantile bin."""

    center: Tensor
    gain: Tensor
    seen_missing: Tensor
    starts: Tensor
    slopes: Tensor
    ramp_means: Tensor

    def __init__(self, columns: int, bins: int, noise: float) -> None:
        super().__init__()
        self.bins, self.noise = bins, noise
        self.register_buffer("center", torch.zeros(columns))
        self.register_buffer("gain", torch.ones(columns))
        self.register_buffer("seen_missing", torch.zeros(columns))
        for name in ("starts", "slopes", "ramp_means"):
            self.register_buffer(name, torch.zeros(bins, columns))

    def forward(self, x: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Map `(N, columns)` to `(N, 2 + bins, columns)`, times each cell's `(N, 1, columns)` weight."""
        x = widen(x).unsqueeze(1)
        missing = x.isnan().to(x.dtype) * weights
        z = ((x - self.center) * self.gain).nan_to_num(0.0).clamp(-_FAR, _FAR)
        clipped = z * torch.rsqrt(1 + (z / _SOFT_LIMIT) ** 2) * weights
        # Passes over the ramps are much of a small network's time, so they are few and in place.
        ramps = nn.functional.hardtanh_((z - self.starts).mul_(self.slopes), 0.0, 1.0)
        ramps.sub_(self.ramp_means).mul_(weights - missing)
        if self.training and self.noise:
            # Products of one draw for each bin and one for each column are uncorrelated, at a fraction of the draws.
            ramps += (torch.randn_like(z) * weights) * (torch.randn_like(ramps[:, :, :1]) * self.noise)
        return torch.cat([clipped, missing * self.seen_missing, ramps], dim=1)

    def fit(self, x: NDArray[np.float64]) -> None:
        known = np.isfinite(x)
        center, gain = _standardization(x, known)
        starts, slopes, ramp_means = np.zeros((3, self.bins, x.shape[1]))
        binned_columns = np.flatnonzero(gain) if self.bins else ()
        for column in binned_columns:
            z = ((x[known[:, column], column] - center[column]) * gain[column]).clip(-_FAR, _FAR)
            edges = _bin_edges(z, self.bins)
            used = np.s_[: len(edges) - 1, column]
            starts[used], slopes[used] = edges[:-1], 1 / np.diff(edges).clip(min=1 / _FAR**2)
            ramp_means[used] = ((z[:, None] - starts[used]) * slopes[used]).clip(0, 1).mean(axis=0)

        learned = {"center": center, "gain": gain, "starts": starts, "slopes": slopes, "ramp_means": ramp_means}
        for name, values in (learned | {"seen_missing": np.isnan(x).any(axis=0)}).items():
            buffer = self.get_buffer(name)
            limit = torch.finfo(buffer.dtype).max
            buffer.copy_(torch.from_numpy(values).double().clamp(-limit, limit).to(buffer.dtype))


class CategoryEncoder(nn.Module):
    """One-hot encodes each column's `slots` commonest codes, and missing cells. Other codes give all zeros."""

    digits: Tensor
    seen_missing: Tensor

    def __init__(self, columns: Sequence[int], slots: int) -> None:
        super().__init__()
        self.columns = tuple(columns)
        # Three digits for each code, so that neither bfloat16 nor an average's rounding changes it. Unused: negative.
        self.register_buffer("digits", torch.full((3, slots, len(columns)), -1.0))
        self.register_buffer("seen_missing", torch.zeros(len(columns)))

    def forward(self, x: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Map `(N, columns)` to `(N, 1 + slots, columns)`, times each cell's `(N, 1, columns)` weight."""
        high, middle, low = self.digits.float().round().unbind()
        codes = (high * _BASE + middle) * _BASE + low
        x = x.unsqueeze(1)
        marks = (x == codes.to(x.dtype)) & (codes >= 0)
        return torch.cat([x.isnan() * self.seen_missing, marks.to(x.dtype)], dim=1) * weights

    def fit(self, x: NDArray[np.float64]) -> None:
        codes = self._commonest_codes(x)
        self.digits.copy_(torch.from_numpy(np.stack([codes // _BASE**2, codes // _BASE % _BASE, codes % _BASE])))
        self.seen_missing.copy_(torch.from_numpy(np.isnan(x).any(axis=0)))

    def _commonest_codes(self, x: NDArray[np.float64]) -> NDArray[np.int64]:
        """Check training rows, and return `(slots, columns)` codes with -1 in the unused slots."""
        codes = np.full(self.digits.shape[1:], -1)
        for place, column in enumerate(self.columns):
            values, counts = np.unique(x[~np.isnan(x[:, place]), place], return_counts=True)
            valid = (values >= 0) & (values < CODE_LIMIT) & (values == np.floor(values))
            if not valid.all():
                raise ValueError(
                    f"Categorical column {column} must hold whole numbers from 0 to 2^24 - 1, or NaN; "
                    f"got {values[~valid][0]}. Number its categories, or take it out of categorical."
                )
            # A code seen once is left unknown: it cannot generalise, and "unknown" gets rows to learn from.
            kept = values[np.argsort(-counts, kind="stable")][: min(len(codes), int((counts > 1).sum()))]
            codes[: len(kept), place] = kept
            if len(set(torch.from_numpy(kept).to(self.digits.dtype).tolist())) < len(kept):
                warn(
                    f"{dtype_name(self.digits)} inputs cannot tell some codes of categorical column {column} apart, "
                    'so those categories are merged. Use precision="bf16-mixed", or codes below 256.',
                    PowerWarning,
                )
        return codes


def _standardization(
    x: NDArray[np.float64], known: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each column's mean and 1 / standard deviation, with the outermost values pulled in. 0 if it is flat."""
    count = known.sum(axis=0)
    ordered = np.sort(np.where(known, x, np.nan), axis=0)
    outlying, columns = np.ceil(_OUTLYING_SHARE * (count - 1)).astype(int), np.arange(x.shape[1])
    low, high = ordered[outlying, columns], ordered[count - 1 - outlying, columns]
    # A column that is flat but for a few rows, such as a rare flag, keeps them.
    values = np.where(low < high, ordered.clip(low, high), ordered)
    center = np.nansum(values, axis=0) / count.clip(min=1)
    spread = np.sqrt(np.nansum((values - center) ** 2, axis=0) / count.clip(min=1))
    varies = (ordered[0] < ordered[count - 1, columns]) & (spread > 0)
    return center, np.divide(1, spread, out=np.zeros_like(spread), where=varies)


def _bin_edges(values: NDArray[np.float64], bins: int) -> NDArray[np.float64]:
    """Return at most `bins` + 1 rising quantiles. A very common value, such as 0, uses up one bin and not most."""
    distinct, counts = np.unique(values, return_counts=True)
    for _ in range(bins):
        most = max(1, counts.sum() // bins)
        if counts.max() <= most:
            break
        counts = np.minimum(counts, most)
    reached = counts.cumsum()
    return np.unique(distinct[np.searchsorted(reached, np.linspace(0, reached[-1], bins + 1))])


class TabularNetwork(nn.Module):
    """A perceptron that takes a raw `(N, in_features)` table, with NaN for missing cells, and gives `(N, outputs)`.

    Call `fit_inputs` on training rows first; `NPClassifier` does so itself.

    Args:
        outputs: 1 for two classes, else the number of classes.
        in_features: The number of columns.
        categorical: Positions of the columns that hold category codes: whole numbers below 2^24.
        hidden: The widths of the hidden layers.
        bins: Quantile bins for each numeric column. Fewer above 512 columns, and none above 4,096.
        max_categories: How many of a column's commonest codes are told apart. The rest are "unknown".
        dropout: The share of hidden units dropped in training.
        column_dropout: The share of cells dropped in training. By default 12 × columns / rows, at most 0.3.
        noise: The standard deviation of the noise added to the bins' features in training.

    Examples:
        >>> import torch
        >>> from np_torch import TabularNetwork
        >>> x = torch.tensor([[36.6, 1], [39.2, 2], [torch.nan, 1]])  # a temperature and a ward
        >>> TabularNetwork(in_features=2, categorical=[1]).fit_inputs(x)(x).shape
        torch.Size([3, 1])
    """

    cell_dropout: Tensor

    def __init__(
        self,
        outputs: int = 1,
        *,
        in_features: int,
        categorical: Sequence[int] = (),
        hidden: Sequence[int] = (64, 64),
        bins: int = 8,
        max_categories: int = 64,
        dropout: float = 0.0,
        column_dropout: float | None = None,
        noise: float = 0.3,
    ) -> None:
        super().__init__()
        self.outputs = check_count("outputs", outputs, 1)
        self.in_features = check_count("in_features", in_features, 1)
        self.categorical = _check_counts("categorical", categorical, 0)
        self.hidden = _check_counts("hidden", hidden, 1)
        self.bins = check_count("bins", bins)
        self.max_categories = check_count("max_categories", max_categories, 1)
        self.dropout = check_share("dropout", dropout)
        self.column_dropout = None if column_dropout is None else check_share("column_dropout", column_dropout)
        self.noise = check_non_negative("noise", noise)
        self.numeric = sorted(set(range(self.in_features)) - set(self.categorical))
        if len(self.numeric) + len(self.categorical) != self.in_features:
            raise ValueError(
                f"categorical must list different columns from 0 to {self.in_features - 1}; got {self.categorical}."
            )

        bins = min(self.bins, MAX_RAMPS // max(len(self.numeric), 1))
        self.numbers = NumericEncoder(len(self.numeric), bins, self.noise) if self.numeric else None
        self.categories = CategoryEncoder(self.categorical, self.max_categories) if self.categorical else None
        widths = [len(self.numeric) * (2 + bins) + len(self.categorical) * (1 + self.max_categories), *self.hidden]
        layers: list[nn.Module] = []
        for before, after in pairwise(widths):
            layers += [nn.Linear(before, after), nn.SiLU(), nn.Dropout(self.dropout)]
        self.layers = nn.Sequential(*layers, nn.Linear(widths[-1], self.outputs))
        self.register_buffer("cell_dropout", torch.tensor(self.column_dropout or 0.0))

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(TabularNetwork).parameters}

    def forward(self, x: Tensor) -> Tensor:
        """Score a batch of rows.

        Args:
            x: `(N, in_features)` raw cells, with NaN where one is missing.

        Returns:
            The `(N, outputs)` logits.

        Raises:
            TypeError: If `x` is no tensor.
            ValueError: If it has another shape.
        """
        self._check_shape(x)
        x = x.to(next(self.layers.parameters()).dtype)
        parts = []
        for encoder, columns in (self.numbers, self.numeric), (self.categories, self.categorical):
            if encoder is not None:
                cells = x[..., columns] if self.categorical else x
                parts.append(encoder(cells, self._cell_weights(cells)).flatten(1).to(x.dtype))
        logits: Tensor = self.layers(torch.cat(parts, dim=1) if len(parts) > 1 else parts[0])
        return logits

    @torch.no_grad()
    def fit_inputs(self, x: Any) -> "TabularNetwork":
        """Learn each column's scaling, bins and category codes from training rows.

        Args:
            x: `(N, in_features)` training rows, never held-out ones.

        Returns:
            The network itself.

        Raises:
            TypeError, ValueError: If `x` is no table of numbers of that shape, has no rows, or has a categorical cell
                that is no valid code.
        """
        table = as_scores(x)
        self._check_shape(table)
        if not len(table):
            raise ValueError("fit_inputs needs at least one training row; got none.")
        rows = to_numpy(table)
        if self.categories is not None:  # first, since only it can raise
            self.categories.fit(rows[:, self.categorical].astype(np.float64))
        if self.numbers is not None:
            self.numbers.fit(rows[:, self.numeric].astype(np.float64))
        if self.column_dropout is None:
            self.cell_dropout.fill_(min(ROWS_PER_COLUMN * self.in_features / len(rows), MAX_COLUMN_DROPOUT))
        return self

    def _cell_weights(self, cells: Tensor) -> Tensor | float:
        """Return the factor for each cell's features: column dropout in training, and damping in a wide table."""
        damping = min(1.0, UNDAMPED_COLUMNS / self.in_features)
        if not self.training or self.column_dropout == 0:
            return damping
        kept = torch.rand_like(cells[:, None], dtype=torch.float32) >= self.cell_dropout
        return kept * (damping / (1 - self.cell_dropout))

    def _check_shape(self, x: Tensor) -> None:
        if not isinstance(x, Tensor):
            raise TypeError(f"The table must be a tensor; got {type(x).__name__}. Convert it with torch.as_tensor.")
        if x.ndim != 2 or x.shape[1] != self.in_features:
            raise ValueError(
                f"The table must have shape (N, {self.in_features}), as in_features says; got {tuple(x.shape)}."
            )


def _check_counts(name: str, values: Any, minimum: int) -> list[int]:
    if np.ndim(values) != 1:
        raise TypeError(f"{name} must be a list of whole numbers; got {values!r}.")
    return [check_count(f"Each entry of {name}", value, minimum) for value in np.asarray(values).tolist()]

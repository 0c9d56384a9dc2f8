"""Turn a table's columns into bounded features, with what was learned from training rows.

All that is learned sits in finite float buffers of fixed shape, which casts and weight averaging leave usable.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.errors import PowerWarning, warn
from np_torch.modules.scores import dtype_name, widen

CODE_LIMIT = 2**24
_BASE = 256  # bfloat16 holds every whole number up to here
_SOFT_LIMIT = 3.0  # standard deviations
_FAR = 1e4
_OUTLYING_SHARE = 0.005


class NumericEncoder(nn.Module):
    """Gives each column a softly clipped z-score, a missing mark, and a ramp across each of `bins` quantile bins."""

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
        for column in np.flatnonzero(gain) if self.bins else ():
            z = ((x[known[:, column], column] - center[column]) * gain[column]).clip(-_FAR, _FAR)
            edges = _bin_edges(z, self.bins)
            used = np.s_[: len(edges) - 1, column]
            starts[used], slopes[used] = edges[:-1], 1 / np.diff(edges).clip(min=1 / _FAR**2)
            ramp_means[used] = ((z[:, None] - starts[used]) * slopes[used]).clip(0, 1).mean(axis=0)

        learned = {"center": center, "gain": gain, "starts": starts, "slopes": slopes, "ramp_means": ramp_means}
        for name, values in (learned | {"seen_missing": np.isnan(x).any(axis=0)}).items():
            buffer = self.get_buffer(name)
            limit = torch.finfo(buffer.dtype).max
            buffer.copy_(torch.from_numpy(values).double().clamp(-limit, limit))


class CategoryEncoder(nn.Module):
    """Marks which of its column's `slots` commonest codes a cell holds, or that it is missing. Others get no mark."""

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

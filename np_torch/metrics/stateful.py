"""The NP-ROC band and its lower curve as torchmetrics metrics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from np_torch.errors import PowerWarning, TooFewRowsError, warn
from np_torch.metrics.plots import plot_bands
from np_torch.metrics.samples import (
    BinnedScores,
    add_to_bins,
    as_labelled_scores,
    check_ignore_index,
    check_members,
    check_values,
    empty_counts,
    member_samples,
)
from np_torch.statistics.band import NPROCBand
from np_torch.statistics.band_bounds import Sample, band_of, check_grid, require_both_classes
from np_torch.statistics.checks import check_probability, check_protected_class
from np_torch.statistics.ranks import min_sample_size, too_few_rows_error, type1_bound

# Processes can only exchange tensors of one dtype and rank, so each precision has flat lists of its own.
PRECISIONS = {torch.float32: ("scores32", "labels32"), torch.float64: ("scores64", "labels64")}
# A metric cannot tell Lightning's sanity check from a whole epoch, so its warnings end with this.
UNLESS_SANITY_CHECK = "In a sanity check, which sees only the first rows, that does no harm."

Method = TypeVar("Method", bound=Callable[..., Any])


def eager(method: Method) -> Method:
    """Keep a method out of `torch.compile`, which wraps a module's steps and fails on checks made with NumPy."""
    return cast(Method, torch.compiler.disable(method))  # type: ignore[no-untyped-call]


class ScoreAccumulator(Metric):
    """The base of both metrics. It keeps every score with its label or, with `streaming`, counts them in bins.

    Its results do not depend on the batching, on casts of the module, or on how processes share the rows.
    """

    is_differentiable = False
    full_state_update = False
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    ignore_index: int | None = None  # a pickle of format 1 has none
    # The fewest and the most columns of scores in any batch so far.
    narrowest: Tensor
    widest: Tensor

    def __init__(
        self,
        delta: float,
        protected_class: int,
        members: int | None,
        streaming: bool,
        ignore_index: int | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(streaming, bool):
            raise TypeError(f"streaming must be True or False; got {streaming!r}.")
        self.delta = check_probability("delta", delta)
        self.protected_class = check_protected_class(protected_class)
        self.members = check_members(members)
        self.streaming = streaming
        self.ignore_index = check_ignore_index(ignore_index)
        self._in_forward = False
        if streaming:
            _require_one_member(self.members or 1)
            self.add_state(self._counts_name, empty_counts(), dist_reduce_fx="sum")
            return
        for names in PRECISIONS.values():
            for name in names:
                self.add_state(name, [], dist_reduce_fx="cat")
        self.add_state("narrowest", torch.tensor(torch.iinfo(torch.int64).max), dist_reduce_fx="min")
        self.add_state("widest", torch.tensor(0), dist_reduce_fx="max")

    @eager
    def update(self, preds: Any, target: Any) -> None:
        """Add a batch of scores and their labels.

        Args:
            preds: The scores: `(N,)`, `(N, 1)`, two-class logits `(N, 2)`, or `(N, M)` for M splits.
            target: The `(N,)` true labels, 0 or 1.

        Raises:
            TypeError, ValueError: If they have the wrong type or shape, a score is NaN, or a label is not 0 or 1. Bad
                values on an accelerator raise only in `compute`.
        """
        scores, labels = self._rows(preds, target)
        if scores.is_cpu:
            check_values(scores, labels)
            scores, labels = scores.to(self.device), labels.to(self.device)
        if self.streaming:
            counts = getattr(self, self._counts_name)
            if counts.is_inference() and not torch.is_inference_mode_enabled():  # as after a reset during validation
                counts = counts.clone()
                setattr(self, self._counts_name, counts)
            add_to_bins(counts, scores[:, 0], labels, self.protected_class)
        elif len(scores):
            scores_name, labels_name = PRECISIONS[scores.dtype]
            getattr(self, scores_name).append(scores.flatten().clone())  # the caller may write to its tensor again
            getattr(self, labels_name).append(labels)
            self.narrowest = self.narrowest.clamp(max=scores.shape[1])
            self.widest = self.widest.clamp(min=scores.shape[1])

    @torch.jit.unused  # as torchmetrics' own, so that a module that holds the metric still scripts
    @eager
    def forward(self, preds: Any, target: Any) -> Any:
        """Add a batch, and return the result of that batch alone. A batch of one class has a lower bound of 0."""
        check_values(*self._rows(preds, target))  # torchmetrics drops the rows so far if it fails halfway
        self._in_forward = True
        try:
            return super().forward(preds, target)
        finally:
            self._in_forward = False

    def sync(self, *args: Any, **kwargs: Any) -> None:
        # A process with no rows needs empty tensors of the right dtypes, or torchmetrics would send float32.
        # A single process gets none: it sends nothing, and its device may lack float64.
        is_distributed = (kwargs.get("distributed_available") or self.distributed_available_fn)()
        if not self.streaming and not self._is_synced and is_distributed:
            for precision, names in PRECISIONS.items():
                for name, dtype in zip(names, (precision, torch.int8), strict=True):
                    if not getattr(self, name):
                        setattr(self, name, [torch.empty(0, dtype=dtype, device=self.device)])
        super().sync(*args, **kwargs)

    @contextmanager
    def sync_context(self, *args: Any, **kwargs: Any) -> Iterator[None]:
        with super().sync_context(*args, **kwargs):
            try:
                yield
            except ValueError:
                self.unsync(should_unsync=self._is_synced)  # or the error would leave the metric unusable
                raise

    def _samples(self) -> list[Sample]:
        """Return a `Sample` of the rows so far for each member. Outside `forward`, warn if a class has no rows."""
        if self.streaming:
            samples: list[Sample] = [BinnedScores(getattr(self, self._counts_name))]
        else:
            samples = member_samples(*self._kept_rows(), self.protected_class)
        if not self._in_forward:
            try:
                require_both_classes(samples[0], self.protected_class)
            except TooFewRowsError as error:
                warn(f"{error} The lower bound is 0 until then. {UNLESS_SANITY_CHECK}", PowerWarning)
        return samples

    def _rows(self, preds: Any, target: Any) -> tuple[Tensor, Tensor]:
        scores, labels = as_labelled_scores(preds, target, self.members, self.ignore_index)
        if self.streaming:
            _require_one_member(scores.shape[1])
        return scores, labels

    def _kept_rows(self) -> tuple[Tensor, Tensor]:
        scores, labels = (self._parts(names) for names in zip(*PRECISIONS.values(), strict=True))
        if not labels:
            return torch.empty(0, self.members or 1), torch.empty(0, dtype=torch.int8)
        if self.narrowest != self.widest:
            raise ValueError(
                f"Every batch must hold the scores of the same members; got {int(self.narrowest)} in one and "
                f"{int(self.widest)} in another. Use one metric for each model."
            )
        return torch.cat(scores).view(-1, int(self.widest)), torch.cat(labels)

    def _parts(self, names: Sequence[str]) -> list[Tensor]:
        """Return the non-empty tensors of these states. A state is a list, or one tensor once it is synced."""
        states = [getattr(self, name) for name in names]
        return [part for state in states for part in ([state] if isinstance(state, Tensor) else state) if len(part)]

    @property
    def _counts_name(self) -> str:
        # The bins depend on the protected class, and a MetricCollection may share states that have one name.
        return f"counts_protecting_{self.protected_class}"

    def _copy_state_dict(self) -> dict[str, Any]:
        # Kept batches never change. Cloning them all, in every `forward`, would make an epoch take quadratic time.
        return {name: list(state) if isinstance(state, list) else state for name, state in self.metric_state.items()}

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> nn.Module:
        # Follow moves between devices, and ignore casts.
        device = fn(torch.empty(0, dtype=torch.uint8, device=self.device)).device
        return super()._apply(lambda state: state.to(device), exclude_state)


def _require_one_member(members: int) -> None:
    if members > 1:
        raise ValueError(
            f"streaming=True counts the scores of one member; got {members}. "
            "Use one metric for each, and NPROCBand.average on their bands."
        )


class NPROC(ScoreAccumulator):
    """A torchmetrics metric whose `compute` gives the `NPROCBand` of all rows since `reset`.

    It keeps 4 bytes a score (8 for float64) and 1 a label, unless it is `streaming`.

    Args:
        delta: The chance that one bound fails.
        alphas: The levels of α to compute, None for the default grid of `np_roc`, or "ranks" for every rank.
        protected_class: The class whose error α bounds, 0 or 1.
        members: The number of splits in `(N, M)` scores. It is needed only for two, which otherwise count as logits.
        streaming: Whether to keep 16 MiB of counts in place of the rows. The band is then that of the scores rounded
            to 12 significant bits. It takes one member, and not `alphas="ranks"`.
        ignore_index: A label whose rows are left out.
        **kwargs: Options of `torchmetrics.Metric`, such as `sync_on_compute`.

    Examples:
        >>> import torch
        >>> from np_torch import NPROC
        >>> metric = NPROC(alphas=[0.05])
        >>> metric.update(torch.arange(100.0), torch.zeros(100))
        >>> metric.update(torch.arange(100.0) + 100, torch.ones(100))
        >>> metric.compute().threshold.tolist()
        [98.0]
    """

    def __init__(
        self,
        delta: float = 0.05,
        *,
        alphas: Any = None,
        protected_class: int = 0,
        members: int | None = None,
        streaming: bool = False,
        ignore_index: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(delta, protected_class, members, streaming, ignore_index, **kwargs)
        self.alphas = check_grid(alphas)
        if streaming and isinstance(self.alphas, str):
            raise ValueError('alphas="ranks" needs memory for each row. With streaming=True, give a list of levels.')

    @eager
    def compute(self) -> NPROCBand:
        """Compute the band of all rows since `reset`.

        Returns:
            The `NPROCBand`. If a class has no rows, its lower bound is 0, and there is a `PowerWarning`.

        Raises:
            ValueError: If scores on an accelerator were NaN or had bad labels, or the batches differed in their number
                of members.
        """
        return band_of(self._samples(), self.alphas, self.delta, self.protected_class)

    def plot(self, val: Any = None, ax: Any = None, **options: Any) -> tuple[Any, Any]:
        """Draw a band with `plot_bands`.

        Args:
            val: The band, or several as `plot_bands` takes them; by default that of the rows so far.
            ax: The axes to draw on; by default a new figure's.
            **options: Further arguments of `plot_bands`.

        Returns:
            The figure and the axes.

        Raises:
            ImportError: If it needs a new figure, and matplotlib is not installed.
        """
        ax = plot_bands(self.compute() if val is None else val, ax=ax, **options)
        return ax.figure, ax


class NPPower(ScoreAccumulator):
    """A torchmetrics metric for choosing among models: the band's lower curve at one α. Higher is better.

    With probability 1 − `delta`, the power (1 − type II error) is at least this. With fewer protected rows than α
    needs, that bound is 0 for every model, and `compute` warns. It takes batches by `update`, as `NPROC` does.

    Args:
        alpha: The bound on the type I error at which the power is measured.
        delta: The chance that a bound fails.
        protected_class: The class whose error α bounds, 0 or 1.
        members: The number of splits in `(N, M)` scores. It is needed only for two, which otherwise count as logits.
        streaming: Whether to keep 16 MiB of counts in place of the rows, as in `NPROC`.
        relax_alpha: Whether to use the least α that the rows support, where they are too few for `alpha`. Early
            stopping can then still tell epochs apart.
        ignore_index: A label whose rows are left out.
        **kwargs: Options of `torchmetrics.Metric`, such as `sync_on_compute`.

    Examples:
        >>> import torch
        >>> from np_torch import NPPower
        >>> round(NPPower(alpha=0.05)(torch.arange(200.0), torch.arange(200) >= 100).item(), 3)
        0.97
    """

    higher_is_better = True

    def __init__(
        self,
        alpha: float = 0.05,
        delta: float = 0.05,
        *,
        protected_class: int = 0,
        members: int | None = None,
        streaming: bool = False,
        relax_alpha: bool = False,
        ignore_index: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(delta, protected_class, members, streaming, ignore_index, **kwargs)
        if not isinstance(relax_alpha, bool):
            raise TypeError(f"relax_alpha must be True or False; got {relax_alpha!r}.")
        self.alpha = check_probability("alpha", alpha)
        self.relax_alpha = relax_alpha

    @eager
    def compute(self) -> Tensor:
        """Compute the lower bound on the power, from all rows since `reset`.

        Returns:
            A float32 scalar on the metric's device.

        Raises:
            ValueError: If scores on an accelerator were NaN or had bad labels, or the batches differed in their number
                of members.
        """
        samples = self._samples()
        alpha, n = self.alpha, samples[0].n_protected
        if 0 < n < min_sample_size(alpha, self.delta):
            if self.relax_alpha:
                alpha = type1_bound(n, n, self.delta)
            elif not self._in_forward:
                warn(
                    f"NPPower is 0 whatever the model. {too_few_rows_error(n, alpha, self.delta, 'protected rows')} "
                    f"To monitor the least alpha that the rows support, set relax_alpha=True. {UNLESS_SANITY_CHECK}",
                    PowerWarning,
                )
        band = band_of(samples, np.array([alpha]), self.delta, self.protected_class)
        return torch.tensor(band.lower[0], dtype=torch.float32, device=self.device)

    def plot(self, val: Any = None, ax: Any = None) -> tuple[Any, Any]:
        """Draw the metric's values.

        Args:
            val: One value or a list of them; by default that of the rows so far.
            ax: The axes to draw on; by default a new figure's.

        Returns:
            The figure and the axes.

        Raises:
            ImportError: If matplotlib is not installed.
        """
        return self._plot(val, ax)

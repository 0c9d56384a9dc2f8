"""The default model for tables: a network and trees, as one score."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from np_torch.heads.scores import as_scores, widen
from np_torch.models.forest import Forest
from np_torch.models.tabular import TabularNetwork
from np_torch.statistics.checks import check_non_negative, to_numpy


class TabularBlend(nn.Module):
    """The weighted mean of the logits of a `TabularNetwork`, boosted trees and a forest.

    It takes a raw `(N, in_features)` table, with NaN for missing cells, and gives `(N, outputs)`. In training mode it
    gives the network's logits alone: the trees know the training rows too well to leave it anything to learn.

    Call `fit_inputs` and `fit_trees` on training rows first; `NPClassifier` does so itself. Growing the trees needs
    scikit-learn. Loading, scoring and exporting need only PyTorch.

    Args:
        outputs: 1 for two classes, else the number of classes or labels.
        in_features: The number of columns.
        categorical: Positions of the columns that hold category codes: whole numbers below 2^24.
        shares: The weights of the network, the boosted trees and the forest. Only their ratio counts.
        network: Further arguments of `TabularNetwork`, such as `hidden`.

    Examples:
        >>> import torch
        >>> from np_torch import TabularBlend
        >>> x = torch.linspace(-1, 1, 200)[:, None]
        >>> blend = TabularBlend(in_features=1).fit_inputs(x).fit_trees(x, x[:, 0] > 0).eval()
        >>> (blend(torch.tensor([[-0.5], [0.5]])) > 0).tolist()
        [[False], [True]]
    """

    exclusive: Tensor

    def __init__(
        self,
        outputs: int = 1,
        *,
        in_features: int,
        categorical: Sequence[int] = (),
        shares: Sequence[float] = (2.0, 4.0, 3.0),
        **network: Any,
    ) -> None:
        super().__init__()
        self.network = TabularNetwork(outputs, in_features=in_features, categorical=categorical, **network)
        self.shares = _check_shares(shares)
        self.categories = Forest(len(self.network.categorical)) if self.network.categorical else None
        self.boosted, self.bagged = Forest(self.network.outputs), Forest(self.network.outputs)
        # Whether the outputs are classes, of which a row has one. A float, since weight averaging averages buffers.
        self.register_buffer("exclusive", torch.zeros(()))

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {**self.network.settings, "shares": self.shares}

    def forward(self, x: Tensor) -> Tensor:
        """Score a batch of rows.

        Args:
            x: `(N, in_features)` raw cells, with NaN where one is missing.

        Returns:
            The `(N, outputs)` logits. In training mode, or before `fit_trees`, they are the network's alone.

        Raises:
            TypeError: If `x` is no tensor.
            ValueError: If it has another shape.
        """
        logits = widen(self.network(x))
        if self.training or not self.boosted.trees:
            return logits
        cells = self._tree_inputs(x)
        probabilities = self.bagged(cells)
        trees = torch.stack([self.boosted(cells), (probabilities / (1 - probabilities)).log()])
        # Each class was grown against the rest. A softmax expects the logarithms of their probabilities.
        boosted, bagged = torch.where(self.exclusive > 0.5, -functional.softplus(-trees), trees).unbind()
        return (self.shares[0] * logits + self.shares[1] * boosted + self.shares[2] * bagged) / sum(self.shares)

    def fit_inputs(self, x: Any) -> "TabularBlend":
        """Learn the network's scaling, bins and category codes from training rows.

        Args:
            x: `(N, in_features)` training rows, never held-out ones.

        Returns:
            The blend itself.

        Raises:
            TypeError, ValueError: If `x` is no table of numbers of that shape, has no rows, or has a categorical cell
                that is no valid code.
        """
        self.network.fit_inputs(x)
        return self

    @torch.no_grad()
    def fit_trees(self, x: Any, y: Any) -> "TabularBlend":
        """Fit the boosted trees and the forest from scratch, with a seed from PyTorch's generator.

        Args:
            x: `(N, in_features)` training rows, never held-out ones.
            y: Their `(N,)` classes, or `(N, outputs)` labels in which NaN is unknown.

        Returns:
            The blend itself.

        Raises:
            ImportError: If scikit-learn is not installed.
            TypeError, ValueError: If `x` or `y` is not numbers of that shape, there are no rows, or a label names no
                class.
        """
        try:
            from np_torch.models import growing
        except ModuleNotFoundError as error:
            raise ImportError('Growing trees needs scikit-learn: pip install "scikit-learn>=1.6".') from error

        table, labels = as_scores(x).float(), to_numpy(as_scores(y))
        self.network._check_shape(table)
        targets = _targets(labels, len(table), self.network.outputs)
        seed = int(torch.randint(2**31, (), device="cpu"))
        if self.categories is not None:
            self.categories.set_trees(growing.category_trees(to_numpy(table), self.network.categorical, targets))
        cells = to_numpy(self._tree_inputs(table.to(self.exclusive.device)))
        boosted, bagged = growing.grow(cells, targets, seed, threads=torch.get_num_threads())
        self.boosted.set_trees(boosted)
        self.bagged.set_trees(bagged)
        self.exclusive.fill_(labels.size < targets.size)
        return self

    def _tree_inputs(self, x: Tensor) -> Tensor:
        """Return the numeric columns, and then a number for each category."""
        x = x.float()
        if self.categories is None:
            return x
        numbers = self.categories(x)
        return torch.cat([x[..., self.network.numeric], numbers], dim=1) if self.network.numeric else numbers


def trainable_part(network: nn.Module) -> nn.Module:
    """Return the part of a model that gradients train: a blend's network, or else the model itself."""
    return network.network if type(network) is TabularBlend else network


def _check_shares(shares: Any) -> list[float]:
    if np.shape(shares) != (3,) or not np.any(shares):
        raise ValueError(
            f"shares must be three weights, not all 0, for the network, boosted trees and forest; got {shares!r}."
        )
    return [check_non_negative("Each entry of shares", share) for share in shares]


def _targets(labels: Any, rows: int, outputs: int) -> Any:
    """Return `(rows, outputs)` targets from 0 to 1, with NaN where unknown."""
    if not rows or labels.shape not in ((rows,), (rows, 1), (rows, outputs)):
        raise ValueError(
            f"fit_trees needs at least one row, and labels of shape (N,) or (N, {outputs}); "
            f"got {rows} rows and labels of shape {labels.shape}."
        )
    labels = labels.reshape(rows, -1).astype(np.float64)
    one_for_each_output = labels.shape[1] == outputs
    classes = 2 if one_for_each_output else outputs
    wrong = ~np.isin(labels, np.arange(classes))
    if one_for_each_output:
        wrong &= ~np.isnan(labels)
    if wrong.any():
        raise ValueError(
            f"With outputs={outputs}, labels must be whole numbers from 0 to {classes - 1}; got {labels[wrong][0]:g}. "
            "Mend them, or give the model one output for each class."
        )
    return labels if one_for_each_output else (labels == np.arange(outputs)).astype(np.float64)

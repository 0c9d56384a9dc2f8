"""Decision trees as plain tensors, which score on any device and export."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.errors import CheckpointError
from np_torch.internals.torch_api import EXTRA_STATE_KEY

LARGEST = float(np.finfo(np.float32).max)
SMALLEST_NORMAL = np.finfo(np.float32).smallest_normal
SPLIT_FIELDS = 3  # column, threshold, left child
PAIRS_AT_ONCE = 1 << 17  # of a row and a tree; so many stay in a processor's cache


@dataclass(frozen=True)
class Tree:
    """A decision tree as arrays over its nodes, the root first.

    A row goes left if its cell is at most the threshold.
    """

    column: NDArray[Any]
    threshold: NDArray[Any]
    missing_left: NDArray[Any]
    left: NDArray[Any]
    """Negative for a leaf."""
    right: NDArray[Any]
    values: NDArray[Any]
    """`(nodes, width)`."""

    @classmethod
    def leaf(cls, value: float) -> "Tree":
        zero, none = np.zeros(1, dtype=np.int64), np.full(1, -1)
        return cls(zero, zero, zero, none, none, np.full((1, 1), value))


class Forest(nn.Module):
    """Maps `(N, columns)` cells, with NaN for missing ones, to `(N, outputs)` float32 sums of leaves.

    Either each leaf has a value for every output, or it has one and the trees take the outputs in turn.

    The nodes are not buffers, since casts and weight averaging rewrite those. In the `state_dict` they are one int32
    tensor, with a row for each field, and floats as their bits.
    """

    grown: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        # Written whenever the nodes change, since a change of weights is only noticed in parameters and buffers.
        self.register_buffer("grown", torch.zeros(()))
        self._set_nodes(torch.zeros(SPLIT_FIELDS + 1, 0, dtype=torch.int32, device="cpu"))

    def set_trees(self, trees: Sequence[Tree]) -> "Forest":
        """Replace the trees."""
        self._set_nodes(torch.from_numpy(_pack(trees)))
        self.grown.fill_(1)
        return self

    def forward(self, x: Tensor) -> Tensor:
        x = x.float()
        if not self.trees:
            return x.new_zeros(x.shape[0], self.outputs)
        if torch.compiler.is_compiling() or torch.jit.is_tracing():  # type: ignore[attr-defined,no-untyped-call]
            return self._sum_leaves(x)  # a loop would fix the batch size
        return torch.cat([self._sum_leaves(part) for part in torch.split(x, max(1, PAIRS_AT_ONCE // self.trees))])

    def get_extra_state(self) -> Tensor:
        return self.nodes

    def set_extra_state(self, state: Tensor) -> None:
        if state.dtype != torch.int32:
            raise CheckpointError(
                f"Saved trees must be int32; got {state.dtype}. When you cast or average state dicts, "
                "copy their integer tensors as they are."
            )
        if not state.numel() and self.grown > 0.5:
            raise CheckpointError(
                "These weights come from a copy of the model, such as its average, that was made before the trees "
                "grew. Call fit_trees before the copy is made, or train with NPClassifier."
            )
        self._set_nodes(state.clone())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        _clear_of_zero(self.thresholds)  # a pickle of release 0.3 has them as they were stored

    def _sum_leaves(self, x: Tensor) -> Tensor:
        # Each column comes twice, with missing cells below and then above every threshold. A node names one of them.
        missing, x = x.isnan(), x.clamp(-LARGEST, LARGEST)
        cells = torch.stack([x.masked_fill(missing, -torch.inf), x.masked_fill(missing, torch.inf)], dim=2).flatten(1)
        rows = x.shape[0]
        node = torch.arange(self.trees, dtype=torch.int32, device=x.device).repeat(rows)
        for _ in range(self.depth):
            found = cells.gather(1, self.columns.index_select(0, node).view(rows, self.trees))
            goes_right = found.flatten() > self.thresholds.index_select(0, node)
            node = self.left_children.index_select(0, node) + goes_right
        terms = self.trees * self.values.shape[1] // self.outputs
        return self.values.index_select(0, node).view(rows, terms, self.outputs).sum(dim=1)

    def _set_nodes(self, nodes: Tensor) -> None:
        """Keep the packed `nodes`, and unpack them into the tensors that scoring uses on the module's device."""
        nodes, device = nodes.cpu(), self.grown.device
        children = nodes[2].numpy()
        is_split = children != np.arange(len(children))
        self.trees, self.depth = len(children) - 2 * int(is_split.sum()), 0
        level = np.flatnonzero(is_split[: self.trees])
        while len(level):
            level = np.concatenate([children[level], children[level] + 1])
            level, self.depth = level[is_split[level]], self.depth + 1
        self.nodes = nodes  # it stays on the host
        self.columns = nodes[0].long().to(device)
        self.thresholds = _clear_of_zero(nodes[1].clone().view(torch.float32)).to(device)
        self.left_children = nodes[2].clone().to(device)
        self.values = nodes[SPLIT_FIELDS:].clone().view(torch.float32).T.contiguous().to(device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Forest":
        before = self.grown.device
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if self.grown.device != before:
            self._set_nodes(self.nodes)
        return self


def forests(model: nn.Module) -> dict[str, Forest]:
    """Return the forests within `model`, by the key of their nodes in its `state_dict`."""
    return {f"{name}.{EXTRA_STATE_KEY}": part for name, part in model.named_modules() if isinstance(part, Forest)}


def _clear_of_zero(thresholds: Tensor) -> Tensor:
    """Lower negative subnormal thresholds, in place, to the first normal number. Only subnormal cells change sides.

    Apple GPUs, and CPUs on request, take a subnormal for 0, and a cell of 0 would then no longer lie above it.
    """
    bits, minus_zero = thresholds.view(torch.int32), -(2**31)  # as floats, they may look like 0 here too
    first_normal = minus_zero + 2**23
    bits.masked_fill_((bits > minus_zero) & (bits < first_normal), first_normal)
    return thresholds


def _pack(trees: Sequence[Tree]) -> NDArray[np.int32]:
    """Pack the trees into one int32 array, with a row for each field and a column for each node.

    The nodes are numbered level by level, so that the roots come first and a right child follows its sibling.
    """
    sizes = [len(tree.left) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    whole = Tree(*(np.concatenate(field) for field in zip(*(vars(tree).values() for tree in trees), strict=True)))
    is_split = whole.left >= 0
    pairs = np.stack([whole.left, whole.right], axis=1) + np.repeat(roots, sizes)[:, None]
    levels = [roots]
    while len(levels[-1]):
        levels.append(pairs[levels[-1][is_split[levels[-1]]]].ravel())
    order = np.concatenate(levels)
    place = np.zeros(len(is_split), dtype=np.int64)
    place[order] = np.arange(len(order))

    # A leaf is its own left child, and no cell lies above its threshold.
    columns = np.where(is_split, 2 * whole.column.astype(np.int64) + (whole.missing_left == 0), 0)
    thresholds = np.where(is_split, _rounded_down(whole.threshold), np.float32(np.inf))
    children = place[np.where(is_split, pairs[:, 0], np.arange(len(is_split)))]
    values = whole.values.astype(np.float32).view(np.int32)
    fields = np.vstack([columns, thresholds.view(np.int32), children, values.T])
    return np.ascontiguousarray(fields[:, order], dtype=np.int32)


def _rounded_down(thresholds: NDArray[Any]) -> NDArray[np.float32]:
    """Round thresholds down to float32, which changes no comparison with a float32 cell."""
    exact = thresholds.astype(np.float64).clip(-LARGEST, LARGEST)
    single = exact.astype(np.float32)
    return np.nextafter(single, np.float32(-np.inf), out=single, where=single > exact)

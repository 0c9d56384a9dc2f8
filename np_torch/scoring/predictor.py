"""A model with its head: from a batch to labels."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from torch import Tensor, nn

from np_torch.errors import CheckpointError, doubt
from np_torch.modules.base import Head
from np_torch.modules.files import Source, load_checkpoint
from np_torch.modules.kinds import read_head
from np_torch.scoring.certified import certified_scores, route_for, verify
from np_torch.scoring.identity.weights import compare_weights, head_keys, plain_key
from np_torch.scoring.route import WEIGHTS, ScoreFn


class NPPredictor(nn.Module):
    """Labels batches by the route that scored the held-out rows, and refuses weights that the head does not name.

    A batch is as the loader gave it, with or without labels, or the bare input. It is scored in eval mode, without
    gradients, on the model's device and in the certificate's precision.

    Args:
        model: The network, or the LightningModule around it.
        head: Its calibrated head.
        score_fn: `score_fn(model, batch)`, or the name of a method of the model that takes the batch. It is needed
            where calibration went through one, or through a DataModule's hooks that change the batch.

    >>> import torch
    >>> from np_torch import NPHead
    >>> NPPredictor(nn.Identity(), NPHead().calibrate(range(1, 101)))(torch.tensor([99.0, 99.5])).tolist()
    [0, 1]
    """

    def __init__(self, model: nn.Module, head: Head[Any], *, score_fn: ScoreFn | str | None = None) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
        if not isinstance(head, Head):
            raise TypeError(f"head must be an NPHead or another np_torch head; got {type(head).__name__}.")
        if not (
            score_fn is None or callable(getattr(model, score_fn, None) if isinstance(score_fn, str) else score_fn)
        ):
            raise TypeError(f"score_fn must be a function, or name a method of the model; got {score_fn!r}.")
        self.model, self.head, self.score_fn = model, head, score_fn
        if head.is_calibrated:
            verify(model, head, route_for(model, head, score_fn), strict=True, afresh=True)

    @property
    def certificate(self) -> Any:
        return self.head.certificate

    def forward(self, batch: Any, subgroups: Any = None) -> Tensor:
        """Return int64 labels, on the model's device. With `subgroups`, each row meets its own threshold."""
        return self.head.decide(self.scores(batch), subgroups)

    def scores(self, batch: Any) -> Tensor:
        """Return the scores that the head takes."""
        return certified_scores(self.model, self.head, route_for(self.model, self.head, self.score_fn), batch)

    @classmethod
    def from_checkpoint(
        cls,
        path: Source,
        model: nn.Module,
        *,
        score_fn: ScoreFn | str | None = None,
        alpha: Any = None,
        delta: float | None = None,
    ) -> "NPPredictor":
        """Load a checkpoint's weights into `model`, and read its head. Another `alpha` or `delta` ranks again.

        `model` is the LightningModule, a plain module with the same keys, or the network within it.
        """
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module to load the weights into; got {model!r}.")
        checkpoint = load_checkpoint(path, skip_objects=True, shards=True)
        head = read_head(checkpoint, str(path), alpha=alpha, delta=delta)
        load_weights(model, checkpoint, head, str(path))
        for message in head.certificate.warnings:
            doubt(message)
        return cls(model, head, score_fn=score_fn).eval()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "NPPredictor":
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if self.head.origin is not None:
            with suppress(RuntimeError):
                compare_weights(self.head.origin.weights, self.model)  # now, so that no batch waits for it
        return self


def load_weights(model: nn.Module, checkpoint: dict[str, Any], head: Head[Any], name: str) -> None:
    """Give `model` a checkpoint's weights, in the dtype that `head` was calibrated in."""
    if "state_dict" not in checkpoint:
        raise CheckpointError(f"{name} holds a head but no weights. Load it with NPHead.from_checkpoint.")
    if hasattr(model, "on_load_checkpoint"):
        model.on_load_checkpoint(checkpoint)  # type: ignore[operator]
    stored = {plain_key(key): value for key, value in checkpoint["state_dict"].items()}
    heads, buffers = head_keys(model), dict(model.named_buffers())
    keys = [key for key in model.state_dict() if key not in heads]
    prefix = _prefix(stored, [plain_key(key) for key in keys], name)
    state = {key: stored[prefix + plain_key(key)] for key in keys if prefix + plain_key(key) in stored}
    # A hook may leave frozen weights out of a checkpoint. Only their digest can tell whether the model has them.
    if len(state) < len(keys) and (not state or head.origin is None):
        absent = next(key for key in keys if key not in state)
        raise CheckpointError(f"{name} has no weights for {absent!r}. Pass a model of the design that was trained.")
    if prefix and not (head.origin and head.origin.witness):
        doubt(
            f"{name} does not say whether its module changed the inputs or outputs of {prefix[:-1]!r}. Use that module."
        )

    if head.trainer_precision in WEIGHTS:
        model.to(WEIGHTS[head.trainer_precision])
    for key, buffer in buffers.items():
        if key in state and not buffer.numel():  # training filled it, as a memory bank
            model.get_buffer(key).resize_(state[key].shape)
    try:
        model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise CheckpointError(f"{name} holds the weights of another design. {error}") from error
    if getattr(model, "head_is_open", False) and not head.is_like(model.get_submodule("head")):  # type: ignore[arg-type]
        model.head = head.blank()
    for part in model.modules():
        if isinstance(part, Head) and part.is_like(head):
            part.copy_from(head)


def _prefix(stored: Mapping[str, Any], keys: list[str], name: str) -> str:
    """Return where a model with these keys lies within the module that was saved."""
    starts = [key.removesuffix(keys[0]) for key in stored if keys and f".{key}".endswith(f".{keys[0]}")]
    found = [start for start in starts if all(start + key in stored for key in keys)]
    if len(found) > 1 and "" not in found:
        raise CheckpointError(f"The model could be any of {found} in {name}. Pass the module that holds them all.")
    return min(found, default="")

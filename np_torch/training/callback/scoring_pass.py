"""Score held-out rows with a given set of weights, as `predict` would."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from np_torch.errors import UnsafeSetupError
from np_torch.modules.base import STATE_KEY, Head
from np_torch.scoring.batches import LabelKey, LabelReader
from np_torch.scoring.collect import ScoreFn, score_batches
from np_torch.scoring.digest import digest
from np_torch.scoring.evaluation import evaluating, kept_random_state
from np_torch.training.internals import Patch, prepare_batch


def score_rows(
    trainer: Trainer, module: LightningModule, batches: Iterable[Any], score_fn: ScoreFn, label_key: LabelKey
) -> tuple[Tensor, LabelReader]:
    """Return scores on the CPU and the labels met, leaving modes, buffers and the random state as they were."""

    def score(batch: Any) -> Any:
        batch = prepare_batch(trainer, module, batch)
        with trainer.precision_plugin.forward_context():
            return score_fn(module, batch)

    reader = LabelReader(label_key)
    with kept_random_state(module.device), evaluating(module), _fixed_buffers(module), _without_logging(module):
        return score_batches(batches, reader, score).cpu(), reader


def head_keys(module: nn.Module) -> list[str]:
    """Return the `state_dict` keys of the heads within `module`."""
    inside = module.named_modules(remove_duplicate=False)
    return [f"{name}.{STATE_KEY}" for name, part in inside if isinstance(part, Head)]


def weights_digest(module: nn.Module) -> str:
    skipped = head_keys(module)
    return digest([value for key, value in module.state_dict().items() if key not in skipped])


@contextmanager
def borrowed_weights(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Let `module` compute with a checkpoint's `state`, which weight averaging may have replaced."""
    live, skipped = module.state_dict(), head_keys(module)
    # ModelPruning saves a pruned weight whole, while the model keeps it as an original and a mask.
    state = {f"{key}_orig" if key not in live and f"{key}_orig" in live else key: value for key, value in state.items()}
    foreign = [key for key in state if key not in live]
    if foreign:
        raise UnsafeSetupError(f"The checkpoint has weights that the model lacks, such as {foreign[0]!r}.")
    differing = {key: value for key, value in state.items() if key not in skipped and not _same(value, live[key])}
    if not differing:
        yield
        return
    own = {key: copy.deepcopy(live[key]) for key in differing}
    try:
        module.load_state_dict({**live, **differing}, strict=False)
        yield
    finally:
        module.load_state_dict({**live, **own}, strict=False)


def _same(stored: Any, live: Any) -> bool:
    if isinstance(stored, Tensor) and isinstance(live, Tensor):
        return torch.nn.parameter.is_lazy(live) or (
            live.layout == torch.strided and (stored.data_ptr(), stored.dtype) == (live.data_ptr(), live.dtype)
        )
    return stored is live


@contextmanager
def _without_logging(module: LightningModule) -> Iterator[None]:
    # Held-out rows must not reach a monitored metric, and Lightning refuses `log` outside its loops.
    patch = Patch(module, "log", lambda *args, **kwargs: None)
    try:
        yield
    finally:
        patch.undo()


@contextmanager
def _fixed_buffers(module: nn.Module) -> Iterator[None]:
    saved = module.state_dict()
    before = {
        name: buffer.clone()
        for name, buffer in module.named_buffers()
        if name in saved and not torch.nn.parameter.is_lazy(buffer)
    }
    try:
        yield
    finally:
        changed = [name for name, value in before.items() if digest(module.get_buffer(name)) != digest(value)]
        for name in changed:
            module.get_buffer(name).resize_as_(before[name]).copy_(before[name])
    if changed:
        raise UnsafeSetupError(
            f"The model updates its buffer {changed[0]!r} even in eval mode, so it would learn from held-out rows. "
            "Update it only while self.training, or calibrate the finished model with collect_scores."
        )

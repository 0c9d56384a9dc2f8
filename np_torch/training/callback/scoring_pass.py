"""Score held-out rows with a given set of weights, by the route of the Trainer that trains them."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.errors import UnsafeSetupError
from np_torch.scoring.batches import LabelKey, LabelReader
from np_torch.scoring.collect import score_batches
from np_torch.scoring.digest import digest
from np_torch.scoring.evaluation import device_of, evaluating, kept_random_state
from np_torch.scoring.layout import layout_of, map_tensors
from np_torch.scoring.route import HOOKS, Route, own_hooks
from np_torch.scoring.weights import plain_key
from np_torch.training import internals
from np_torch.training.options import Options


@dataclass
class TrainerRoute(Route):
    """Keeps what a Trainer had when its stage began: a later stage may bring another DataModule, or none."""

    plugin: Any = None
    device: Any = None

    @classmethod
    def of(cls, trainer: Trainer, options: Options | None = None) -> "TrainerRoute":
        owners = {name: own_hooks(internals.hook_owner(trainer, name)) for name in HOOKS}
        hooks = {name: found[name] for name, found in owners.items() if name in found}
        plugin = trainer.precision_plugin
        return cls(
            None if options is None else options.resolve_score_fn(trainer),
            hooks,
            str(trainer.precision),
            plugin,
            trainer.strategy.root_device,
        )

    def context(self, model: nn.Module) -> AbstractContextManager[Any]:
        # The plugin's own covers only the training device, and a custom one may do more than ours.
        stack = ExitStack()
        stack.enter_context(super().context(model))
        if device_of(model).type == self.device.type:
            stack.enter_context(self.plugin.forward_context())
        return stack


@dataclass
class Scored:
    scores: Tensor
    """On the CPU."""
    reader: LabelReader
    hooks: set[str]
    """Those that changed a batch."""


def score_rows(module: LightningModule, route: Route, batches: Iterable[Any], label_key: LabelKey) -> Scored:
    """Score all batches, leaving modes, buffers and the random state as they were."""
    reader, changing = LabelReader(label_key), set[str]()

    def score(batch: Any) -> Tensor:
        batch = map_tensors(route.cast(batch), torch.clone)  # a list of batches is read again at the next save
        for name in HOOKS:
            owner = _owner_of(route.hooks[name], module) if name in route.hooks else None
            before = _content(batch) if owner and f"{owner}.{name}" not in changing else None
            batch = route.apply_hook(name, batch, module.device)
            if before is not None and before != _content(batch):
                changing.add(f"{owner}.{name}")
        return route.forward(module, batch)

    with as_in_validation(module), _fixed_buffers(module):
        return Scored(score_batches(batches, reader, score).cpu(), reader, changing)


@contextmanager
def as_in_validation(module: LightningModule) -> Iterator[None]:
    """Eval mode, with the hooks that augment while `trainer.training` off, and nothing logged."""
    with kept_random_state(module.device), evaluating(module), internals.validating_unlogged(module):
        yield


@contextmanager
def borrowed_weights(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Let `module` compute with a checkpoint's `state`, which weight averaging may have replaced."""
    live = module.state_dict()
    # ModelPruning saves a pruned weight whole, while the model keeps it as an original and a mask.
    own_keys = {plain_key(key).removesuffix("_orig"): key for key in live} | {plain_key(key): key for key in live}
    places = {key: own_keys.get(plain_key(key)) for key in state}
    for key in [key for key, place in places.items() if place is None]:  # a hook renamed or added it
        places[key] = next((place for place, value in live.items() if _same(state[key], value)), None)
        if places[key] is None:
            raise UnsafeSetupError(f"The checkpoint has weights that the model lacks, such as {key!r}.")
    differing = {place: state[key] for key, place in places.items() if place and not _same(state[key], live[place])}
    if not differing:
        yield
        return
    own = {key: copy.deepcopy(live[key]) for key in differing}
    try:
        module.load_state_dict({**live, **differing}, strict=False)
        yield
    finally:
        module.load_state_dict({**live, **own}, strict=False)


def _owner_of(hook: Any, module: LightningModule) -> str:
    return "LightningModule" if getattr(hook, "__self__", None) is module else "DataModule"


def _content(batch: Any) -> str:
    return digest([batch, layout_of(batch)])


def _same(stored: Any, live: Any) -> bool:
    if isinstance(stored, Tensor) and isinstance(live, Tensor):
        return is_lazy(live) or (
            live.layout == torch.strided and (stored.data_ptr(), stored.dtype) == (live.data_ptr(), live.dtype)
        )
    return stored is live


@contextmanager
def _fixed_buffers(module: nn.Module) -> Iterator[None]:
    saved = module.state_dict()
    before = {name: buffer.clone() for name, buffer in module.named_buffers() if name in saved and not is_lazy(buffer)}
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

"""Every use of Lightning's private API. The supported range of Lightning is the range this file was tested on."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies.launchers.multiprocessing import _MultiProcessingLauncher
from lightning.pytorch.trainer.connectors.data_connector import _DataLoaderSource
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader


class Patch:
    """An attribute of one object, replaced until `undo`."""

    def __init__(self, owner: Any, name: str, value: Any) -> None:
        self.owner, self.name, self.value = owner, name, value
        self.previous = {name: vars(owner)[name]} if name in vars(owner) else {}
        setattr(owner, name, value)

    @property
    def active(self) -> bool:
        return vars(self.owner).get(self.name) is self.value

    def undo(self) -> None:
        if self.active:
            delattr(self.owner, self.name)
            vars(self.owner).update(self.previous)


def wrap_method(owner: Any, name: str, wrapper: Callable[..., Any]) -> Patch:
    """Send the calls of one object's method to `wrapper(original, ...)`."""
    return Patch(owner, name, partial(wrapper, getattr(owner, name)))


class _InterceptedSource(_DataLoaderSource):
    def __init__(self, source: _DataLoaderSource, intercept: Callable[[Any], Any]) -> None:
        super().__init__(source.instance, source.name)
        self.intercept = intercept

    def dataloader(self) -> Any:
        return self.intercept(super().dataloader())


def intercept_loaders(trainer: Trainer, train: Callable[[Any], Any], validation: Callable[[Any], Any]) -> list[Patch]:
    """Pass what the user's data hooks return through `train` and `validation`, whenever a fit asks for it."""
    loops = (trainer.fit_loop, train), (trainer.fit_loop.epoch_loop.val_loop, validation)
    return [Patch(loop, "_data_source", _InterceptedSource(loop._data_source, hook)) for loop, hook in loops]


def request_train_loaders(trainer: Trainer) -> None:
    trainer.fit_loop._data_source.dataloader()


def forget_train_loaders(trainer: Trainer) -> None:
    """Have the Trainer ask for its train loaders again."""
    trainer.fit_loop._combined_loader = None


def request_validation_loaders(trainer: Trainer) -> None:
    trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader()


def flatten_loaders(loaders: Any) -> list[Any]:
    return (loaders if isinstance(loaders, CombinedLoader) else CombinedLoader(loaders)).flattened


def replace_loaders(loaders: Any, replacements: list[Any]) -> Any:
    """Put `replacements` in the places of `flatten_loaders(loaders)`, leaving the user's container as it is."""
    given = isinstance(loaders, CombinedLoader)
    combined = CombinedLoader(loaders.iterables, loaders._mode) if given else CombinedLoader(loaders)
    combined.flattened = replacements
    return combined if given else combined.iterables


def copy_loader(loader: DataLoader[Any], attributes: Mapping[str, Any]) -> DataLoader[Any]:
    """Copy a loader of any subclass with other `attributes`, such as its dataset and samplers."""
    swaps = {id(getattr(loader, name)): attributes[name] for name in ("dataset", "sampler", "batch_sampler")}

    def swap(value: Any) -> Any:
        return swaps.get(id(value), value)

    clone = copy.copy(loader)
    state = vars(clone)
    state.update({name: swap(value) for name, value in state.items()}, _iterator=None, **attributes)
    # To change the sampler, Lightning calls the constructor again with the arguments it recorded.
    if "__pl_saved_args" in state:
        state["__pl_saved_args"] = tuple(map(swap, state["__pl_saved_args"]))
        state["__pl_saved_kwargs"] = {name: swap(value) for name, value in state["__pl_saved_kwargs"].items()}
        if attributes.get("drop_last"):
            state["__pl_saved_kwargs"]["drop_last"] = True
    return clone


def prepare_batch(trainer: Trainer, module: LightningModule, batch: Any) -> Any:
    """Cast and move a batch as validation does. Hooks that augment when `trainer.training` stay off."""
    stage, trainer.state.stage = trainer.state.stage, RunningStage.VALIDATING
    try:
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        return module._apply_batch_transfer_handler(batch, device=module.device)
    finally:
        trainer.state.stage = stage


def is_attached(module: LightningModule, trainer: Trainer) -> bool:
    """Whether `trainer` is the last one that ran `module`."""
    return module._trainer is trainer


def returns_to_parent(trainer: Trainer) -> bool:
    """Whether this is the spawned or forked process whose results Lightning sends back."""
    return isinstance(trainer.strategy.launcher, _MultiProcessingLauncher) and trainer.local_rank == 0


def send_to_parent(trainer: Trainer, parcel: object) -> None:
    """Have `parcel` unpickled in the parent. Of the Trainer, only its `state` travels back."""
    vars(trainer.state)["np_torch_parcel"] = parcel

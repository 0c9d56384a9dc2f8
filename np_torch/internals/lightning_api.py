"""Every use of Lightning's private API. The supported range of Lightning is the range this file was tested on.

Importing this file does not import Lightning, which a scoring job need not load.
"""

from __future__ import annotations

import copy
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from types import FrameType, SimpleNamespace
from typing import TYPE_CHECKING, Any

from torch.utils.data import BatchSampler, DataLoader

from np_torch.internals.patches import Patch

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

OUR_HOOK = "on_test_epoch_start"
PREDICTING = SimpleNamespace(
    predicting=True, training=False, validating=False, testing=False, evaluating=False, sanity_checking=False
)


def part_of_lightning(thing: Any, name: str) -> Any:
    """Import a module from `lightning.pytorch` or `pytorch_lightning`, whichever `thing` comes from.

    Users of the one never load the other.
    """
    is_older = any(kind.__module__.startswith("pytorch_lightning.") for kind in type(thing).__mro__)
    return import_module(f"{'pytorch_lightning' if is_older else 'lightning.pytorch'}.{name}")


def overrides(module: LightningModule, hook: str) -> bool:
    """Return whether `module` overrides this hook of Lightning's."""
    return bool(part_of_lightning(module, "utilities.model_helpers").is_overridden(hook, module))


def is_default_hook(hook: Callable[..., Any]) -> bool:
    """Return whether a data hook is Lightning's own, without importing Lightning."""
    return hook.__module__.endswith(".core.hooks")


def is_model_parallel(trainer: Trainer) -> bool:
    """Return whether the Trainer shards the model with `ModelParallelStrategy`."""
    return isinstance(trainer.strategy, part_of_lightning(trainer, "strategies").ModelParallelStrategy)


class _InterceptedSource:
    def __init__(self, source: Any, intercept: Callable[[Any], Any]) -> None:
        self.source, self.intercept = source, intercept

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("source"), name)

    def dataloader(self) -> Any:
        try:
            return self.intercept(self.source.dataloader())
        except BaseException:
            _restore_loader_classes()
            raise


def _restore_loader_classes() -> None:
    """Undo Lightning's patches of the loader classes, which it leaves in place if a data hook raises."""
    from lightning_utilities.core.inheritance import get_all_subclasses

    for kind in {DataLoader, BatchSampler} | get_all_subclasses(DataLoader) | get_all_subclasses(BatchSampler):
        for name in ("__setattr__", "__delattr__", "__init__"):
            if f"__old{name}" in vars(kind):
                setattr(kind, name, getattr(kind, f"__old{name}"))
                delattr(kind, f"__old{name}")


def intercept_train_loaders(trainer: Trainer, intercept: Callable[[Any], Any]) -> Patch:
    """Pass what the user's `train_dataloader` returns through `intercept`, whenever a fit asks for it."""
    return Patch(trainer.fit_loop, "_data_source", _InterceptedSource(trainer.fit_loop._data_source, intercept))


def given_validation_loaders(trainer: Trainer) -> list[Any]:
    """Return the validation loaders that were passed to `fit` itself. Those of a hook are known only once it runs."""
    source = trainer.fit_loop.epoch_loop.val_loop._data_source
    return [] if source.is_module() or source.instance is None else flatten_loaders(source.instance)


def shows_progress(trainer: Trainer) -> bool:
    """Return whether this process draws a progress bar."""
    return trainer.is_global_zero and trainer.progress_bar_callback is not None


def intercept_predict_loaders(trainer: Trainer, intercept: Callable[[Any], Any]) -> Patch:
    """Pass the loaders of `Trainer.predict` through `intercept`."""
    loop = trainer.predict_loop
    return Patch(loop, "_data_source", _InterceptedSource(loop._data_source, intercept))


def request_train_loaders(trainer: Trainer) -> None:
    """Fetch the train loaders now, so that they pass through `intercept_train_loaders`."""
    trainer.fit_loop._data_source.dataloader()


def forget_train_loaders(trainer: Trainer) -> None:
    """Have the Trainer ask for its train loaders again."""
    trainer.fit_loop._combined_loader = None


def flatten_loaders(loaders: Any) -> list[Any]:
    """Return the loaders within a loader, a list or dict of them, or a CombinedLoader."""
    combined = loaders if _is_combined(loaders) else part_of_lightning(loaders, "utilities").CombinedLoader(loaders)
    return list(combined.flattened)


def replace_loaders(loaders: Any, replacements: list[Any]) -> Any:
    """Put `replacements` in the places of `flatten_loaders(loaders)`, leaving the user's container as it is."""
    kind, was_combined = part_of_lightning(loaders, "utilities").CombinedLoader, _is_combined(loaders)
    combined = kind(loaders.iterables, loaders._mode) if was_combined else kind(loaders)
    combined.flattened = replacements
    return combined if was_combined else combined.iterables


def _is_combined(loaders: Any) -> bool:
    return isinstance(loaders, part_of_lightning(loaders, "utilities").CombinedLoader)


def copy_loader(loader: DataLoader[Any], attributes: Mapping[str, Any]) -> DataLoader[Any]:
    """Copy a loader of any subclass with other `attributes`, such as its dataset and samplers."""
    swaps = {id(getattr(loader, name)): attributes[name] for name in ("dataset", "sampler", "batch_sampler")}

    def swap(value: Any) -> Any:
        return swaps.get(id(value), value)

    clone = copy.copy(loader)
    state = vars(clone)
    state.update({name: swap(value) for name, value in state.items()}, _iterator=None, **attributes)
    if "next_iter_state" in state:  # where a StatefulDataLoader is to resume; a Trainer gives that to the copy
        state.update(next_iter_state=None, _initial_iter_for_state_dict=False)
    # To change the sampler, Lightning calls the constructor again with the arguments it recorded.
    if "__pl_saved_args" in state:
        state["__pl_saved_args"] = tuple(map(swap, state["__pl_saved_args"]))
        state["__pl_saved_kwargs"] = {name: swap(value) for name, value in state["__pl_saved_kwargs"].items()}
        if attributes.get("drop_last"):
            state["__pl_saved_kwargs"]["drop_last"] = True
    return clone


def wrap_checkpoints(trainer: Trainer, complete: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    """Pass each checkpoint through `complete`, in place of any earlier one.

    No hook would do: weight averaging replaces the weights after ours, and weights-only files skip them all.
    """
    connector = trainer._checkpoint_connector
    vars(connector)["dump_checkpoint"] = partial(_dump_through, complete, connector)


def checkpoint_wrapper(trainer: Trainer) -> Any:
    """Return the function that `wrap_checkpoints` was last given for this Trainer, or None."""
    dump = vars(trainer._checkpoint_connector).get("dump_checkpoint")
    return dump.args[0] if getattr(dump, "func", None) is _dump_through else None  # type: ignore[union-attr]


def _dump_through(complete: Callable[[Any], Any], connector: Any, *args: Any, **kwargs: Any) -> Any:
    return complete(type(connector).dump_checkpoint(connector, *args, **kwargs))


def hook_owner(trainer: Trainer, name: str) -> Any:
    """Return the DataModule or LightningModule whose batch transfer hook the Trainer calls."""
    selector = trainer._data_connector._datahook_selector
    return trainer.lightning_module if selector is None else selector.get_instance(name)


def skip_datamodule_hooks(trainer: Trainer) -> None:
    """Have this run call the module's batch transfer hooks, not the DataModule's. The next run chooses afresh."""
    if (selector := trainer._data_connector._datahook_selector) is not None:
        selector.datamodule = None


@contextmanager
def unlogged(module: LightningModule) -> Iterator[None]:
    """Drop all that `module` logs or prints. Held-out rows must not reach a monitored metric."""
    with ExitStack() as stack:
        for name in ("log", "log_dict", "print"):
            stack.enter_context(Patch(module, name, lambda *args, **kwargs: None))
        if (trainer := module._trainer) is not None and trainer.loggers:
            stack.enter_context(Patch(trainer, "_loggers", [part_of_lightning(module, "loggers.logger").DummyLogger()]))
        yield


@contextmanager
def validating_unlogged(module: LightningModule) -> Iterator[None]:
    """Drop all that `module` logs, and set `trainer.validating` so that hooks do not augment the rows."""
    with ExitStack() as stack:
        stack.enter_context(unlogged(module))
        if module._trainer is not None:
            stages = part_of_lightning(module, "trainer.states").RunningStage
            stack.enter_context(Patch(module._trainer.state, "stage", stages.VALIDATING))
        yield


def log_unless_taken(module: LightningModule, figures: Mapping[str, float]) -> None:
    """Log `figures` to the results of a test run, apart from names that the module may log itself."""
    results: Any = module.trainer._results or {}
    taken = {metric.meta.name for metric in results.values() if metric.meta.fx != OUR_HOOK}
    # As from another hook: the module's own on_test_epoch_end is still to come, and may not log a name again.
    with Patch(module, "_current_fx_name", OUR_HOOK):
        for name in (name for name in figures if name not in taken):
            module.log(name, figures[name], sync_dist=module.trainer.world_size > 1, add_dataloader_idx=False)


def is_attached(module: LightningModule, trainer: Trainer) -> bool:
    """Whether `trainer` is the last one that ran `module`."""
    return module._trainer is trainer


def returns_to_parent(trainer: Trainer) -> bool:
    """Whether this is the spawned or forked process whose results Lightning sends back."""
    launcher = part_of_lightning(trainer, "strategies.launchers")._MultiProcessingLauncher
    return isinstance(trainer.strategy.launcher, launcher) and trainer.local_rank == 0


def send_to_parent(trainer: Trainer, result: object) -> None:
    """Have `result` unpickled in the parent. Of the Trainer, only its `state` travels back."""
    vars(trainer.state)["np_torch_parcel"] = result


def launching_trainer() -> Trainer | None:
    """Return the Trainer that is unpickling the results of its spawned processes. Only the stack shows it."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_name == "launch" and frame.f_globals["__name__"].endswith(".launchers.multiprocessing"):
            trainer: Trainer | None = frame.f_locals["trainer"]
            return trainer
    return None


def np_callbacks(trainer: Trainer) -> list[Any]:
    """Return the Trainer's NPCallbacks, without importing their class from the layers above."""
    return [callback for callback in getattr(trainer, "callbacks", []) if hasattr(callback, "_np_torch_callback")]


def attach_model_callbacks(trainer: Trainer) -> None:
    """Add the callbacks of `configure_callbacks`, which the parent of spawned processes lacks."""
    trainer.lightning_module.trainer = trainer
    trainer._callback_connector._attach_model_callbacks()


def is_orderly_save() -> bool:
    """Whether all processes are in `Trainer.save_checkpoint` at the same point of their work.

    After an exception or in a signal handler, the others may be anywhere. Only the stack shows the latter.
    """
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    if any(map(_is_signal_handler, frames)):
        return False
    savers = [frame.f_locals.get("self") for frame in frames if frame.f_code.co_name == "save_checkpoint"]
    is_running = any(getattr(saver, "interrupted", True) is False for saver in savers)
    return is_running and sys.exc_info()[1] is None


def _is_signal_handler(frame: FrameType) -> bool:
    """Return whether `frame` is a signal handler's, which has the interrupted frame among its arguments."""
    arguments = inspect.getargvalues(frame)
    more = arguments.locals.get(arguments.varargs or "")
    values = [*map(arguments.locals.get, arguments.args), *(more if isinstance(more, tuple) else ())]
    return frame.f_back is not None and any(value is frame.f_back for value in values)


def call_without_trainer(module: Any, hook: Callable[..., Any], *arguments: Any) -> Any:
    """Call a hook that may read `self.trainer`. A module without one gets a stand-in that is predicting."""
    if vars(module).get("_trainer", ...) is not None:
        return hook(*arguments)
    module._trainer = PREDICTING
    try:
        return hook(*arguments)
    finally:
        module._trainer = None


def hyperparameter_entries(module: Any) -> dict[str, Any]:
    """Return what a Trainer's checkpoint holds of a module's hyperparameters."""
    return {"hyper_parameters": dict(module.hparams), "hparams_name": getattr(module, "_hparams_name", None)}

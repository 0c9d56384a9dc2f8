"""Keep the module paths and class names of earlier releases importable, since pickles and configs name them."""

from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An earlier module within np_torch, and the one that now has its classes.
MOVED = {
    "cli.trainer.progress": "cli.fit",
    "modules.base": "heads.base",
    "modules.blend": "models.blend",
    "modules.collect": "inference.collect",
    "modules.ensemble": "inference.ensemble",
    "modules.forest": "models.forest",
    "modules.head": "heads.binary",
    "modules.members": "models.members",
    "modules.multiclass": "heads.multiclass",
    "modules.multilabel": "heads.multilabel",
    "modules.origin": "heads.provenance",
    "modules.scores": "heads.scores",
    "modules.storage": "heads.storage",
    "modules.tabular": "models.tabular",
    "modules.tabular_inputs": "models.tabular",
    "modules.triage": "heads.triage",
    "monitoring.watch": "statistics.betting",
    "scoring.collect": "inference.collect",
    "scoring.ensemble": "inference.ensemble",
    "scoring.function": "scoring.pipeline",
    "scoring.identity.watch": "scoring.fingerprint",
    "scoring.predictor": "inference.predictor",
    "shipping.recalibrating": "inference.certify",
    "shipping.verifying": "inference.verify",
    "training.attachment": "training.callback.attachment",
    "training.callback.calibration.calibrator": "training.callback.calibrator",
    "training.callback.processes.team": "scoring.collectives",
    "training.internals": "internals.lightning_api",
    "training.options": "data.options",
    "training.predicting.module": "inference.predict_module",
    "training.predicting.shares.indexed": "training.writer.shares",
    "training.predicting.shares.streams": "training.writer.shares",
    "training.predicting.writer": "training.writer.writer",
    "training.rows": "data.split",
    "training.rows.dataset_views": "data.subsets",
    "training.rows.split": "data.split",
    "training.seal": "moved",
    "training.spawn": "moved",
}
# The classes of those modules that have another name now.
RENAMED = {
    "modules.origin.Origin": "Provenance",
    "monitoring.watch.Streak": "Cusum",
    "scoring.identity.watch.Watch": "WeightTracker",
    "training.callback.processes.team.Team": "Collectives",
    "training.predicting.shares.indexed.AsLists": "ListBatchSampler",
    "training.predicting.shares.indexed.Runs": "ConsecutiveBatches",
    "training.seal.Seal": "Unused",
    "training.spawn.Mailbox": "Unused",
}


class Unused:
    """Takes the place of objects that a pickled callback of format 1 holds, and nothing reads."""


class MovedModules(MetaPathFinder, Loader):
    """Builds each earlier module, and the packages around it, as a stub that looks its names up in today's."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_ours = any(f"np_torch.{old}.".startswith(f"{fullname}.") for old in MOVED)
        return ModuleSpec(fullname, self, is_package=True) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("np_torch.")
        if old in MOVED:
            vars(module)["__getattr__"] = partial(_look_up, old)


def _look_up(old: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"np_torch.{MOVED[old]}"), RENAMED.get(f"{old}.{name}", name))

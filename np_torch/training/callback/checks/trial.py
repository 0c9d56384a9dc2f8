"""Try the scoring on one training batch, so that a mistake shows before training, and describe what it computes."""

import traceback
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from np_torch.errors import UnsafeSetupError, describe, warn
from np_torch.modules.base import Head
from np_torch.modules.scores import as_scores
from np_torch.scoring.batches import LabelKey
from np_torch.scoring.collect import check_scores_rows_alone
from np_torch.scoring.evaluation import untouched
from np_torch.scoring.route import Route
from np_torch.training.callback.checks.step_check import a_step_runs
from np_torch.training.callback.scoring_pass import score_rows


def try_scoring(module: LightningModule, route: Route, head: Head[Any], batch: Any, label_key: LabelKey) -> None:
    check_scores_rows_alone(module)
    try:
        head.shape_scores(score_rows(module, route, [batch], label_key).scores)
    except UnsafeSetupError:
        raise
    except Exception as error:
        entries = f" The batch has the entries {list(batch)}." if isinstance(batch, Mapping) else ""
        advice = f"Let forward return the scores, or pass score_fn(model, batch).{entries}"
        if not _may_await_training(error, module) or a_step_runs(module, route, head, batch):
            raise UnsafeSetupError(
                f"NPCallback could not get scores from a batch: {describe(error)}\n{advice}"
            ) from error
        warn(
            f"The model cannot score a batch yet ({describe(error)}). NPCallback will try again once it is trained. "
            f"If that will not help, stop now. {advice}"
        )


def relation_to_output(
    module: LightningModule, route: Route, head: Head[Any], batch: Any, label_key: LabelKey
) -> dict[str, Any]:
    """Return the fields of an `Origin` that tell a score_fn's scores from the model's own output."""
    if route.score_fn is None:
        return {}
    outputs: list[Any] = []
    with (
        suppress(Exception),  # the model's output need not be scores at all
        untouched(module),
        torch.compiler.set_stance("force_eager"),
        module.register_forward_hook(lambda *call: outputs.append(call[2])),
    ):
        scores = score_rows(module, route, [batch], label_key).scores
        output = as_scores(outputs[-1]).detach().cpu()
        ours, theirs = head.shape_scores(scores).double(), head.shape_scores(output).double()
        slack = 2e-2 if "16" in route.precision else 1e-5
        if torch.allclose(ours, theirs, slack, slack):
            return {}
        probabilities = theirs.softmax(1) if head.classes > 2 else theirs.sigmoid()
        is_wider = output.ndim == 2 and output[0].numel() > scores[0].numel()
        return {
            "probabilities": torch.allclose(
                scores.double().reshape(len(ours), -1)[:, -head.columns :], probabilities, 0, slack
            ),
            "foreign_columns": output.shape[1] if is_wider else 0,
        }
    return {}


def _may_await_training(error: Exception, module: nn.Module) -> bool:
    """Whether the model's own code failed, rather than the call, one of torch's layers or a check of ours."""
    parts = list(module.modules())
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    inside = [frame for frame in frames if any(frame.f_locals.get("self") is part for part in parts)]
    if inside:
        return (
            not inside[-1].f_globals["__name__"].startswith(("torch.", "lightning.", "pytorch_lightning.", "np_torch."))
        )
    # A score_fn may reach for what training will fill in.
    bookkeeping = vars(LightningModule())
    own = [value for name, value in vars(module).items() if name not in bookkeeping and not name.startswith("_np")]
    slots = [*own, *(buffer for part in parts for buffer in part._buffers.values())]
    is_unfilled = any(value is None or (isinstance(value, Tensor | list) and 0 in _shape(value)) for value in slots)
    return is_unfilled and not frames[-1].f_globals["__name__"].startswith("np_torch.")


def _shape(value: Tensor | list[Any]) -> tuple[int, ...]:
    return tuple(value.shape) if isinstance(value, Tensor) else (len(value),)

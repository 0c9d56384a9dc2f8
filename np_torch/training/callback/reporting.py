"""Say what happens: the rows held out, the calibration's figures, and the errors in a test run."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from np_torch.errors import NotCalibratedError, describe
from np_torch.modules.base import Head
from np_torch.modules.scores import plain
from np_torch.scoring.batches import LabelReader
from np_torch.scoring.certified import verify
from np_torch.scoring.collect import check_one_score_each, join_scores, rows_without_padding
from np_torch.scoring.evaluation import evaluating, untouched
from np_torch.scoring.layout import copy_batch
from np_torch.statistics.audit import Audit
from np_torch.statistics.certificate import Certificate
from np_torch.training.callback.scoring_pass import TrainerRoute
from np_torch.training.callback.team import Team
from np_torch.training.internals import flatten_loaders, log_unless_taken, unlogged, validating_unlogged
from np_torch.training.options import Options


def calibration_figures(head: Head[Any]) -> dict[str, float]:
    certificate = head.certificate
    if not isinstance(certificate, Certificate):
        bounds = {f"/class_{each.protected_class}": each for each in certificate.classes}
    else:
        bounds = {"": certificate}
    figures: dict[str, float] = {}
    for suffix, bound in bounds.items():
        members = {f"/member_{place}" * (bound.members > 1): value for place, value in enumerate(bound.thresholds)}
        own = {"alpha": bound.alpha, "delta": bound.delta, "held_out": bound.n}
        own |= {f"threshold{member}": value for member, value in members.items()}
        figures |= {f"np/{name}{suffix}": value for name, value in own.items()}
    return figures


def error_figures(audit: Audit, suffix: str) -> dict[str, float]:
    figures: dict[str, float] = {}
    for rate in audit.rates:
        if rate.rate is not None:
            values = {"": rate.rate, "_low": rate.interval[0], "_high": rate.interval[1]}
            figures |= {f"test_error_class_{rate.label}{end}{suffix}": value for end, value in values.items()}
    return figures


def send_to_loggers(trainer: Trainer, figures: Mapping[str, float]) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(dict(figures), step=trainer.global_step)


class LoopScores:
    """Scores the batches of a test or validation loop as they pass. A failure is noted, and never stops the loop."""

    def __init__(self, trainer: Trainer, options: Options, head: Head[Any]) -> None:
        self.trainer, self.options, self.head = trainer, options, head
        self.failure = None if head.is_calibrated else f"There is no threshold. {head.failure or ''}".strip()
        self._scores: dict[int, list[Tensor]] = defaultdict(list)
        self._labels: dict[int, LabelReader] = defaultdict(lambda: LabelReader(options.resolve_label_key(trainer)))

    @cached_property
    def route(self) -> TrainerRoute:
        route = TrainerRoute.of(self.trainer, self.options)
        with validating_unlogged(self.trainer.lightning_module):
            verify(self.trainer.lightning_module, self.head, route, strict=True)
        return route

    def score(self, batch: Any) -> Tensor:
        """Return, on the CPU, the scores of a batch that the Trainer has prepared."""
        module = self.trainer.lightning_module
        with untouched(module), unlogged(module), evaluating(module):
            return plain(self.route.forward(module, copy_batch(batch))).cpu()

    def add(self, batch: Any, loader: int) -> None:
        try:
            if self.failure is None:
                self._labels[loader].add(batch)
                self._scores[loader].append(self.score(batch))
        except Exception as error:
            self.failure = describe(error)

    def report(self, *, verbose: bool) -> tuple[Audit, ...]:
        """Log and print each test loader's errors. All processes must call it."""
        trainer, module, audits = self.trainer, self.trainer.lightning_module, []
        found = self.gather(trainer.test_dataloaders)
        for place, (scores, labels) in found.items():
            try:
                audits.append(self.head.audit(scores, labels))
            except (ValueError, NotCalibratedError) as error:
                self.failure = describe(error)
                continue
            figures = error_figures(audits[-1], f"/dataloader_idx_{place}" * (len(found) > 1))
            if getattr(module, "logs_test_errors", False):
                send_to_loggers(
                    trainer, {key: value for key, value in figures.items() if "_low" in key or "_high" in key}
                )
            else:
                # Where the module logs one of these names itself, its own figure stands.
                log_unless_taken(module, figures)
            if verbose and trainer.test_loop.verbose:
                module.print(f"Test loader {place}. " * (len(found) > 1) + str(audits[-1]))
        if self.failure is not None and verbose:
            module.print(
                f"NPCallback cannot report the errors of a test loader. {self.failure} (test_report=False omits this.)"
            )
        return tuple(audits)

    def gather(self, loaders: Any) -> dict[int, tuple[Tensor, Any]]:
        """Return each loader's scores and labels, from all processes and without padding. All must call it."""
        own = {}
        try:
            for place, parts in self._scores.items():
                scores, labels = join_scores(parts), self._labels[place].labels(self.head.classes)
                check_one_score_each(scores, len(labels))
                rows = rows_without_padding(flatten_loaders(loaders)[place])
                own[place] = (scores[:rows], labels[:rows])
        except Exception as error:
            self.failure = self.failure or describe(error)
        shares = Team.of_all(self.trainer).gather(lambda: (own, self.failure))
        self.failure = next((failure for _, failure in shares if failure is not None), None)
        found: dict[int, list[Any]] = defaultdict(list)
        for share, _ in shares if self.failure is None else []:
            for place, pair in share.items():
                found[place].append(pair)
        return {
            place: (torch.cat([scores for scores, _ in parts]), np.concatenate([labels for _, labels in parts]))
            for place, parts in found.items()
        }

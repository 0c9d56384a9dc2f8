"""Calibrate the live weights on the rows that a fit held out."""

from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from np_torch.errors import doubt
from np_torch.modules.base import Head
from np_torch.modules.origin import Origin
from np_torch.modules.storage import Evidence
from np_torch.scoring.certified import witness_of
from np_torch.scoring.collect import check_one_score_each
from np_torch.scoring.evaluation import kept_random_state
from np_torch.scoring.layout import layout_of
from np_torch.training.callback.scoring_pass import TrainerRoute, as_in_validation, score_rows
from np_torch.training.callback.step_check import check_steps
from np_torch.training.callback.trial import relation_to_output, try_scoring
from np_torch.training.rows.base import CalibrationRows


class Scorer:
    """A fit's held-out rows, with the route that scores them. It outlives the fit, for later checkpoints."""

    def __init__(self, rows: CalibrationRows, route: TrainerRoute, module: LightningModule) -> None:
        self.rows, self.route, self.module = rows, route, module
        self.label_key = rows.label_key
        self.doubts: list[str] = []
        self.coin = float(np.random.default_rng().random())
        self.trained: set[int] = set()
        """Hashes of the names of the weights that were scored while the fit ran."""
        self.fit_has_ended = False
        self.refusal: str | None = None
        """Why no weights can be calibrated by this route, where that showed only after training."""
        self._first: tuple[str, Tensor] | None = None
        with kept_random_state():
            self._batch = next(iter(rows.trial_loader()))

    def check(self, head: Head[Any], *, trained: bool) -> None:
        """Raise or warn where the route fails, or is not the one that the module's steps take."""
        if not trained:
            try_scoring(self.module, self.route, head, self._batch, self.label_key)
        for message in [*self.rows.doubts, *check_steps(self.module, self.route, head, self._batch)]:
            if message not in self.doubts:
                self.doubts.append(message)
                doubt(message)

    def scores_as_before(self, weights: str) -> bool:
        """Score one batch again: equal weights can hide a changed attribute, such as a temperature."""
        if self._first is None or self._first[0] != weights:
            return self.fit_has_ended
        try:
            return torch.equal(self._score_first(), self._first[1])
        except RuntimeError:  # the model was cast
            return True

    def calibrate(self, head: Head[Any], weights: str) -> Head[Any]:
        module, route, rows = self.module, self.route, self.rows
        scored = score_rows(module, route, rows.batches(), self.label_key)
        labels, picks = rows.pick(scored.reader)
        check_one_score_each(scored.scores, len(labels))
        scores, places = head.shape_scores(scored.scores), torch.from_numpy(picks)
        picked = scores[places[0]] if len(places) == 1 else scores.gather(0, places.T).contiguous()
        evidence = Evidence(picked, torch.from_numpy(labels[picks[0]]), route.precision, rows.grouped, self.coin)
        self._first = (weights, self._score_first())
        if not self.fit_has_ended:
            self.trained.add(hash(weights))

        layout, raw = layout_of(self._batch, scored.reader.place), scored.scores.reshape(len(labels), -1)
        with as_in_validation(module):
            witness, again = (witness_of(module, route, layout) for _ in range(2))
        origin = Origin(
            weights=weights,
            device=module.device.type,
            score_fn=rows.options.name_score_fn(route.score_fn),
            hooks=tuple(sorted(scored.hooks)),
            layout=layout,
            witness=witness if np.allclose(witness, again or witness, 1e-4, 0) else (),  # none for a random model
            columns=raw.shape[1],
            spread=float(np.std(picked[picked.isfinite()].tolist() or [0])),
            unit_share=float(((raw >= 0) & (raw <= 1)).all(dim=1).float().mean()),
            rows=(rows.split.content, rows.split.name),
            **relation_to_output(module, route, head, self._batch, self.label_key),
        )
        return head.calibrate_on(evidence, origin)

    def _score_first(self) -> Tensor:
        def first_batch() -> Any:  # a generator, so that the loader starts only where the random state is guarded
            yield from islice(self.rows.batches(), 1)

        return score_rows(self.module, self.route, first_batch(), self.label_key).scores

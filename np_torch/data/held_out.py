"""Hold rows out of the user's train loader."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from np_torch.data.loaders import is_indexable
from np_torch.data.options import Options
from np_torch.data.reading import TwoReadings, labels_agree, read_labels, read_row_keys, read_twice, reorders_rows
from np_torch.data.row_identity import RowIdentity, exposed_labels, tensor_digests
from np_torch.data.rows import UnseenRows
from np_torch.data.split import Pool, StoredSplit, folds_of, inherit_split
from np_torch.data.subsets import USE_CALIBRATION_LOADER, reading_loader, splittable_rows, training_loader
from np_torch.errors import Finding, TooFewRowsError, UnsafeSetupError
from np_torch.heads.base import Head
from np_torch.heads.binary import NPHead
from np_torch.heads.storage import Evidence
from np_torch.internals import lightning_api
from np_torch.internals.lightning_api import flatten_loaders, replace_loaders
from np_torch.scoring.checks.rows import check_copies
from np_torch.scoring.digests import digest
from np_torch.scoring.labels import LabelReader
from np_torch.scoring.scoring_pass import ScoredRows, check_one_score_each
from np_torch.statistics.bounds import Subgroups
from np_torch.statistics.checks import UNKNOWN, to_numpy
from np_torch.statistics.split import Rows, group_codes


class HeldOutRows(UnseenRows):
    """Splits the first train loader it meets, and holds later ones to the same data and the same split."""

    def __init__(self, options: Options, trainer: Any, head: Head[Any], known: StoredSplit | None) -> None:
        """`known` is the split of the weights' earlier fit, which must be kept."""
        super().__init__(
            head,
            options.calibration_label_key(trainer),
            is_open=options.leaves_head_open(trainer),
            progress=lightning_api.shows_progress(trainer),
        )
        self.options, self.trainer, self._known = options, trainer, known
        self.splits = head.members if getattr(trainer.lightning_module, "trains_members_apart", False) else 1
        self.folds = folds_of(options, trainer.lightning_module, head)
        self.out_of_fold: Rows | None = None
        """Where members cross-fit, the one that left out each row of `loader`."""
        self._content: str | None = None

    def evidence(self, head: Head[Any], scored: ScoredRows, precision: str) -> Evidence:
        labels = self._checked_labels(scored.labels)
        check_one_score_each(scored.scores, len(labels))
        scores = head.shape_scores(scored.scores)
        if self.out_of_fold is not None:
            scores = scores.gather(1, torch.from_numpy(self.out_of_fold)[:, None])
        return replace(
            self._evidence_of(scores, labels, self._picks, precision),
            out_of_fold=self.out_of_fold is not None,
            holdout=self.split.holdout,
            band=self.split.band,
            dataset_size=self._dataset_size,
        )

    def findings(self) -> list[Finding]:
        if of_table := getattr(self.trainer.datamodule, "np_torch_warnings", ()):  # a table has compared all its rows
            return [*map(Finding, self.split.warnings), *map(Finding, of_table)]
        return super().findings()

    def describe(self) -> str:
        """Say in one line which rows are held out."""
        if self.out_of_fold is not None:
            return f"NPCallback cuts {len(self._labels):,} protected rows into {self.folds} folds: one for each member."
        labels = self._labels[self._picks[0]]
        if labels.ndim == 2:
            held = f"{len(labels):,} of the {len(self._rows):,} rows, for {labels.shape[1]} labels"
        else:
            counts, available = np.bincount(labels), np.bincount(self._row_labels)
            held = " and ".join(
                f"{counts[label]:,} of the {available[label]:,} rows of class {label}"
                for label in np.flatnonzero(counts)
            )
        if self.subgroups is not None:
            held += f", in {len(self.subgroups.values):,} subgroups"
        whole = f", with their groups ({int(self._excluded[0].sum()):,} rows in all)" if self.grouped else ""
        return f"NPCallback holds out {held}{whole}{' for each member' if self.splits > 1 else ''}."

    def recall_calibration(self, earlier: Sequence[str]) -> None:
        """Warn if the `Provenance.rows` of a calibration that the weights had before this fit show another split."""
        if earlier and earlier[0] == self.split.content and earlier[1] != self.split.name:
            self.split = self.split.with_warning(
                "The weights were trained on this data with other rows held out, so they may have seen those held "
                "out now. Continue with fit(ckpt_path=...), which keeps the split."
            )

    def for_training(self, loaders: Any) -> Any:
        """Return copies of the user's train loaders without the held-out rows. The first call draws the split."""
        given = flatten_loaders(loaders)
        drawn = [splittable_rows(loader) for loader in given]
        if any(loader.dataset is not given[0].dataset for loader in given) or (self.splits > 1 and len(given) > 1):
            raise UnsafeSetupError(
                f"NPCallback cannot tell which of the {len(given)} train loaders gives the rows met in use. "
                f"Join their data sets with ConcatDataset. Or: {USE_CALIBRATION_LOADER}"
            )
        self._inspect(given[0], drawn[0])
        filtered = [training_loader(loader, rows, self.trainer) for loader in given for rows in self._excluded]
        self._filtered = [loader.dataset for loader in filtered]
        return filtered if self.splits > 1 else replace_loaders(loaders, filtered)

    def check_in_use(self, loaders: Any) -> None:
        """Raise unless the Trainer's `loaders` came from `for_training`."""
        for loader in flatten_loaders(loaders):
            if not any(getattr(loader, "dataset", None) is dataset for dataset in self._filtered):
                raise UnsafeSetupError(
                    f"The Trainer's {type(loader).__name__} is not the loader that NPCallback filtered, so held-out "
                    f"rows would be trained on. {USE_CALIBRATION_LOADER}"
                )

    def training_readers(self) -> list[Any]:
        """Return unshuffled loaders over the training rows alone: one, or one for each member."""
        return [reading_loader(self._view, self._rows[~excluded[self._rows]]) for excluded in self._excluded]

    def example_loader(self) -> Any:
        return self.training_readers()[0]  # training rows, since their rough range is stored

    def _checked_labels(self, reader: LabelReader) -> Rows:
        """Return the labels of the rows in `loader`, after checking them against those that `reader` has read."""
        if not labels_agree(reader, self._labels, self.space):
            raise _labels_differ()
        by_label = self.split.by_label  # rows held out for another label are a biased sample of this one's
        return self._labels if by_label is None else np.where(by_label.numpy(), self._labels, UNKNOWN)

    def _inspect(self, loader: DataLoader[Any], drawn: Rows) -> None:
        dataset: Any = loader.dataset
        everything, self._dataset_size = np.arange(len(dataset)), len(dataset)
        self.guard.identity = RowIdentity()
        ids = self.guard.identity.of(dataset, everything)
        drawn = np.flatnonzero(np.bincount(drawn))
        # A row that oversampling repeats counts once, and all its copies are held out together.
        rows = np.sort(drawn[np.unique(ids[drawn], return_index=True)[1]])
        if not len(rows):
            self._check_enough(rows, "in the train loader")
        view = self._inference_view(loader)
        sample = read_twice(view, rows, self.label_key)
        if sample.is_random:
            raise UnsafeSetupError(
                "A row changes each time it is read, as with random augmentation, so held-out rows would be unlike "
                "those met in use. Pass NPCallback(eval_dataset=...): the same rows with inference transforms, "
                "as a DataLoader if the collate_fn is random too."
            )
        tensors = tensor_digests(view.dataset, rows)
        content, stored = (digest([len(dataset), rows, part, tensors]) for part in (sample.digest, sample.fingerprint))
        if self._content not in (None, content):
            raise _data_changed("The reloaded train loader has other rows, or another order, than the first")
        has_own_view = view is not loader
        # Where a batch's order says nothing of its rows, each row becomes a batch.
        self._alone = reorders_rows(view, rows, sample, self.space)
        if self._alone:
            view = reading_loader(view, everything, batch_size=1)
            sample = read_twice(view, rows, self.label_key, alone=True)
        self._view, self._rows = view, rows
        if self._content is None:
            self._row_labels = self._find_labels(sample)
        if has_own_view:
            self._check_same_rows(loader)
        if self._content is None:
            self._split(content, stored, ids)
        self._content = content
        self._read_in_fixed_order(reading_loader(view, self._scored))
        reserved = everything[self._excluded.any(axis=0)]
        self.guard.reserved = np.concatenate([ids[reserved], self.guard.identity.of(view.dataset, reserved)])

    def _inference_view(self, loader: DataLoader[Any]) -> DataLoader[Any]:
        """Return a loader whose data set has the training rows, in their places, as they are met in use."""
        given = self.options.resolve("eval_dataset", self.trainer)
        if given is None:
            return loader
        dataset: Any = given.dataset if isinstance(given, DataLoader) else given
        training: Any = loader.dataset
        if not hasattr(dataset, "__len__") or (dataset is not given and not is_indexable(given)):
            raise TypeError(f"eval_dataset must be a map-style data set or its DataLoader; got {type(given).__name__}.")
        if len(dataset) != len(training):
            raise UnsafeSetupError(
                f"eval_dataset must hold the {len(training)} training rows in their order; it has {len(dataset)}."
            )
        return reading_loader(loader, np.arange(len(dataset)), dataset=dataset) if dataset is given else given

    def _check_same_rows(self, training: DataLoader[Any]) -> None:
        """Compare labels. A training row may be several crops, which only one of the collate_fns can read."""
        verdicts = []
        for loader in (self._view, training):
            with suppress(TypeError, ValueError, RuntimeError, LookupError):
                sample = read_twice(loader, self._rows, self.label_key, dataset=training.dataset, alone=self._alone)
                if sample.labels.found_any:
                    expected = self._row_labels[sample.places]
                    verdicts.append(labels_agree(sample.labels, expected, self.space, crops=True))
            if any(verdicts):
                return
        if verdicts:
            raise UnsafeSetupError("eval_dataset must hold the training rows in their order, but its labels differ.")

    def _find_labels(self, sample: TwoReadings) -> Rows:
        if self.options.task == "anomaly":
            return np.zeros(len(self._rows), dtype=np.int64)
        space, given = self.space, self._per_row("labels")
        labels = exposed_labels(self._view.dataset, self._rows, space) if given is None else None
        if given is not None:
            labels = space.check(given[self._rows])
        is_right = labels is not None and labels_agree(sample.labels, labels[sample.places], space)
        if labels is not None and is_right and (labels.max() < 2 or self._has_each_value(labels)):
            return labels
        if given is not None:
            raise _labels_differ()
        sample.labels.choices(space)  # fail before a long pass
        reader = read_labels(reading_loader(self._view, self._rows), self.label_key, self.progress)
        labels = reader.labels(space)
        if len(labels) != len(self._rows):
            raise UnsafeSetupError(
                f"The train loader gave {len(labels)} labels for {len(self._rows)} rows, and NPCallback needs one "
                f"each. If it gives several crops of a row, pass eval_dataset. Or: {USE_CALIBRATION_LOADER}"
            )
        return labels

    def _has_each_value(self, labels: Rows) -> bool:
        """Read a row of each class: the sample may lack a rare one, which the data set turns into another."""
        firsts = np.sort(np.unique(labels, return_index=True)[1])
        reader = read_labels(reading_loader(self._view, self._rows[firsts]), self.label_key, progress=False)
        return labels_agree(reader, labels[firsts], self.space)

    def _per_row(self, option: str) -> NDArray[Any] | None:
        given = self.options.resolve(option, self.trainer)
        if given is None:
            return None
        values, dataset = to_numpy(given), self._view.dataset
        size = len(dataset)  # type: ignore[arg-type]
        if values.shape[:1] != (size,):
            raise ValueError(
                f"{option} needs one value for each of the {size} rows in the train loader's data set; "
                f"got shape {values.shape}."
            )
        return values

    def _split(self, content: str, stored: str, ids: Rows) -> None:
        groups = self._per_row("groups")
        codes = None if groups is None else group_codes(groups, len(ids))
        self.grouped = codes is not None
        given = self.options.resolve("subgroups", self.trainer)
        self._fit_head_to_labels(
            self._row_labels, has_band=bool(self.options.band_holdout), has_subgroups=given is not None
        )
        self._row_subgroups = subgroups = None if given is None else Subgroups.of(given, len(ids))[self._rows].present()
        parts = [] if subgroups is None else [subgroups.codes]
        if self.folds is not None and not isinstance(self.head, NPHead):
            raise UnsafeSetupError("Cross-fitting is for two classes with one threshold. Leave out folds.")
        cut = [] if self.folds is None else [self.folds, self.options.fold]
        fingerprint = digest([stored, self._row_labels, codes, self.head.protected, self.splits, *parts, *cut])
        if self._known is not None and not self._known.fits(fingerprint, content):
            raise _data_changed(
                "The rows, labels, groups, folds, subgroups or protected class differ from the earlier fit's"
            )
        draw = partial(self._draw, fingerprint, content, None if codes is None else codes[self._rows])
        self.split = inherit_split(self.trainer.lightning_module, self._known, fingerprint, content, draw)

        holdout, band = self.split.holdout.numpy(), self.split.band.numpy()
        if self.options.band_holdout and not len(band):
            raise UnsafeSetupError("The earlier fit trained on the rows that band_holdout needs. Train from the start.")
        held = np.hstack([holdout, np.tile(band, (len(holdout), 1))])
        self._scored = np.unique(held)
        places = np.searchsorted(self._rows, self._scored)
        self._labels, self.subgroups = self._row_labels[places], None if subgroups is None else subgroups[places]
        self._picks = np.searchsorted(self._scored, held)
        if self.folds is not None and self.splits > 1:
            self.out_of_fold = np.empty(len(self._scored), dtype=np.int64)
            self.out_of_fold[self._picks] = np.arange(self.splits)[:, None]
            self._picks = np.arange(len(self._scored))[None]
        elif self._labels.ndim == 1:
            # Members hold out equally many rows of each class, so in this order they share one list of labels.
            order = np.argsort(self._labels[self._picks], axis=1, kind="stable")
            self._picks = np.take_along_axis(self._picks, order, axis=1)
        keys = [ids] if codes is None else [ids, codes]
        self._excluded = np.array([np.any([np.isin(key, key[rows]) for key in keys], axis=0) for rows in held])

        self.data_digests, self.is_one_fold = (self.split.content, self.split.name), self.split.fold is not None
        self._check_held_out_rows()

    def _check_held_out_rows(self) -> None:
        """Look now, and not at the first checkpoint, for wrong labels, too few rows, and copies."""
        labels = self._checked_labels(
            read_labels(reading_loader(self._view, self._scored), self.label_key, self.progress)
        )
        picks = self._picks[0]
        if not self.is_one_fold:
            subgroups = None if self.subgroups is None else self.subgroups[picks]
            self._check_enough(labels[picks], "held out, and the earlier fit's split must be kept", subgroups)
        if not self.grouped:  # groups say which rows belong together, and so that the others are independent
            keys = list(read_row_keys(self._view, self._scored).values())
            remedy = "Oversample with a WeightedRandomSampler instead, or pass groups= with one value for each case."
            self._findings = check_copies(keys, "held-out rows", remedy)
            self.guard.keys = set() if self._findings else set(keys)
        trained = self._rows[(~self._excluded[:, self._rows]).any(axis=0)]
        self.guard.compare_content(self._view, trained, "train", skipped=self._scored)

    def _draw(self, fingerprint: str, content: str, groups: Rows | None) -> StoredSplit:
        pool = Pool(self._rows, self._row_labels, groups, self._row_subgroups, fingerprint, content)
        if self.folds is not None:
            return pool.cut_folds(self.head, self.options, self.folds)
        try:
            return pool.hold_out(self.head, self.options, self.splits)
        except TooFewRowsError as error:
            if not self.is_open or self.head.classes == 2 or self._row_labels.min() == 0:
                raise
            raise TooFewRowsError(f"{error} Labels must be 0 or 1, or number more classes from 0.") from error


def _labels_differ() -> Exception:
    return UnsafeSetupError(
        "The labels given to NPCallback, or exposed by the data set, differ from those in its batches. "
        "Pass labels=... with the batches' label for each row of the train loader's data set."
    )


def _data_changed(how: str) -> Exception:
    return UnsafeSetupError(
        f"The training data changed. {how}, so rows held out now may have been trained on. Restore the data "
        "(seed any random_split), or train a new model, or pass rows that it never saw as calibration_loader."
    )

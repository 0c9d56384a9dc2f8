"""Find the inputs and the labels in a batch, and the scores in a model's output."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from np_torch.errors import UnsafeSetupError
from np_torch.scoring.layout import SEQUENCES, map_tensors
from np_torch.statistics.checks import LabelSpace, to_numpy

LABEL_KEYS = ("labels", "label", "y", "target", "targets")
INPUT_KEYS = ("x", "input", "inputs", "features", "image")

LabelKey = int | str | Callable[[Any], Any] | None


class LabelReader:
    """Gathers, over a pass, every part of the batches that could be the labels, and only then chooses."""

    def __init__(self, key: LabelKey = None) -> None:
        self.key = key
        self._parts: dict[int | str, list[NDArray[Any]]] = {}

    @property
    def found_any(self) -> bool:
        return bool(self._parts)

    @property
    def found_a_column(self) -> bool:
        return any(_is_column(parts[0]) for parts in self._parts.values())

    @property
    def place(self) -> int | str | None:
        """The first place in a batch that may hold its labels."""
        return next(iter(self._parts), None)

    def add(self, batch: Any) -> None:
        for key, column in self._candidates(batch).items():
            try:
                # A copy, so that a worker's shared memory is released with its batch.
                self._parts.setdefault(key, []).append(to_numpy(column).copy())
            except (ValueError, RuntimeError) as error:
                raise ValueError(
                    f"Part {key!r} of a batch is no column of labels; it is a {type(column).__name__} of unlike parts. "
                    "Pass label_key=function, which takes a batch and gives its labels."
                ) from error

    def extend(self, other: "LabelReader") -> None:
        for key, parts in other._parts.items():
            self._parts.setdefault(key, []).extend(parts)

    def detached(self) -> "LabelReader":
        """Return a copy that can be sent to another process, as a function for `key` may not."""
        reader = LabelReader()
        reader.extend(self)
        return reader

    def choices(self, space: LabelSpace, *, flat: bool = False) -> dict[int | str, NDArray[np.int64]]:
        """Return the parts that hold valid labels, or raise if there is none."""
        valid, errors = {}, []
        for key, parts in self._parts.items():
            try:
                valid[key] = space.check(np.concatenate(parts, axis=None if flat and not space.several else 0))
            except (TypeError, ValueError) as error:
                errors.append(error)
        if valid:
            return valid
        if errors:
            raise errors[0]
        raise ValueError(
            f"The batches have no labels: expected (inputs, labels), or a dict with one of {LABEL_KEYS}. "
            "Name their place with label_key."
        )

    def labels(self, space: LabelSpace) -> NDArray[np.int64]:
        valid, first_part = self.choices(space), next(iter(self._parts))
        if first_part not in valid:
            raise ValueError(
                f"Part {first_part!r} of a batch holds no valid labels, and part {next(iter(valid))!r} may be some "
                "other attribute. Labels must be whole class numbers from 0; name their place with label_key."
            )
        # A constant column, such as unit weights, is not the labels when another one varies.
        valid = {key: column for key, column in valid.items() if (column != column[:1]).any()} or valid
        # Nor is a column of more classes, such as row numbers, that follows one of two.
        if space.classes is None and next(iter(valid.values())).max(initial=0) < 2:
            valid = {key: column for key, column in valid.items() if column.max(initial=0) < 2}
        first, *others = valid.values()
        if not all(np.array_equal(first, other) for other in others):
            raise ValueError(f"The parts {list(valid)} of a batch could each be the labels. Choose with label_key.")
        return first

    def _candidates(self, batch: Any) -> dict[Any, Any]:
        if callable(self.key):
            labels = self.key(batch)
            parts = (
                batch.items()
                if isinstance(batch, Mapping)
                else enumerate(batch if isinstance(batch, tuple | list) else ())
            )
            return {next((place for place, part in parts if part is labels), "label_key"): labels}
        if self.key is not None:
            try:
                return {self.key: part_of(batch, self.key)}
            except (LookupError, TypeError, AttributeError) as error:
                raise ValueError(f"label_key={self.key!r} is not in a batch of {type(batch).__name__}.") from error
        if isinstance(batch, Mapping):
            return {key: batch[key] for key in LABEL_KEYS if key in batch}
        if named := [field for field in getattr(batch, "_fields", ()) if field.lower() in LABEL_KEYS]:
            return {field: getattr(batch, field) for field in named}
        if isinstance(batch, tuple | list):
            if len(batch) == 2 and not isinstance(batch[1], Mapping):
                return {1: batch[1]}
            columns = {place: part for place, part in enumerate(batch) if place and _is_column(part)}
            return columns or ({len(batch) - 1: batch[-1]} if _is_label_matrix(batch) else {})
        return {key: getattr(batch, key) for key in LABEL_KEYS if getattr(batch, key, None) is not None}


def part_of(batch: Any, key: int | str) -> Any:
    by_attribute = isinstance(key, str) and (isinstance(batch, tuple | list) or not hasattr(batch, "__getitem__"))
    return getattr(batch, str(key)) if by_attribute else batch[key]


def default_scores(model: nn.Module, batch: Any, unlabelled: bool = False, label_place: Any = None) -> Any:
    """Call the model on what comes before the labels in a tuple, or on the entries of a dict that it names."""
    if isinstance(batch, Mapping):
        return _call_with_entries(model, {key: value for key, value in batch.items() if key not in LABEL_KEYS})
    if not isinstance(batch, SEQUENCES):
        return model(batch)
    end = _inputs_in(batch, model, unlabelled)
    if isinstance(label_place, int) and 0 < label_place < end and getattr(batch[label_place], "ndim", 0) == 2:
        end = label_place  # several labels look like an input
    if end == 1 and isinstance(batch[0], Mapping):
        return _call_with_entries(model, batch[0], whole_by_default=True)
    if len(batch) > end + 1:
        _check_nothing_is_missed(_parameters(model)[end:], "parts besides the inputs and the labels")
    return model(*batch[:end])


def taken_by_forward(model: nn.Module, places: list[Any]) -> list[str]:
    """Return the parameters of `forward` that a batch's parts at these places or keys would fill."""
    return [each.name for place, each in enumerate(_parameters(model)) if place in places or each.name in places]


def _inputs_in(batch: Any, model: nn.Module, unlabelled: bool) -> int:
    """Return how many parts come before the labels."""
    for place, part in enumerate(batch):
        if place and _is_column(part):
            return place
    # The last part may then be a mask, and leaving it out would go unnoticed.
    lacks_labels = unlabelled and isinstance(batch[-1], Tensor)
    return len(batch) if lacks_labels and len(batch) <= len(_parameters(model)) else max(len(batch) - 1, 1)


def output_scores(output: Any) -> Any:
    """Unwrap an output that has `logits`, as Hugging Face models give."""
    scores = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
    if not isinstance(scores, (Tensor, np.ndarray, list)):  # older compilers cannot trace a union
        raise TypeError(
            f"Scores must be a tensor, or an output with logits; got {type(output).__name__}. "
            "Pass score_fn(model, batch) to pick them."
        )
    return scores


def _call_with_entries(model: nn.Module, entries: Mapping[str, Any], whole_by_default: bool = False) -> Any:
    parameters = _parameters(model)
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    required = [each.name for each in named if each.default is each.empty]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    accepted = entries if takes_any else {each.name: entries[each.name] for each in named if each.name in entries}
    keys = list(entries) if len(entries) == 1 else [key for key in INPUT_KEYS if key in entries]
    by_name = bool(accepted) and all(name in entries for name in required)
    if not by_name and (whole_by_default or required == ["batch"] or len(keys) != 1):
        return model(entries)
    used = accepted if by_name else keys
    if unused := [key for key, value in entries.items() if key not in used and isinstance(value, Tensor)]:
        _check_nothing_is_missed([each for each in named if each.name not in used], f"the unused entries {unused}")
    return model(**accepted) if by_name else model(entries[keys[0]])


def _parameters(model: nn.Module) -> list[inspect.Parameter]:
    forward = getattr(model, "_orig_mod", model).forward  # torch.compile hides the signature
    try:
        return list(inspect.signature(forward).parameters.values())
    except ValueError:  # TorchScript
        return []


def _check_nothing_is_missed(unfilled: list[inspect.Parameter], spare: str) -> None:
    """Refuse to leave out what may be a mask or lengths: the scores would differ from those in use."""
    optional = [each.name for each in unfilled if each.default is None and each.name not in LABEL_KEYS]
    if optional:
        raise UnsafeSetupError(
            f"forward also takes {optional}, and the batch has {spare}. "
            "Pass score_fn(model, batch) to call the model as it is called in use."
        )


def _is_label_matrix(batch: Any) -> bool:
    return len(batch) > 2 and isinstance(batch[-1], Tensor) and batch[-1].ndim == 2


def all_normal(batch: Any) -> NDArray[np.int64]:
    """The `label_key` of batches without labels: every row is class 0."""
    tensors: list[Tensor] = []
    map_tensors(batch, tensors.append)
    first = batch[0] if isinstance(batch, SEQUENCES) and batch and not isinstance(batch[0], str) else batch
    return np.zeros(len(next((tensor for tensor in tensors if tensor.ndim), first)), dtype=np.int64)


def _is_column(part: Any) -> bool:
    return isinstance(part, (Tensor, np.ndarray)) and part.ndim > 0 and tuple(part.shape[1:]) in ((), (1,))

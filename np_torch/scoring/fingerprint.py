"""Fingerprint a model's weights, and notice when they change.

A fingerprint has one word for each tensor: a digest of its shape, and of its values as they are and after a cast to
either 16-bit type. It says nothing of keys, order or device.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.heads.base import STATE_KEY, Head
from np_torch.heads.provenance import Provenance
from np_torch.scoring.checksums import add_shards, checksums, local_part, plain_tensors
from np_torch.scoring.model_state import is_torchs_own

CASTS = (torch.float32, torch.bfloat16, torch.float16)

GLIMPSE, WHOLE = 64, 1024  # so many values of a tensor are watched, and all of one up to the second size
BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32}


@dataclass(frozen=True)
class Difference:
    """How a model's tensors differ from those that a name lists. It is false where they do not."""

    new: tuple[str, ...] = ()
    """The keys of tensors that the name lacks."""
    lost: int = 0
    """How many of the name's tensors the model lacks."""
    overwritten: bool = False
    """Whether each new tensor has the shape of a lost one."""
    rounded: bool = False
    """Whether a tensor fits the name only as a cast to 16 bits."""

    def __bool__(self) -> bool:
        return bool(self.new or self.lost)


def fingerprint_model(model: nn.Module) -> str:
    """Return the name of a model's weights. For a sharded model, all processes must call it."""
    return fingerprint_state(weights_of(model))


def fingerprint_state(state: Mapping[str, Any]) -> str:
    sums = add_shards(checksums([tensor for _, tensor in named_tensors(state)], CASTS))
    return " ".join(sorted(each.word for each in sums))


def compare_fingerprints(name: str, other: str) -> Difference:
    """Say how the weights that `other` names differ from those of `name`."""
    return compare_words(name, [("", word[:12]) for word in other.split()])


def is_sharded(model: nn.Module) -> bool:
    parts = model.modules()
    return any(hasattr(part, "reshard") for part in parts) or any(local_part(x) is not x for x in model.parameters())


def head_keys(model: nn.Module) -> list[str]:
    """Return the `state_dict` keys of the heads within `model`."""
    inside = model.named_modules(remove_duplicate=False)
    return [f"{name}.{STATE_KEY}" for name, part in inside if isinstance(part, Head)]


def plain_key(key: str) -> str:
    """Return a `state_dict` key as it would be without `torch.compile`."""
    return key.replace("_orig_mod.", "")


def weights_of(model: nn.Module) -> dict[str, Any]:
    """Return what a checkpoint holds of `model` and its scores depend on."""
    skipped = tuple(
        f"{name}." if name else "" for name, part in model.named_modules(remove_duplicate=False) if _is_no_weight(part)
    )
    state = {key: value for key, value in model.state_dict().items() if not key.startswith(skipped)}
    for key in [key for key in state if key.endswith("_mask") and f"{key[:-5]}_orig" in state]:
        state[key[:-5]] = state.pop(f"{key[:-5]}_orig") * state.pop(key)  # as a pruned weight is saved
    return state


def named_tensors(state: Mapping[str, Any]) -> list[tuple[str, Tensor]]:
    return [(key, tensor) for key, value in state.items() for tensor in plain_tensors(value) if not is_lazy(tensor)]


def _is_no_weight(part: nn.Module) -> bool:
    # Using a model updates its metrics, and rewrites an Embedding that has a max_norm.
    rewritten = isinstance(part, nn.Embedding | nn.EmbeddingBag) and part.max_norm is not None
    return rewritten or isinstance(part, Head) or hasattr(type(part), "metric_state")


def compare_words(name: str, words: Sequence[tuple[str, str]]) -> Difference:
    """Compare a name with `(key, word)` pairs, whose words stand for the values as they are."""
    unmatched, lost, rounded = Counter(word for _, word in words), Counter[str](), False
    for word in name.split():
        forms = (word[:4] + word[start : start + 8] for start in (4, 12, 20))
        if found := next((form for form in forms if unmatched[form]), None):
            unmatched[found] -= 1
            rounded |= found != word[:12]
        else:
            lost[word[:4]] += 1
    new_shapes = Counter(word[:4] for word in unmatched.elements())
    new = tuple(key for key, word in words if unmatched[word])
    return Difference(new, lost.total(), bool(new) and new_shapes <= lost, rounded)


class WeightTracker:
    """Reads a model's weights in full once, and again only when they show signs of change."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.layers: list[nn.Module] = []
        self.changes = 0
        """How often the weights, or a setting such as a temperature, were seen to differ."""
        self._wholes: dict[Any, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightTracker, (self.model,)

    def refresh(self, *, wait: bool = False, afresh: bool = False) -> "WeightTracker":
        """Bring it up to date. The signs are on the host, unless it may `wait` for values on other devices.

        For a sharded model, all processes must take the first look, and those that read `afresh`.
        """
        if afresh or not self.layers or self._stamp() != self._known_stamp or not self._has_same_values(wait):
            self._read(afresh)
        elif self._settings() != self._known_settings:
            self._note_settings()
        return self

    def compare(self, name: str) -> Difference:
        """Say how the weights differed from `name` at the last look."""
        if name not in self._verdicts:
            self._verdicts[name] = Difference() if self._words is None else compare_words(name, self._words)
        return self._verdicts[name]

    def compare_with(self, provenance: Provenance) -> Difference:
        """Say how the weights differed from those of a calibration. Weights that `verify` passed do not differ."""
        differences = [self.compare(each) for each in (provenance.weights, *provenance.verified_weights)]
        return next((difference for difference in differences if not difference), differences[0])

    def _read(self, afresh: bool) -> None:
        parts = list(self.model.modules())
        # First, since a sharded model swaps its gathered weights for shards when asked for its state.
        is_meta = any(each.is_meta for each in chain(self.model.parameters(), self.model.buffers()))
        self._words = None if is_meta else self._read_words(afresh)
        slots = [own.values() for part in parts for own in (part._parameters, part._buffers) if own]
        tensors = [local_part(each) for each in plain_tensors(list(chain.from_iterable(slots))) if not is_lazy(each)]
        tensors = [each for each in tensors if each.layout == torch.strided and not each.is_quantized]
        self.layers, self._slots = parts, slots + [part._modules.values() for part in parts if part._modules]
        self._members = list(chain.from_iterable(self._slots))  # kept alive, so that no id comes to mean another
        self._tensors, self._counted = tensors, [each for each in tensors if not each.is_inference()]
        self._known_stamp = self._stamp()
        # Fused optimizers and `.data` evade torch's count of writes, so some values are watched too.
        alike = defaultdict(list)
        for view in (_glimpse(each) for each in tensors if not each.is_meta and each.untyped_storage().size()):
            alike[view.device, view.dtype, view.is_contiguous()].append(view)
        self._glimpses = [(views, torch.cat(views)) for views in alike.values()]
        self._attributes = [vars(part) for part in parts if not is_torchs_own(part)]
        self._note_settings()

    def _read_words(self, afresh: bool) -> list[tuple[str, str]]:
        named = named_tensors(weights_of(self.model))
        own = checksums([tensor for _, tensor in named], CASTS[:1])
        # Only the first look asks the other processes: a shard that has changed since then is change enough.
        if afresh or self._wholes is None:
            pairs = zip(enumerate(own), add_shards(own), strict=True)
            self._wholes = {key: whole for key, whole in pairs if key[1].shard is not None}
        return [(named[place][0], self._wholes.get((place, each), each).word) for place, each in enumerate(own)]

    def _note_settings(self) -> None:
        """Floats and flags may steer a forward. Whole numbers are too often counters."""
        self._places = [
            (own, name)
            for own in self._attributes
            for name, value in own.items()
            if type(value) in (float, bool) and name != "training"
        ]
        self._known_settings = self._settings()
        self._verdicts: dict[str, Difference] = {}
        self.changes += 1

    def _settings(self) -> list[Any]:
        return [*map(len, self._attributes), *[own.get(name) for own, name in self._places]]

    def _stamp(self) -> list[int]:
        members, versions = chain.from_iterable(self._slots), map(attrgetter("_version"), self._counted)
        return [*map(id, members), *versions, *map(Tensor.data_ptr, self._tensors)]

    def _has_same_values(self, wait: bool) -> bool:
        return all(torch.equal(torch.cat(views), known) for views, known in self._glimpses if wait or known.is_cpu)


def compare_weights(name: str, model: nn.Module) -> Difference:
    """Read the weights of `model`, and compare them with a name. For a sharded model, all processes must call it."""
    return WeightTracker(model).refresh().compare(name)


def _glimpse(tensor: Tensor) -> Tensor:
    """Return a view of some values, as integers so that NaN equals itself."""
    flat = tensor.detach()
    if not flat.is_contiguous():
        flat = flat.permute(sorted(range(flat.ndim), key=flat.stride, reverse=True))
    flat = flat.flatten().view(BITS.get(flat.element_size(), torch.int64))
    return flat if len(flat) <= WHOLE else flat[:: len(flat) // GLIMPSE + 1]

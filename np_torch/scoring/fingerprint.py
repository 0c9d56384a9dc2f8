"""Fingerprint a model's weights, and notice when they change.

A fingerprint has one digest for each tensor. That is 4 hexadecimal digits for its shape, then 8 each for its values as
they are, in bfloat16 and in float16. It says nothing of keys, order or device.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.heads.base import STATE_KEY, Head
from np_torch.heads.provenance import Provenance
from np_torch.internals import torch_api
from np_torch.internals.torch_api import local_part, own_buffers, own_children, own_parameters, write_count
from np_torch.scoring.checksums import add_shards, checksums, plain_tensors
from np_torch.scoring.model_state import is_torchs_own

CASTS = (torch.float32, torch.bfloat16, torch.float16)

# The tracker keeps all values of a small tensor, and a sample of a larger one.
SMALL_TENSOR, SAMPLE_SIZE = 1024, 64
SETTINGS = (float, bool)  # the types of a layer's attributes that the tracker follows
BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32}


@dataclass(frozen=True)
class Difference:
    """How a model's tensors differ from those in a fingerprint. It is false where they do not."""

    new: tuple[str, ...] = ()
    """The keys of tensors that the fingerprint lacks."""
    lost: int = 0
    """How many of the fingerprint's tensors the model lacks."""
    overwritten: bool = False
    """Whether each new tensor has the shape of a lost one."""
    rounded: bool = False
    """Whether a tensor fits the fingerprint only as a cast to 16 bits."""

    def __bool__(self) -> bool:
        return bool(self.new or self.lost)


def fingerprint_model(model: nn.Module) -> str:
    """Return the fingerprint of a model's weights. For a sharded model, all processes must call it."""
    return fingerprint_state(_weights_of(model))


def fingerprint_state(state: Mapping[str, Any]) -> str:
    """Return the fingerprint of the tensors in a `state_dict`."""
    sums = add_shards(checksums([tensor for _, tensor in _named_tensors(state)], CASTS))
    return " ".join(sorted(each.digest for each in sums))


def compare_fingerprints(fingerprint: str, other: str) -> Difference:
    """Return how the weights behind `other` differ from those behind `fingerprint`."""
    return _compare_digests(fingerprint, [("", digest[:12]) for digest in other.split()])


def is_sharded(model: nn.Module) -> bool:
    """Return whether the model's weights are spread over several processes."""
    uses_fsdp = any(hasattr(layer, "reshard") for layer in model.modules())
    return uses_fsdp or any(local_part(weight) is not weight for weight in model.parameters())


def head_keys(model: nn.Module) -> list[str]:
    """Return the `state_dict` keys of the heads within `model`."""
    inside = model.named_modules(remove_duplicate=False)
    return [f"{name}.{STATE_KEY}" for name, layer in inside if isinstance(layer, Head)]


def plain_key(key: str) -> str:
    """Return a `state_dict` key as it would be without `torch.compile`."""
    return key.replace(torch_api.COMPILED_PREFIX, "")


def _weights_of(model: nn.Module) -> dict[str, Any]:
    """Return the entries of a model's `state_dict` that its scores depend on."""
    layers = model.named_modules(remove_duplicate=False)
    skipped = tuple(f"{name}." if name else "" for name, layer in layers if _is_no_weight(layer))
    state = {key: value for key, value in model.state_dict().items() if not key.startswith(skipped)}
    torch_api.apply_pruning_masks(state)
    return state


def _named_tensors(state: Mapping[str, Any]) -> list[tuple[str, Tensor]]:
    return [(key, tensor) for key, value in state.items() for tensor in plain_tensors(value) if not is_lazy(tensor)]


def rewrites_itself(layer: nn.Module) -> bool:
    """Return whether scoring changes the layer's weights, so that a fingerprint must leave them out."""
    return isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None


def _is_no_weight(layer: nn.Module) -> bool:
    return rewrites_itself(layer) or isinstance(layer, Head) or hasattr(type(layer), "metric_state")


def _compare_digests(fingerprint: str, digests: Sequence[tuple[str, str]]) -> Difference:
    """Compare a fingerprint with `(key, digest)` pairs, whose digests are of the uncast values only."""
    unmatched, lost, rounded = Counter(digest for _, digest in digests), Counter[str](), False
    for digest in fingerprint.split():
        forms = (digest[:4] + digest[start : start + 8] for start in (4, 12, 20))
        if found := next((form for form in forms if unmatched[form]), None):
            unmatched[found] -= 1
            rounded |= found != digest[:12]
        else:
            lost[digest[:4]] += 1
    new_shapes = Counter(digest[:4] for digest in unmatched.elements())
    new = tuple(key for key, digest in digests if unmatched[digest])
    return Difference(new, lost.total(), bool(new) and new_shapes <= lost, rounded)


class WeightTracker:
    """Reads a model's weights in full once, and again only when they show signs of change."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.layers: list[nn.Module] = []
        self.changes = 0
        """How often the weights, or a setting such as a temperature, were seen to differ."""
        self._wholes: dict[Any, Any] | None = None  # by a shard's place and checksum, that of the whole tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightTracker, (self.model,)

    def refresh(self, *, wait: bool = False, afresh: bool = False) -> "WeightTracker":
        """Read the weights again if they show signs of change, and return the tracker.

        Values on an accelerator are sampled only if it may `wait` for them. With `afresh` it reads in any case.
        For a sharded model, all processes must make the first call, and each one with `afresh`.
        """
        if afresh or not self.layers or self._versions() != self._known_versions or not self._has_same_values(wait):
            self._read(afresh)
        elif self._settings() != self._known_settings:
            self._note_settings()
        return self

    def compare(self, fingerprint: str) -> Difference:
        """Return how the weights differed from `fingerprint` at the last `refresh`."""
        if fingerprint not in self._differences:
            difference = Difference() if self._digests is None else _compare_digests(fingerprint, self._digests)
            self._differences[fingerprint] = difference
        return self._differences[fingerprint]

    def compare_with(self, provenance: Provenance) -> Difference:
        """Return how the weights differed from a calibration's. Those that `verify` passed do not differ."""
        differences = [self.compare(each) for each in (provenance.weights, *provenance.verified_weights)]
        return next((difference for difference in differences if not difference), differences[0])

    def _read(self, afresh: bool) -> None:
        layers = list(self.model.modules())
        # First, since a sharded model swaps its gathered weights for shards when asked for its state.
        is_meta = any(each.is_meta for each in chain(self.model.parameters(), self.model.buffers()))
        self._digests = None if is_meta else self._read_digests(afresh)
        slots = [own.values() for layer in layers for own in (own_parameters(layer), own_buffers(layer)) if own]
        tensors = [local_part(each) for each in plain_tensors(list(chain.from_iterable(slots))) if not is_lazy(each)]
        tensors = [each for each in tensors if each.layout == torch.strided and not each.is_quantized]
        self.layers = layers
        self._slots = slots + [children.values() for children in map(own_children, layers) if children]
        self._members = list(chain.from_iterable(self._slots))  # kept alive, so that no id comes to mean another
        self._tensors, self._counted = tensors, [each for each in tensors if not each.is_inference()]
        self._known_versions = self._versions()
        # Fused optimizers and `.data` evade torch's count of writes, so some values are compared too.
        alike = defaultdict(list)
        for view in (_sample_values(each) for each in tensors if not each.is_meta and each.untyped_storage().size()):
            alike[view.device, view.dtype, view.is_contiguous()].append(view)
        self._samples = [(views, torch.cat(views)) for views in alike.values()]
        self._attributes = [vars(layer) for layer in layers if not is_torchs_own(layer)]
        self._note_settings()

    def _read_digests(self, afresh: bool) -> list[tuple[str, str]]:
        named = _named_tensors(_weights_of(self.model))
        own = checksums([tensor for _, tensor in named], CASTS[:1])
        # Only the first read asks the other processes: a shard that has changed since then is change enough.
        if afresh or self._wholes is None:
            wholes = add_shards(own)
            self._wholes = {(place, each): wholes[place] for place, each in enumerate(own) if each.shard is not None}
        sums = [self._wholes.get((place, each), each) for place, each in enumerate(own)]
        return [(key, each.digest) for (key, _), each in zip(named, sums, strict=True)]

    def _note_settings(self) -> None:
        """Record the layers' floats and flags, which may steer a forward. Integers are too often counters."""
        self._places = [
            (own, name)
            for own in self._attributes
            for name, value in own.items()
            if type(value) in SETTINGS and name != "training"
        ]
        self._known_settings = self._settings()
        self._differences: dict[str, Difference] = {}
        self.changes += 1

    def _settings(self) -> list[Any]:
        values = (own.get(name) for own, name in self._places)
        return [*map(len, self._attributes), *[value if type(value) in SETTINGS else None for value in values]]

    def _versions(self) -> list[int]:
        """Return numbers that change when a layer or tensor is replaced, moved or written to."""
        members, versions = chain.from_iterable(self._slots), map(write_count, self._counted)
        return [*map(id, members), *versions, *map(Tensor.data_ptr, self._tensors)]

    def _has_same_values(self, wait: bool) -> bool:
        return all(torch.equal(torch.cat(views), known) for views, known in self._samples if wait or known.is_cpu)


def compare_weights(fingerprint: str, model: nn.Module) -> Difference:
    """Return how a model's weights differ from `fingerprint`. For a sharded model, all processes must call it."""
    return WeightTracker(model).refresh().compare(fingerprint)


def _sample_values(tensor: Tensor) -> Tensor:
    """Return a view of some values, as integers so that NaN equals itself."""
    flat = tensor.detach()
    if not flat.is_contiguous():
        flat = flat.permute(sorted(range(flat.ndim), key=flat.stride, reverse=True))
    flat = flat.flatten().view(BITS.get(flat.element_size(), torch.int64))
    return flat if len(flat) <= SMALL_TENSOR else flat[:: len(flat) // SAMPLE_SIZE + 1]

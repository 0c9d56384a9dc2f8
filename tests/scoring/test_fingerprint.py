"""A name fits its weights through moves, casts and renaming, and no others."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torchmetrics import MeanMetric

from np_torch.scoring import checksums
from np_torch.scoring.fingerprint import WeightTracker, compare_weights, fingerprint_model


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.Flatten(), nn.Linear(8, 300), nn.Linear(300, 2))


NAME = fingerprint_model(network())


@pytest.mark.parametrize(
    "same",
    [
        copy.deepcopy,
        nn.Module.half,
        nn.Module.bfloat16,
        nn.Module.double,
        lambda model: model.bfloat16().float(),
        lambda model: nn.Sequential(model[:2], model[2:].half()),
        lambda model: model.to(memory_format=torch.channels_last),
        lambda model: torch.compile(model, backend="eager"),
        lambda model: nn.ModuleDict({str(9 - place): layer for place, layer in reversed(list(enumerate(model)))}),
    ],
)
def test_no_change(same):
    assert not compare_weights(NAME, same(network()))


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model[3].weight.data[123, 4].add_(1e-6),
        lambda model: model[4].weight.data.copy_(model[4].weight.flip(0)),
        lambda model: model[4].weight.data.copy_(model[4].weight.flip(1)),
        lambda model: model[4].weight.data.neg_(),
        lambda model: model[1].bias.data.fill_(2),  # it equals running_mean before
        lambda model: model(torch.ones(2, 3, 3, 3)),
        lambda model: prune.l1_unstructured(model[3], "weight", 1),
    ],
)
def test_a_change(change):
    change(model := network())
    assert compare_weights(NAME, model).overwritten


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.load_state_dict({key: 2 * value for key, value in model.state_dict().items()}),
        lambda model: model[3].weight.data.mul_(2),
        lambda model: setattr(model[3].weight, "data", torch.zeros(300, 8)),
        lambda model: model.__setitem__(4, nn.Linear(300, 2)),
    ],
)
def test_a_change_after_a_first_look(change):
    model = network()
    assert not compare_weights(NAME, model)
    change(model)
    assert compare_weights(NAME, model).overwritten


def test_unchanged_weights_are_read_once(monkeypatch):
    watch = WeightTracker(network()).refresh()
    monkeypatch.delattr("np_torch.scoring.fingerprint.checksums")
    assert not watch.refresh().compare(NAME)


def test_a_part_and_another_design_are_told_from_a_change():
    part, other = compare_weights(NAME, network()[3:]), compare_weights(NAME, nn.Linear(5, 5))
    assert (bool(part.lost), part.new, part.overwritten) == (True, (), False)
    assert (other.new, other.overwritten) == (("weight", "bias"), False)


def test_what_use_rewrites_is_no_weight():
    model = nn.ModuleList([nn.Embedding(9, 4, max_norm=0.1), MeanMetric(), nn.Linear(2, 2)])
    model[1].persistent(True)
    name = fingerprint_model(model)
    model[0](torch.arange(9)), model[1](3.0)
    assert not compare_weights(name, model)


def test_names_are_part_of_the_stored_format(monkeypatch):
    model = nn.Linear(3, 2)
    model.load_state_dict({"weight": torch.arange(6.0).reshape(2, 3) / 7, "bias": torch.tensor([torch.nan, -1])})
    assert fingerprint_model(model) == "617b69f1e1b169f1e1b169f1e1b1 ac6e843d0409cbc14ed840c492b8"
    monkeypatch.setattr(checksums, "CHUNK", 1)
    assert fingerprint_model(network()) == NAME

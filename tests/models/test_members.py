import copy
import pickle

import pytest
import torch
from torch import nn

from np_torch import TabularNetwork, UnsafeSetupError
from np_torch.models.members import Members, fresh_networks


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.out = nn.LSTM(1, 3, batch_first=True), nn.Linear(3, 1)

    def forward(self, x):
        return self.out(self.lstm(x[..., None])[0][:, -1])


class Projected(nn.Module):
    """Keeps a tensor that is neither a parameter nor a buffer."""

    def __init__(self, shape):
        super().__init__()
        self.scale, self.out = torch.randn(shape), nn.Linear(4, 1)

    def forward(self, x):
        return self.out(x * self.scale)


class Tracking(nn.Linear):
    """Replaces its buffer rather than writing into it."""

    def __init__(self):
        super().__init__(4, 1)
        self.register_buffer("mean", torch.zeros(4))

    def forward(self, x):
        self.mean = 0.5 * (self.mean + x.mean(dim=0))
        return super().forward(x - self.mean)


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(4))

    def forward(self, x):
        return x @ self.weight


def normed(momentum):
    return nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5, momentum=momentum), nn.Linear(5, 2))


def hooked():
    network, shift = nn.Linear(4, 1), torch.randn(()).item()
    network.register_forward_hook(lambda module, inputs, output: output + shift)
    return network


def table_network():
    x = torch.randn(50, 4)
    x[:, 3] = torch.arange(50) % 3
    network = TabularNetwork(in_features=4, categorical=[3], dropout=0, column_dropout=0, noise=0)
    return network.fit_inputs(x)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("factory", "sizes", "batched"),
    [
        (table_network, (8, 8, 8), True),
        (Bare, (8, 8, 8), True),
        (Tracking, (8, 8, 8), True),
        (lambda: normed(0.1), (8, 8, 8), True),
        (lambda: normed(0.1), (8, 7, 8), False),
        (lambda: normed(None), (8, 8, 8), False),
        (Recurrent, (8, 8, 8), False),
        (lambda: Projected(4), (8, 8, 8), False),
        (lambda: Projected(()), (8, 8, 8), False),
        (hooked, (8, 8, 8), False),
        (lambda: nn.Sequential(nn.Linear(4, 1), nn.LeakyReLU(torch.rand(()).item())), (8, 8, 8), False),
    ],
)
def test_members_give_the_outputs_gradients_and_buffers_of_lone_networks(factory, sizes, batched):
    members = Members(fresh_networks(factory, 3), average=False)
    alone = copy.deepcopy(members.networks)
    inputs = [torch.randn(size, 4) for size in sizes]

    outputs = members.each(inputs)
    sum(output.square().sum() for output in outputs).backward()

    assert isinstance(outputs, torch.Tensor) == batched
    for member, reference, x, output in zip(members.networks, alone, inputs, outputs, strict=True):
        expected = reference(x)
        expected.square().sum().backward()
        torch.testing.assert_close(output, expected)
        torch.testing.assert_close(member.state_dict(), reference.state_dict())
        torch.testing.assert_close([p.grad for p in member.parameters()], [p.grad for p in reference.parameters()])


def test_a_member_changed_after_construction_is_not_run_as_the_first():
    members = Members(fresh_networks(normed(0.1), 2), average=False)
    members.networks[1].eval()
    members.review()
    x = torch.randn(8, 4)
    torch.testing.assert_close(members.each([x, x])[1], members.networks[1](x))


def test_members_of_different_designs_run_in_the_loop():
    networks, x = [nn.Linear(4, 1, bias=False), nn.Linear(4, 1)], torch.randn(8, 4)
    torch.testing.assert_close(Members(networks, average=False).each([x, x]), [network(x) for network in networks])


def test_a_copied_and_cast_ensemble_trains_its_own_tensors():
    original = Members(fresh_networks(normed(0.1), 2), average=False)
    members = copy.deepcopy(original).double()
    members.each([torch.randn(8, 4).double()] * 2).sum().backward()
    assert [network[1].num_batches_tracked for network in (*members.networks, *original.networks)] == [1, 1, 0, 0]
    assert all(parameter.grad is None for parameter in original.parameters())


def test_lazy_networks_are_initialised_apart():
    members = Members(fresh_networks(nn.LazyLinear(1), 2), average=False)
    x = torch.randn(8, 4)
    first, second = members.each([x, x])
    assert not torch.equal(first, second)


def test_batched_members_draw_their_own_dropout():
    members = Members(fresh_networks(nn.Dropout(0.5), 2), average=False)
    outputs = members.each([torch.ones(100)] * 2)
    assert isinstance(outputs, torch.Tensor)
    assert not torch.equal(*outputs)


def test_a_fault_of_the_network_is_raised():
    members = Members(fresh_networks(nn.Linear(4, 1), 2), average=False)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        members.each([torch.ones(3, 5)] * 2)


def test_forward_gives_a_column_for_each_member_or_their_mean():
    networks, x = fresh_networks(nn.Linear(4, 2), 3), torch.randn(6, 4)
    logits = torch.stack([network(x) for network in networks])
    voters = pickle.loads(pickle.dumps(Members(networks, average=False)))
    torch.testing.assert_close(voters(x), (logits[..., 1] - logits[..., 0]).T)
    torch.testing.assert_close(Members(networks, average=True)(x), logits.mean(dim=0))


def test_copies_get_new_weights_but_keep_frozen_parts():
    frozen = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)).requires_grad_(False)
    network = nn.Sequential(frozen, nn.BatchNorm1d(4), nn.TransformerEncoderLayer(4, 1, 8), nn.Linear(4, 1))
    network[3].bias.requires_grad_(False)
    network(torch.randn(9, 4))
    before = copy.deepcopy(network.state_dict())

    first, second = fresh_networks(network, 2)

    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)
    torch.testing.assert_close(first[0].state_dict(), frozen.state_dict(), rtol=0, atol=0)
    assert torch.equal(first[3].bias, network[3].bias)
    assert first[1].num_batches_tracked == 0
    for name in ("2.self_attn.in_proj_weight", "2.linear1.weight", "3.weight"):
        assert not torch.equal(first.get_parameter(name), second.get_parameter(name))
        assert not torch.equal(first.get_parameter(name), before[name])


def test_one_member_is_the_network_itself():
    network = Bare()
    assert fresh_networks(network, 1) == [network]


@pytest.mark.parametrize("network", [Bare(), nn.utils.parametrizations.weight_norm(nn.Linear(4, 1))])
def test_weights_that_cannot_be_drawn_again_are_refused(network):
    with pytest.raises(ValueError, match=r"reset_parameters.*function that builds"):
        fresh_networks(network, 2)


def test_members_that_share_state_are_refused():
    shared = nn.BatchNorm1d(4, affine=False)
    with pytest.raises(UnsafeSetupError, match="running_mean"):
        Members(fresh_networks(lambda: nn.Sequential(shared, nn.Linear(4, 1)), 2), average=False)
    with pytest.raises(UnsafeSetupError, match="weight"):
        Members([nn.Linear(4, 1)] * 2, average=False)


@pytest.mark.parametrize("network", ["mlp", lambda: None])
def test_other_things_than_networks_are_refused(network):
    with pytest.raises(TypeError, match=r"torch\.nn\.Module"):
        fresh_networks(network, 2)

"""Several networks of one design, run as one module."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_torch.errors import UnsafeSetupError
from np_torch.heads.scores import member_scores, widen
from np_torch.internals import torch_api
from np_torch.models.blend import trainable_part

# The attribute in which a layer remembers the rows that were held out of its training.
SPLIT_ATTRIBUTE = "_np_torch_split"
_USE_A_FACTORY = "Pass a function that builds a new network each time it is called."


class Members(nn.Module):
    """Scores rows with every network: `(N, M)` binary scores, or with `average` the mean of the networks' outputs.

    `networks` holds the members as ordinary modules. Training steps run them as one batched call where they allow it.
    """

    def __init__(self, networks: Sequence[nn.Module], *, average: bool) -> None:
        super().__init__()
        _check_unshared(networks)
        self.networks = nn.ModuleList(networks)
        self.average = average
        self.review()

    def review(self) -> None:
        """Decide again whether the networks can run batched. Call it after changing one of them."""
        networks = list(map(trainable_part, self.networks))
        self.batched = _same_design(networks)
        if self.batched:  # walking the networks at every step would cost as much as their arithmetic
            self._parameter_owners = _owners(networks, networks[0].named_parameters())
            self._buffer_owners = _owners(networks, networks[0].named_buffers())

    def forward(self, x: Any) -> Tensor:
        # Always the loop: it exports, and a row's score cannot depend on whether vmap ran.
        outputs = [network(x) for network in self.networks]
        if self.average:
            return torch.stack([widen(output) for output in outputs]).mean(dim=0)
        return torch.cat([member_scores(output) for output in outputs], dim=1)

    def each(self, inputs: Sequence[Any]) -> Tensor | list[Tensor]:
        """Run each network on its own training input. The outputs are stacked if they ran batched, and else a list."""
        stackable = all(isinstance(x, Tensor) and x.shape == inputs[0].shape for x in inputs)
        if self.batched and stackable and not torch.compiler.is_compiling():
            try:
                return self._run_batched(torch.stack(list(inputs)))
            except Exception:  # vmap fails with many types of error; one of the network's own recurs in the loop below
                self.batched = False
        return [trainable_part(network)(x) for network, x in zip(self.networks, inputs, strict=True)]

    def _run_batched(self, inputs: Tensor) -> Tensor:
        parameters, buffers = _tensors(self._parameter_owners), _tensors(self._buffer_owners)

        # `functional_call` swaps a copy's tensors, so a checkpoint saved within a step still finds the real ones.
        template = torch_api.copy_structure(trainable_part(self.networks[0]))

        def run(state: dict[str, Tensor], x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
            output = torch.func.functional_call(template, state, (x,))
            return output, {name: state[name] for name in buffers}

        state = {name: torch.stack(tensors) for name, tensors in (parameters | buffers).items()}
        outputs: Tensor
        outputs, updated = torch.vmap(run, randomness="different")(state, inputs)
        for name, stacked in updated.items():  # such as BatchNorm's statistics
            for own, value in zip(buffers[name], stacked.detach().unbind(), strict=True):
                own.copy_(value)
        return outputs


def fresh_networks(network: nn.Module | Callable[[], nn.Module], count: int) -> list[nn.Module]:
    """Return `count` networks: built by a factory, or copies of a module with newly drawn trainable parameters."""
    if isinstance(network, nn.Module):
        return [network] if count == 1 else [_fresh_copy(network) for _ in range(count)]
    if not callable(network):
        raise TypeError(f"network must be a torch.nn.Module, or a function that builds one; got {network!r}.")
    networks = [network() for _ in range(count)]
    for built in networks:
        if not isinstance(built, nn.Module):
            raise TypeError(f"The function given as network must return a torch.nn.Module; got {built!r}.")
    return networks


@torch.no_grad()
def _fresh_copy(network: nn.Module) -> nn.Module:
    """Copy a network, and draw its trainable parameters anew."""
    fresh = copy.deepcopy(network)
    # Whatever is still NaN afterwards was reached by no reset.
    for parameter in fresh.parameters():
        if parameter.requires_grad and not is_lazy(parameter):
            parameter.fill_(torch.nan)
    fresh.apply(_reset)

    originals = dict(network.named_parameters())
    for name, parameter in fresh.named_parameters():
        if is_lazy(parameter):
            continue
        if not parameter.requires_grad:
            parameter.copy_(originals[name])
        elif parameter.isnan().any():
            raise ValueError(
                f"Members need their own initial weights, but no reset_parameters() method sets {name!r} of "
                f"{type(network).__name__}. {_USE_A_FACTORY}"
            )
    return fresh


def _reset(module: nn.Module) -> None:
    trainable = [parameter.requires_grad for parameter in module.parameters()]
    if trainable and not any(trainable):
        return  # a frozen part keeps its statistics too
    torch_api.reset_parameters(module)
    vars(module).pop(SPLIT_ATTRIBUTE, None)


def _check_unshared(networks: Sequence[nn.Module]) -> None:
    """Raise if two networks share a trainable parameter or a buffer."""
    owners: dict[int, int] = {}
    for member, network in enumerate(networks):
        trainable = [(name, tensor) for name, tensor in network.named_parameters() if tensor.requires_grad]
        for name, tensor in [*trainable, *network.named_buffers()]:
            if owners.setdefault(id(tensor), member) != member:
                raise UnsafeSetupError(
                    f"The members share {name!r}, so each would learn from the others' rows. {_USE_A_FACTORY}"
                )


def _same_design(networks: Sequence[nn.Module]) -> bool:
    """Return whether the first network, given another's parameters and buffers, computes what that one does."""

    def design(network: nn.Module) -> list[Any]:
        modules = [
            (path, type(module), {name: value for name, value in vars(module).items() if name not in bookkeeping})
            for path, module in network.named_modules()
        ]
        return [modules, list(dict(network.named_parameters())), list(dict(network.named_buffers()))]

    if any(torch_api.has_forward_hooks(module) for one in networks for module in one.modules()):
        return False
    bookkeeping = {*vars(nn.Module()), SPLIT_ATTRIBUTE} - {"training"}
    first = design(networks[0])
    try:
        return all(design(network) == first for network in networks[1:])
    except (RuntimeError, ValueError):  # tensors or arrays among the attributes, which vmap would not swap
        return False


def _owners(networks: Sequence[nn.Module], named: Iterable[tuple[str, Tensor]]) -> dict[str, list[nn.Module]]:
    """Return, for each tensor's name, the submodule of each network that holds it."""
    return {name: [network.get_submodule(name.rpartition(".")[0]) for network in networks] for name, _ in named}


def _tensors(owners: dict[str, list[nn.Module]]) -> dict[str, list[Tensor]]:
    return {name: [getattr(module, name.rpartition(".")[2]) for module in modules] for name, modules in owners.items()}

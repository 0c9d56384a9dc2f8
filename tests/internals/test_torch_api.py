"""PyTorch's private API still does what np_torch needs."""

import sys

import onnxruntime
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.utils import prune
from torch.testing._internal.two_tensor import TwoTensor
from torch.utils.data import DataLoader, default_collate

from np_torch.internals import torch_api
from tests.internals.marking import relies_on


@relies_on("Module._parameters", "Module._buffers", "Module._modules")
def test_a_layers_own_dicts_are_live():
    layer = nn.Module()
    dicts = torch_api.own_parameters(layer), torch_api.own_buffers(layer), torch_api.own_children(layer)
    layer.weight, layer.child = nn.Parameter(torch.ones(1)), nn.ReLU()
    layer.register_buffer("empty", None)
    assert dicts == ({"weight": layer.weight}, {"empty": None}, {"child": layer.child})


@relies_on("Module._parameters", "Module._buffers", "Module._modules")
def test_a_copied_structure_shares_only_tensors():
    network = nn.Sequential(nn.BatchNorm1d(2))
    clone = torch_api.copy_structure(network)
    assert clone[0].weight is network[0].weight
    clone[0].weight = clone[0].running_mean = None
    assert network[0].weight is not None
    assert network[0].running_mean is not None


@relies_on("Module._forward_hooks", "Module._forward_pre_hooks")
def test_hooks_are_seen():
    before, after = nn.ReLU(), nn.ReLU()
    assert not torch_api.has_forward_hooks(before)
    before.register_forward_pre_hook(print)
    after.register_forward_hook(print)
    assert torch_api.has_forward_hooks(before)
    assert torch_api.forward_hooks(after) == [print]


@relies_on("MultiheadAttention._reset_parameters")
def test_attention_is_initialised_again():
    layer = nn.MultiheadAttention(4, 1)
    nn.init.zeros_(layer.in_proj_weight)
    torch_api.reset_parameters(layer)
    assert layer.in_proj_weight.any()


@relies_on("Module._apply")
def test_a_cast_reaches_each_layer_through_apply():
    class Layer(nn.Module):
        def _apply(self, fn, recurse=True):
            self.seen = fn(torch.empty(0))
            return self

    assert nn.Sequential(Layer()).double()[0].seen.dtype == torch.float64
    assert nn.Sequential(Layer()).to("meta")[0].seen.is_meta


@relies_on("Module._save_to_state_dict", "Module._load_from_state_dict")
def test_a_layer_can_save_and_load_its_own_entry():
    class Layer(nn.Module):
        def _save_to_state_dict(self, destination, prefix, keep_vars):
            destination[prefix + "state"] = 1

        def _load_from_state_dict(self, state_dict, prefix, metadata, strict, missing, unexpected, errors):
            missing.append(prefix + "state")

    network = nn.Sequential(Layer())
    with torch_api.without_state_dict_entry(network[0]):
        assert not network.state_dict()
        network.load_state_dict({})
    assert network.state_dict() == {"0.state": 1}
    assert network.load_state_dict({}, strict=False).missing_keys == ["0.state"]


@relies_on("state_dict key _extra_state")
def test_the_key_of_extra_state():
    class Layer(nn.Module):
        def get_extra_state(self):
            return 1

    assert Layer().state_dict() == {torch_api.EXTRA_STATE_KEY: 1}


@relies_on("pruning suffixes _orig and _mask")
def test_a_pruned_weight_is_saved_as_two_factors():
    layer = prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.5)
    state = layer.state_dict()
    torch_api.apply_pruning_masks(state)
    assert set(state) == {"weight", "bias"}
    assert torch.equal(state["weight"], layer.weight)


@relies_on("Tensor._version")
def test_writes_are_counted():
    tensor = torch.zeros(2)
    before = torch_api.write_count(tensor)
    tensor.sum()
    assert torch_api.write_count(tensor) == before
    assert torch_api.write_count(tensor.add_(1)) > before


@relies_on("Tensor._base")
def test_a_view_knows_its_base():
    tensor = torch.zeros(4)
    assert torch_api.view_base(tensor) is tensor
    assert torch_api.view_base(tensor[1:][1:]) is tensor


@pytest.fixture
def mesh():
    from torch.testing._internal.distributed.fake_pg import FakeStore

    dist.init_process_group("fake", store=FakeStore(), rank=1, world_size=2)
    yield dist.init_device_mesh("cpu", (2,))
    dist.destroy_process_group()


@relies_on("DTensor._local_tensor", "DTensor.__create_chunk_list__")
def test_a_shard_and_its_position(mesh):
    from torch.distributed.tensor import DTensor, Shard

    shard = torch.ones(2, 3)
    whole = DTensor.from_local(shard, mesh, [Shard(0)])
    assert torch.equal(torch_api.local_part(whole), shard)
    assert torch_api.local_part(shard) is shard
    assert torch_api.shard_position(whole) == ((2, 0), (2, 3))
    assert torch_api.inner_tensors(whole) is None


@relies_on("Tensor.__tensor_flatten__")
def test_a_subclass_shows_its_inner_tensors():
    inner = torch_api.inner_tensors(TwoTensor(torch.zeros(1), torch.ones(1)))
    assert [each.item() for each in inner] == [0, 1]
    assert torch_api.inner_tensors(torch.zeros(1)) is None


@relies_on("torch._C.DisableTorchFunctionSubclass")
def test_a_plain_copy_is_no_subclass():
    class Tagged(torch.Tensor):
        pass

    assert type(torch_api.plain(torch.ones(2).as_subclass(Tagged))) is torch.Tensor


@pytest.mark.filterwarnings("ignore")
@relies_on("torch._C._is_tracing")
def test_tracing_is_noticed():
    assert not torch_api.is_traced()
    traced = torch.jit.trace(lambda x: x + int(torch_api.is_traced()), torch.zeros(1), check_trace=False)
    assert traced(torch.zeros(1)).item() == 1


@relies_on("OptimizedModule._orig_mod")
def test_a_compiled_model_wraps_the_original():
    layer = nn.Linear(1, 1)
    compiled = torch.compile(layer, backend="eager")
    assert torch_api.uncompiled(compiled) is layer
    assert torch_api.is_compiled(compiled)
    assert not torch_api.is_compiled(layer)
    assert list(compiled.state_dict()) == [torch_api.COMPILED_PREFIX + key for key in layer.state_dict()]


@relies_on("Module._compiled_call_impl", "Module._call_impl", "torch._dynamo")
def test_a_layers_calls_can_be_wrapped():
    layer, compiled = nn.Identity(), nn.Identity()
    compiled.compile(backend="eager")
    assert torch_api.is_compiled(compiled)
    assert "torch._dynamo" in sys.modules
    with torch_api.wrapped_calls([layer, compiled], lambda layer, call, x: call(x) + 1):
        assert (layer(1), compiled(1)) == (2, 2)
    assert layer(1) == 1
    assert torch_api.is_compiled(compiled)


@relies_on("torch._functorch.pyfunctorch")
def test_vmap_can_be_left():
    from torch._functorch import pyfunctorch

    if not hasattr(pyfunctorch, "temporarily_clear_interpreter_stack") and torch.__version__ < "2.7":
        pytest.skip("This release cannot leave vmap.")

    def draw(row):
        with torch_api.outside_transforms():
            torch.rand(1)  # vmap refuses random draws
        return row

    torch.vmap(draw)(torch.zeros(2))


@relies_on("batchnorm._BatchNorm")
def test_each_batch_norm_is_recognised():
    assert all(map(torch_api.is_batch_norm, [nn.BatchNorm2d(1), nn.LazyBatchNorm1d(), nn.SyncBatchNorm(1)]))
    assert not torch_api.is_batch_norm(nn.InstanceNorm1d(1))


@relies_on("torch.utils.data._utils.collate.default_collate_fn_map")
def test_default_collate_can_be_extended(monkeypatch):
    class Item:
        pass

    monkeypatch.setitem(torch_api.default_collate_fn_map, Item, None)  # so that it is removed afterwards
    torch_api.register_collate(Item, lambda items, **_: len(items))
    assert default_collate([Item(), Item()]) == 2


@relies_on("DataLoader._iterator")
def test_persistent_workers_draw_from_a_replaced_sampler():
    loader = DataLoader(range(4), batch_size=4, num_workers=1, persistent_workers=True)
    assert [batch.tolist() for batch in loader] == [[0, 1, 2, 3]]
    with torch_api.replaced_batch_sampler(loader, [[3]]):
        assert [batch.tolist() for batch in loader] == [[3]]


@relies_on("_native_batch_norm_legit_no_training")
@pytest.mark.slow
def test_batch_norm_goes_to_onnx(tmp_path):
    torch.manual_seed(0)
    model = nn.Sequential(nn.BatchNorm2d(3, affine=False, momentum=1), nn.Flatten(), nn.BatchNorm1d(12, momentum=1))
    for weight in model.parameters():
        nn.init.normal_(weight)
    model(2 * torch.randn(9, 3, 2, 2) + 1)
    x, path = torch.randn(5, 3, 2, 2), tmp_path / "a.onnx"
    torch.onnx.export(model.eval(), (x,), path, custom_translation_table=torch_api.onnx_repairs(), dynamo=True)
    (scores,) = onnxruntime.InferenceSession(path).run(None, {"input": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(scores), model(x))

"""A network with its head passes through compilers and exporters, and onto other devices."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from np_torch import NPEnsemble, NPHead, NPMulticlassHead
from tests.training.kit import make_data

KINDS = ["one", "logits", "members", "multiclass", "ensemble", "float64"]
X, Y = make_data(600, classes=3)
NEW = torch.cat([3 * make_data(500, seed=1)[0], torch.full((1, 4), torch.nan)])
BATCH = ({0: torch.export.Dim("batch")},)
GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="needs an Apple GPU")),
]


def build(kind):
    """Return a calibrated scorer, and rows for it."""
    torch.manual_seed(0)
    if kind == "ensemble":
        networks = [nn.Linear(4, 1) for _ in range(3)]
        return NPEnsemble(networks, [NPHead(0.4).calibrate(network(X)) for network in networks]), NEW
    dtype = torch.float64 if kind == "float64" else torch.float32
    network = nn.Linear(4, {"logits": 2, "members": 4, "multiclass": 3}.get(kind, 1)).to(dtype)
    if kind == "multiclass":
        head = NPMulticlassHead([0.5, 0.2], priority=[1, 2, 0]).calibrate(network(X), Y)
    else:
        head = NPHead(0.3, protected_class=kind == "logits", members=4 if kind == "members" else 1)
        head.calibrate(network(X.to(dtype)))
    return nn.Sequential(network, head).eval(), NEW.to(dtype)


def assert_agrees(run, scorer, rows):
    assert len(scorer(rows).unique()) > 1
    for part in (rows, rows[:1], rows[:7]):
        assert torch.equal(torch.as_tensor(run(part)), scorer(part))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_compile(kind):
    scorer, rows = build(kind)
    torch.compiler.reset()
    assert_agrees(torch.compile(scorer, fullgraph=True, backend="aot_eager"), scorer, rows)


def test_a_compiled_head_follows_a_new_calibration():
    head = NPHead().calibrate(torch.arange(59.0))
    compiled = torch.compile(head, fullgraph=True, backend="aot_eager")
    assert compiled(torch.tensor([60.0])).item() == 1
    head.calibrate(2 * torch.arange(59.0))
    assert compiled(torch.tensor([60.0])).item() == 0


@pytest.mark.parametrize("kind", KINDS)
def test_export(kind, tmp_path):
    scorer, rows = build(kind)
    torch.export.save(torch.export.export(scorer, (rows,), dynamic_shapes=BATCH), tmp_path / "scorer.pt2")
    assert_agrees(torch.export.load(tmp_path / "scorer.pt2").module(), scorer, rows)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_onnx(kind, tmp_path):
    scorer, rows = build(kind)
    torch.onnx.export(scorer, (rows,), tmp_path / "scorer.onnx", input_names=["x"], dynamic_shapes=BATCH, dynamo=True)
    session = onnxruntime.InferenceSession(tmp_path / "scorer.onnx")
    assert_agrees(lambda part: session.run(None, {"x": part.numpy()})[0], scorer, rows)


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if result.device.type != "cpu":
            assert torch.float64 not in [value.dtype for value in (*args, result) if isinstance(value, torch.Tensor)]
        return result


@pytest.mark.parametrize("kind", KINDS[:-1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_another_device_needs_neither_values_on_the_host_nor_float64(kind, dtype):
    scorer, rows = build(kind)
    with NoFloat64():  # a meta tensor has no values, so any wait for the host would raise
        labels = scorer.to("meta", dtype)(rows.to("meta", dtype))
    assert (labels.device.type, labels.dtype, labels.shape) == ("meta", torch.int64, (len(rows),))


@pytest.mark.parametrize("members", [1, 3])
def test_a_head_serves_scores_on_any_device_and_survives_the_trip(members):
    head = NPHead(members=members).calibrate(X[:, :members])
    expected = head(NEW[:, :members])
    assert head(NEW[:, :members].to("meta")).is_meta
    assert torch.equal(head.to("meta").to_empty(device="cpu")(NEW[:, :members]), expected)


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("kind", KINDS[:-1])
def test_on_a_gpu(kind, device):
    scorer, rows = build(kind)
    expected, scorer, rows = scorer(rows), scorer.to(device), rows.to(device)
    if device == "cuda":
        torch.cuda.set_sync_debug_mode("error")
    try:
        labels = scorer(rows)
    finally:
        if device == "cuda":
            torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(labels.cpu(), expected)


@pytest.mark.slow
def test_a_scoring_job_imports_no_training_or_reporting_library():
    program = """
import sys
from np_torch import rank_threshold
assert "torch" not in sys.modules
from np_torch import NPEnsemble, NPHead, NPMulticlassHead, TabularNetwork, collect_scores, np_roc
print(sorted({"lightning", "torchmetrics", "pandas", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"

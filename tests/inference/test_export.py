"""`to_onnx` writes a file that ONNX Runtime runs as the predictor does."""

import io
import json
from pathlib import Path

import fsspec
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from torch import nn

from np_torch import GuaranteeWarning, NotCalibratedError, NPHead, NPMulticlassHead, NPPredictor, recalibrate
from np_torch.inference import export
from tests.inference.test_verify_and_recalibrate import X, Y, fit
from tests.stored_models import Halving
from tests.tasks.kit import TASKS, draw, loader
from tests.training.callback.test_no_false_alarms import MaskedText, texts
from tests.training.kit import Net, make_data, make_loader

pytestmark = pytest.mark.filterwarnings(
    "error::np_torch.GuaranteeWarning", "error:The file is written", "ignore:You defined"
)

NEW = make_data(seed=1)[0]


class Linear(nn.Linear):
    """A seeded layer with the given steps before and after it."""

    def __init__(self, outputs=1, before=lambda x: x, after=lambda x: x):
        torch.manual_seed(0)
        super().__init__(4, outputs)
        self.before, self.after = before, after

    def forward(self, x):
        return self.after(super().forward(self.before(x)))


def by_hand(model, batch=X):
    predictor = NPPredictor(model.eval(), NPHead(0.3), score_fn=None if batch is X else lambda model, x: model(x))
    predictor.head.calibrate(model(batch).detach())
    return predictor


def assert_runs_alike(predictor, batch, inputs):
    session = onnxruntime.InferenceSession("a.onnx", providers=["CPUExecutionProvider"])
    assert [each.name for each in session.get_inputs()] == list(inputs)
    label, score = session.run(["label", "score"], {name: tensor.numpy() for name, tensor in inputs.items()})
    np.testing.assert_allclose(score, predictor.head.shape_scores(predictor.scores(batch)).squeeze(1), atol=1e-4)
    assert np.array_equal(label, predictor(batch))
    assert (
        json.loads(session.get_modelmeta().custom_metadata_map["np_torch.certificate"])
        == predictor.certificate.to_dict()
    )


@pytest.mark.parametrize("task", [task for task in TASKS if task.name != "subgroups"], ids=lambda task: task.name)
@pytest.mark.slow
def test_every_task_from_a_batch_of_one_row(task):
    rows, new = draw(task.name), draw(task.name, seed=1)[0]
    fit(task.build(), loader(*rows), **task.options)
    predictor = NPPredictor.from_checkpoint("a.ckpt", task.build())
    predictor.to_onnx("a.onnx", [part[:1] for part in rows])
    for batch in (new[:1], new[:100]):
        assert_runs_alike(predictor, batch, {"input": batch})


@pytest.mark.slow
def test_a_tokenisers_batches_of_any_length():
    torch.manual_seed(0)
    predictor = NPPredictor(model := MaskedText(), fit(model, texts(X, Y), groups=range(600)).head)
    predictor.to_onnx("a.onnx", next(iter(texts(X, Y))))
    batch = next(iter(texts(*make_data(seed=1))))
    inputs = {name: batch[name][:5, :6] for name in ("input_ids", "attention_mask")}
    assert_runs_alike(predictor, inputs, inputs)


@pytest.mark.slow
def test_a_mixed_precision_fit_says_so_and_has_a_route_to_float32():
    fit(Halving(), precision="bf16-mixed")
    predictor, new = NPPredictor.from_checkpoint("a.ckpt", Halving), make_data(seed=1)[0]
    with pytest.warns(GuaranteeWarning, match="bf16-mixed.*recalibrate"):
        predictor.to_onnx("a.onnx", X[:4])
    predictor = recalibrate("a.ckpt", predictor.model.float(), make_loader(X, Y))
    predictor.to_onnx("a.onnx", X[:4].numpy())
    assert_runs_alike(predictor, new, {"input": new})


def test_changed_weights_are_not_exported(tmp_path):
    predictor = NPPredictor(model := Net(), fit(model).head)
    model.body[0].bias.data += 1
    with pytest.raises(NotCalibratedError):
        predictor.to_onnx("a.onnx", X[:4])
    assert not (tmp_path / "a.onnx").exists()


@pytest.mark.parametrize(
    ("outputs", "squeeze"),
    [(2, torch.squeeze), (2, lambda x: x[:, None].squeeze((0, 1, 2)))],
    ids=["all axes", "named axes"],
)
@pytest.mark.slow
def test_a_forward_that_squeezes_takes_one_row(outputs, squeeze):
    predictor = by_hand(Linear(outputs, after=squeeze))
    predictor.to_onnx("a.onnx", X[:4])
    for batch in (NEW[:1], NEW[:2], NEW):
        assert_runs_alike(predictor, batch, {"input": batch})


@pytest.mark.slow
def test_keys_that_repeat_or_name_an_operator_or_an_output():
    def batch(x):
        return {"linear": x, "score": x + 1, "input_score": x + 2, "a": {"add": x + 3}, "b": {"add": x + 4}}

    def mix(batch):
        return batch["linear"] + 2 * batch["score"] - batch["input_score"] + batch["a"]["add"] / 2 - batch["b"]["add"]

    predictor = by_hand(Linear(before=mix), batch(X))
    predictor.to_onnx("a.onnx", batch(X[:4]))
    names = ["linear", "input_score", "input_score_1", "add", "add_1"]
    assert_runs_alike(predictor, batch(NEW), {name: NEW + place for place, name in enumerate(names)})


@pytest.mark.slow
def test_nan_infinity_and_a_row_on_the_threshold_raise_no_alarm():
    predictor = by_hand(Linear())
    predictor.to_onnx("a.onnx", torch.cat([torch.full((1, 4), torch.nan), torch.eye(4)[:1] / 1e-50, X]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda label, score: (label, score + 1), "scores the example"),
        (lambda label, score: (label if len(label) > 1 else 1 - label, score), "labels one row"),
    ],
    ids=["scores", "labels"],
)
@pytest.mark.slow
def test_a_runtime_that_differs_is_warned_of(spoil, message, monkeypatch):
    run = onnxruntime.InferenceSession.run
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", lambda *arguments: spoil(*run(*arguments)))
    with pytest.warns(GuaranteeWarning, match=message):
        by_hand(Linear()).to_onnx("a.onnx", X[:4])


@pytest.mark.parametrize("kind", ["one", "vote", "classes"])
def test_only_labels_within_rounding_of_a_threshold_may_differ(kind):
    scores = X[:, :1] if kind == "one" else X[:, :3]
    if kind == "classes":
        head = NPMulticlassHead([0.3, 0.3]).calibrate(scores, torch.arange(len(X)) % 3)
    else:
        head = NPHead(0.3, members=scores.shape[1]).calibrate(scores)
    torch.manual_seed(0)
    rounded = [head(scores + 1e-5 * torch.randn_like(scores)) for _ in range(20)]
    assert any(not torch.equal(labels, head(scores)) for labels in rounded)
    assert all(export._labels_agree(head, labels, scores, 1e-3) for labels in rounded)
    assert not export._labels_agree(head, head(scores + 0.2 * torch.randn_like(scores)), scores, 1e-3)


@pytest.mark.slow
def test_a_file_that_the_checker_rejects_is_warned_of(monkeypatch):
    def name_inputs(model, names):
        model.ir_version = 0
        return {each.name: 0 for each in model.graph.inputs}

    monkeypatch.setattr(export, "_name_inputs", name_inputs)
    with pytest.warns(UserWarning, match="The file is written") as caught:
        by_hand(Linear()).to_onnx("a.onnx", X[:4])
    assert any("checker rejects it" in str(each.message) for each in caught)


@pytest.mark.slow
def test_the_opset_is_the_callers_or_refused():
    predictor = by_hand(Linear(after=torch.squeeze))
    predictor.to_onnx("a.onnx", X[:4], opset_version=21)
    with pytest.raises(ValueError, match=r"opset 3\. Pass opset_version=18"):
        predictor.to_onnx("a.onnx", X[:4], opset_version=3)
    assert {each.domain: each.version for each in onnx.load("a.onnx").opset_import}[""] == 21
    assert_runs_alike(predictor, NEW[:1], {"input": NEW[:1]})


@pytest.mark.slow
def test_large_weights_go_in_a_second_file(monkeypatch, tmp_path):
    def fail(*arguments):
        raise OSError("the disk is full")

    monkeypatch.setattr(export, "MOST_BYTES_WITHIN", 1000)
    older, newer = (by_hand(nn.Sequential(Linear(width), nn.ReLU(), nn.Linear(width, 1))) for width in (200, 300))
    older.to_onnx(f"memory://{tmp_path.name}/a.onnx", X[:4])
    store = fsspec.filesystem("memory")
    graph, weights = sorted(store.find(f"/{tmp_path.name}"))
    for path in (graph, weights):
        Path(Path(path).name).write_bytes(store.cat_file(path))
    with pytest.raises(ValueError, match="Pass a path"):
        newer.to_onnx(io.BytesIO(), X[:4])
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda old, new: (fail if new.name == "a.onnx" else replace)(old, new))
    with pytest.raises(OSError, match="disk is full"):
        newer.to_onnx("a.onnx", X[:4])
    assert_runs_alike(older, NEW, {"input": NEW})
    monkeypatch.setattr(Path, "replace", replace)
    newer.to_onnx("a.onnx", X[:4])
    assert_runs_alike(newer, NEW, {"input": NEW})

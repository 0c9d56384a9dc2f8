"""`to_onnx` writes one file that ONNX Runtime runs as the predictor does."""

import json

import numpy as np
import onnxruntime
import pytest
import torch

from np_torch import GuaranteeWarning, NotCalibratedError, NPPredictor, recalibrate
from tests.inference.test_verify_and_recalibrate import X, Y, fit
from tests.stored_models import Halving
from tests.tasks.kit import TASKS, draw, loader
from tests.training.callback.test_no_false_alarms import MaskedText, texts
from tests.training.kit import Net, make_data, make_loader

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:You defined")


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

"""Write a predictor, with its certificate, as one ONNX file."""

import json
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

from np_torch.errors import Finding, emit
from np_torch.files import Source, whole_file
from np_torch.heads.scores import OwnScores
from np_torch.heads.storage import CERTIFICATE_KEY
from np_torch.scoring.batches import SEQUENCES, count_rows, map_tensors, tensors_in
from np_torch.scoring.layouts import as_input
from np_torch.scoring.model_state import SHARED_STATE, device_of, evaluating, weight_dtype
from np_torch.scoring.pipeline import Function, rounding_of
from np_torch.scoring.scorer import CheckedScorer


class _Graph(nn.Module):
    """Takes a batch's tensors one by one, and gives labels and scores."""

    def __init__(self, scorer: CheckedScorer, example: Any) -> None:
        super().__init__()
        self.model, self.head, self.scorer = scorer.model, scorer.head, scorer
        self.form = map_tensors(example, lambda tensor: ...)

    def forward(self, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        given = iter(tensors)
        batch = map_tensors(self.form, lambda tensor: tensor, lambda part: next(given) if part is ... else part)
        scores = self.scorer.scores(batch)
        return self.head(OwnScores(scores)), self.head.shape_scores(scores).squeeze(1)


def to_onnx(scorer: CheckedScorer, path: Source, example: Any) -> None:
    """Export the scorer's model and head to `path`, and check the file in ONNX Runtime if that is installed."""
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise ImportError('to_onnx needs onnx and onnxscript: pip install "np-torch[onnx]".')
    if isinstance(scorer.model, Function):
        raise TypeError("A function cannot be exported. Ship it with predictor.certificate.to_dict().")
    example = _without_labels(scorer, as_input(example, None, weight_dtype(scorer.model)))
    # An exported graph makes no checks, so this call makes them.
    expected = scorer.head.shape_scores(scorer.scores(example)).squeeze(1).cpu()
    rows, tensors = count_rows(example), [each.to(device_of(scorer.model)) for each in tensors_in(example)]
    if not tensors:
        raise TypeError(f"The example must hold tensors, alone or in tuples and dicts; got {type(example).__name__}.")
    has_rows = [each.shape[:1] == (rows,) for each in tensors]
    # The exporter would fix an axis of length 1. Each tensor is a copy, since it would also join those that are one.
    tensors = [
        torch.cat([each, each])[: max(rows, 2)] if is_batched else each.clone()
        for each, is_batched in zip(tensors, has_rows, strict=True)
    ]
    shapes = tuple(_free_axes(each, is_batched) for each, is_batched in zip(tensors, has_rows, strict=True))
    with SHARED_STATE, evaluating(scorer.model):
        graph = _Graph(scorer, example)
        graph.training = False
        program: Any = torch.onnx.export(
            graph,
            tuple(tensors),
            input_names=_names(example),
            output_names=["label", "score"],
            dynamic_shapes=(shapes,),
            custom_translation_table={torch.ops.aten.squeeze.dim: _squeeze},
            dynamo=True,
            verbose=False,
        )
    _drop_unused_inputs(program.model.graph)
    program.model.metadata_props[CERTIFICATE_KEY] = json.dumps(scorer.head.certificate.to_dict())
    content = program.model_proto.SerializeToString()
    with whole_file(path) as scratch:
        scratch.write_bytes(content)
    if "16" not in scorer.pipeline.precision:  # of which the export has warned
        inputs = {"input": tensors[0], **dict(zip(_names(example), tensors, strict=True))}
        emit(_check_in_runtime(content, inputs, expected, 10 * rounding_of(scorer.model, scorer.pipeline, expected)))


def _without_labels(scorer: CheckedScorer, example: Any) -> Any:
    layout: Any = scorer.layout or {}
    label = layout.get("label")
    if isinstance(example, Mapping):
        return {key: part for key, part in example.items() if key != label}
    is_whole = isinstance(example, SEQUENCES) and len(example) == len(layout.get("parts", ())) > 1
    return list(example[:-1]) if is_whole and label == len(example) - 1 else example


def _free_axes(tensor: Tensor, has_rows: bool) -> dict[int, Any]:
    """Return the axes of any length: the rows, and those that the model leaves free, except an image's."""
    axes = range(tensor.ndim if tensor.ndim < 4 else 1)
    return {axis: torch.export.Dim.DYNAMIC if has_rows and not axis else torch.export.Dim.AUTO for axis in axes}


def _names(example: Any, prefix: str = "input") -> list[str]:
    if isinstance(example, Tensor):
        return [prefix]
    fields = example._asdict() if hasattr(example, "_asdict") else getattr(example, "__dict__", example)
    if isinstance(fields, Mapping):  # the outputs have these two names
        keys = {key: f"input_{key}" if key in ("label", "score") else str(key) for key in fields}
        return [name for key, part in fields.items() for name in _names(part, keys[key])]
    parts = enumerate(example) if isinstance(example, SEQUENCES) else ()
    return [name for place, part in parts for name in _names(part, f"{prefix}_{place}")]


def _squeeze(self: Any, dim: int) -> Any:
    """Translate `squeeze` so that it keeps an axis longer than 1, as torch does. The default's file does not load."""
    from onnxscript import opset18

    return opset18.Squeeze(self, [dim]) if len(self.shape) and self.shape[dim] == 1 else opset18.Identity(self)


def _check_in_runtime(content: bytes, inputs: dict[str, Tensor], expected: Tensor, rounding: float) -> list[Finding]:
    """Run the file on the example and compare its scores, if ONNX Runtime is installed."""
    if not find_spec("onnxruntime"):
        return []
    import onnxruntime

    try:
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
        feed = {each.name: inputs[each.name].cpu().numpy() for each in session.get_inputs()}
        scores = torch.from_numpy(session.run(["score"], feed)[0])[: len(expected)]
    except Exception as error:
        return [Finding(f"The file is written, but ONNX Runtime cannot run it on a CPU: {error}", UserWarning)]
    if torch.allclose(scores.double(), expected.double(), rounding, rounding * float(expected.abs().max()), True):
        return []
    return [Finding("ONNX Runtime scores the example otherwise than the predictor. Certify the file with recalibrate.")]


def _drop_unused_inputs(graph: Any) -> None:
    """Remove inputs such as labels, weights and identifiers, which a runtime would otherwise ask for."""
    for unused in [each for each in graph.inputs if not each.uses()]:
        graph.inputs.remove(unused)
    if [each.name for each in graph.inputs] == ["input_0"]:
        graph.inputs[0].name = "input"

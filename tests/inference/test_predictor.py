"""Every way to labels gives those of the calibrated classifier, or says that it cannot."""

import copy
import pickle
import subprocess
import sys
from collections import namedtuple
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from np_torch import (
    CheckpointError,
    GuaranteeWarning,
    NotCalibratedError,
    NPCallback,
    NPClassifier,
    NPEnsemble,
    NPHead,
    NPMulticlassHead,
    NPPredictor,
    UnsafeSetupError,
    collect_scores,
)
from np_torch.scoring.layouts import layout_of, probe_batch
from tests.heads.test_storage import FORMAT_1
from tests.scoring.test_batches_and_labels import Rows
from tests.support import IS_TORCH_2_6
from tests.training.kit import Net, make_data, make_loader, make_trainer, rescore

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore::np_torch.PowerWarning")

X, Y = make_data()
NEW, NEW_Y = make_data(2000, seed=1)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(model, data=None, *, path="a.ckpt", precision="32-true", **options):
    callback = NPCallback(verbose=False, **options)
    trainer = make_trainer(callback, precision=precision)
    trainer.fit(model, data or make_loader(X, Y))
    trainer.save_checkpoint(path)
    return callback


def expected(model, head, x=NEW, precision="32-true"):
    return (rescore(model.state_dict(), x, precision).double() > head.certificate.cutoffs[0]).long()


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true", "64-true"])
def test_every_form_of_batch_in_the_calibrated_precision(precision):
    model = Net()
    callback = fit(model, precision=precision)
    labels = expected(model, callback.head, NEW[:32], precision)
    loaded = NPPredictor.from_checkpoint("a.ckpt", Net(seed=1))
    for predict in (callback.predict, NPPredictor(model, callback.head), loaded):
        for batch in (NEW[:32], (NEW[:32],), [NEW[:32], NEW_Y[:32]], NEW[:32].double().numpy()):
            assert torch.equal(predict(batch), labels)
    with torch.autocast("cpu", torch.float16):
        scores = loaded.scores(NEW[:32])
    assert torch.equal(scores, rescore(model.state_dict(), NEW[:32], precision))
    assert not scores.requires_grad
    assert all(part.training for part in model.modules())


def test_an_ensemble_in_mixed_precision():
    models = [Net(seed=seed) for seed in range(3)]
    heads = [fit(model, path=f"{k}.ckpt", precision="bf16-mixed", seed=k).head for k, model in enumerate(models)]
    ensemble = NPEnsemble.from_checkpoints([f"{k}.ckpt" for k in range(3)], Net)
    flags = torch.stack([expected(*pair, precision="bf16-mixed") for pair in zip(models, heads, strict=True)], dim=1)
    assert torch.equal(torch.cat([ensemble.flags(part) for part in NEW.split(32)]).long(), flags)
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        NPEnsemble(models, heads[::-1])(NEW)


def probability(model, batch):
    x, _ = batch
    return model(x).sigmoid()


def test_a_score_fn_is_asked_for_again():
    model = Net()
    callback = fit(model, score_fn=probability)
    assert "score_fn probability" in str(NPHead.from_checkpoint("a.ckpt").certificate)
    with pytest.raises(UnsafeSetupError, match="score_fn probability"):
        NPPredictor.from_checkpoint("a.ckpt", Net())
    labels = (model.eval()(NEW).sigmoid() > callback.head.threshold).long()
    assert torch.equal(callback.predict(NEW), labels)
    assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", Net(), score_fn=probability)(NEW), labels)
    assert torch.equal(NPPredictor(model, callback.head, score_fn=lambda model, x: model(x).sigmoid())(NEW), labels)
    assert torch.equal(NPEnsemble.from_checkpoints(["a.ckpt"], Net, score_fn=probability)(NEW), labels)
    with pytest.warns(GuaranteeWarning, match="trial batch differently"):
        NPPredictor.from_checkpoint("a.ckpt", Net(), score_fn=lambda model, batch: model(2 * batch[0]).sigmoid())


def test_a_named_method_is_found_again():
    class Doubled(Net):
        def twice(self, batch):
            return 2 * self(batch[0])

    model = Doubled()
    fit(model, score_fn="twice")
    torch.testing.assert_close(NPPredictor.from_checkpoint("a.ckpt", Doubled()).scores(NEW), 2 * model.eval()(NEW))
    with pytest.raises(UnsafeSetupError, match="score_fn twice"):
        NPPredictor.from_checkpoint("a.ckpt", Net())


def halve(self, batch, dataloader_idx):
    x, y = batch
    return x.mul_(0.5), y


class HalvingNet(Net):
    on_after_batch_transfer = halve


class HalvingData(L.LightningDataModule):
    on_after_batch_transfer = halve

    def train_dataloader(self):
        return make_loader(2 * X, Y)


@pytest.mark.parametrize("owner", ["LightningModule", "DataModule"])
def test_hooks_that_change_the_batch(owner):
    model, data = (Net(), HalvingData()) if owner == "DataModule" else (HalvingNet(), make_loader(2 * X, Y))
    callback = fit(model, data)
    labels, raw = expected(model, callback.head), 2 * NEW
    assert callback.head.certificate.scoring == f"forward, after {owner}.on_after_batch_transfer"
    assert torch.equal(callback.predict(raw), labels)
    assert torch.equal(raw, 2 * NEW)
    with pytest.raises(UnsafeSetupError, match=f"{owner}.on_after_batch_transfer.*score_fn"):
        NPPredictor.from_checkpoint("a.ckpt", Net())
    by_hand = NPPredictor.from_checkpoint("a.ckpt", Net(), score_fn=lambda model, batch: model(batch[0] / 2))
    assert torch.equal(by_hand(raw), labels)
    if owner == "LightningModule":
        assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", HalvingNet())(raw), labels)


def test_a_hook_that_only_augments_is_not_asked_for():
    class Augmenting(Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return (batch[0] + torch.randn(4), batch[1]) if self.trainer.training else batch

    callback = fit(model := Augmenting())
    assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", Augmenting())(NEW), expected(model, callback.head))


def test_a_classifier_cannot_apply_its_data_modules_hooks_and_says_so():
    fit(model := NPClassifier(nn.Linear(4, 1)), HalvingData())
    with pytest.warns(GuaranteeWarning, match="DataModule.on_after_batch_transfer"):
        model.predict(NEW)


class Shifted(Net):
    def __init__(self, shift=0.0):
        super().__init__()
        self.shift = shift

    def forward(self, x):
        return super().forward(x - self.shift)


def test_what_the_checkpoint_does_not_hold():
    fit(Shifted(3.0))
    assert NPPredictor.from_checkpoint("a.ckpt", Shifted(3.0))(NEW).shape == (2000,)
    for model in (Shifted(), Shifted(3.0).body):
        with pytest.raises(UnsafeSetupError, match="trial batch differently"):
            NPPredictor.from_checkpoint("a.ckpt", model)


@pytest.mark.slow
def test_the_network_within_the_module_runs_without_lightning():
    callback = fit(model := Net(NPHead()))
    predictor = NPPredictor.from_checkpoint("a.ckpt", Net(seed=1).body, alpha=0.2)
    assert predictor.certificate == NPHead.from_checkpoint("a.ckpt", alpha=0.2).certificate
    assert torch.equal(predictor(NEW), expected(model, predictor.head))
    torch.save([NPPredictor(model.body, callback.head), NEW, expected(model, callback.head)], "saved.pt")
    code = (
        "import sys, torch; from np_torch import NPHead, NPPredictor;"
        "predictor, x, labels = torch.load('saved.pt', weights_only=False); assert torch.equal(predictor(x), labels);"
        "assert not {'lightning', 'torchmetrics', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_weights_that_change_after_loading():
    fit(Net())
    predictor = NPPredictor.from_checkpoint("a.ckpt", Net())
    labels = predictor(NEW)
    assert torch.equal(pickle.loads(pickle.dumps(predictor)).double()(NEW), labels)
    with pytest.raises(UnsafeSetupError, match="32-true"):
        copy.deepcopy(predictor).bfloat16()(NEW)
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        NPPredictor(Net(seed=1), predictor.head)
    predictor.model.body[4].bias.data += 1
    with pytest.raises(NotCalibratedError, match=r"body\.4\.bias"):
        predictor(NEW)


def test_a_classifier_that_was_trained_on_without_the_callback():
    fit(model := NPClassifier(nn.Linear(4, 1)))
    model.predict(NEW)
    model(X).sum().backward()
    torch.optim.AdamW(model.parameters(), fused=True).step()
    with pytest.raises(NotCalibratedError, match="weights have changed"):
        model.predict(NEW)


def test_a_file_of_format_1():
    model = Net(NPHead())
    predictor = NPPredictor.from_checkpoint(FORMAT_1, model)
    assert torch.equal(predictor(NEW), expected(model, NPHead.from_checkpoint(FORMAT_1)))
    assert (predictor.certificate.weights, predictor.certificate.warnings) == ("", ())


def test_several_classes():
    model = Net(NPMulticlassHead([0.1, 0.2]), outputs=3)
    fit(model, make_loader(*make_data(450, classes=3)))
    predictor = NPPredictor.from_checkpoint("a.ckpt", Net(outputs=3))
    assert torch.equal(predictor(NEW), model.head(model.eval()(NEW)))
    with pytest.warns(GuaranteeWarning, match="look like probabilities"):
        model.head(model(NEW).softmax(1))


class Masked(Net):
    def forward(self, x, mask=None):
        return SimpleNamespace(logits=super().forward(x if mask is None else x * mask))

    def training_step(self, batch, batch_idx):
        x, mask, y = batch.values() if isinstance(batch, dict) else batch
        return nn.functional.binary_cross_entropy_with_logits(self(x, mask).logits, y.float())


Fields = namedtuple("Fields", "x mask y")


@pytest.mark.parametrize(
    ("shape", "unlabelled"),
    [
        (lambda x, y: (x, x > 0, y), (NEW, NEW > 0)),
        (lambda x, y: Fields(x, x > 0, y), Fields(NEW, NEW > 0, None)),
        (lambda x, y: {"x": x, "mask": x > 0, "y": y}, {"x": NEW, "mask": NEW > 0}),
    ],
)
def test_several_inputs_without_labels(shape, unlabelled):
    callback = fit(model := Masked(), DataLoader(Rows(X, Y, shape), 32))
    labels = expected(model, callback.head, NEW.clamp(min=0))
    for batch in (unlabelled, shape(NEW, NEW_Y)):
        assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", Masked())(batch), labels)
    with pytest.warns(GuaranteeWarning, match=r"further inputs \['mask'\]"):
        callback.predict(NEW)


def test_a_bare_list_of_texts():
    class Reading(Net):
        def forward(self, texts):
            return super().forward(torch.tensor([list(map(float, text.split())) for text in texts]))

    def write(x):
        return " ".join(map(str, x.tolist()))

    rows = DataLoader(Rows(X, Y, lambda x, y: (write(x), y)), 32)
    callback = fit(model := Reading(), rows, score_fn=lambda model, batch: model(batch[0]))
    for count in (1, 2, 50):
        assert torch.equal(callback.predict([write(x) for x in NEW[:count]]), expected(model, callback.head)[:count])


@pytest.mark.parametrize("score_fn", [None, probability])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.slow
def test_it_compiles_and_exports(score_fn, precision, training):
    if training and IS_TORCH_2_6:
        pytest.skip("torch 2.6 compiles a predictor whole only in eval mode")
    callback = fit(model := Net(), score_fn=score_fn, precision=precision)
    predictor = NPPredictor(model.train(training), callback.head, score_fn=score_fn)
    labels = predictor(NEW)
    torch.compiler.reset()
    assert torch.equal(torch.compile(predictor, backend="eager", fullgraph=True)(NEW), labels)
    program = torch.export.export(predictor, (NEW[:9],), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert torch.equal(program.module()(NEW), labels)
    assert model.training == training


def test_it_never_reads_from_its_device():
    fit(Net(), score_fn=probability)
    predictor = NPPredictor.from_checkpoint("a.ckpt", Net(), score_fn=probability).to("meta")
    assert predictor(NEW).is_meta


def test_scores_of_another_kind():
    two, one = Net(outputs=2), Net()
    head = fit(two, score_fn=lambda model, batch: model(batch[0]).softmax(1)[:, 1]).head
    with pytest.raises(UnsafeSetupError, match=r"2 columns.*score_fn"):
        head(two.eval()(NEW))
    head = fit(one, score_fn=probability).head
    with pytest.raises(UnsafeSetupError, match=r"leave \[0, 1\].*score_fn"):
        head(one.eval()(NEW))
    head = fit(one.train()).head
    with pytest.warns(GuaranteeWarning, match="look like probabilities"):
        head(one.eval()(NEW).sigmoid())
    head = fit(two.train(), score_fn=lambda model, batch: model(batch[0]).diff()).head
    assert torch.equal(head(two.eval()(NEW)), head(two(NEW).diff()))


def test_bad_arguments():
    fit(Net())
    NPHead.from_checkpoint("a.ckpt").save("head.pt")
    for error, match, build in [
        (TypeError, "model must", lambda: NPPredictor.from_checkpoint("a.ckpt", nn.Linear)),
        (TypeError, "head must", lambda: NPPredictor(Net(), 0.5)),
        (TypeError, "score_fn must", lambda: NPPredictor(Net(), NPHead(), score_fn="absent")),
        (NotCalibratedError, "not calibrated", lambda: NPPredictor(Net(), NPHead())(NEW)),
        (CheckpointError, "no weights", lambda: NPPredictor.from_checkpoint("head.pt", Net())),
        (CheckpointError, "another design", lambda: NPPredictor.from_checkpoint("a.ckpt", Net(outputs=2))),
        (CheckpointError, "no weights for", lambda: NPPredictor.from_checkpoint("a.ckpt", nn.LSTM(4, 4))),
    ]:
        with pytest.raises(error, match=match):
            build()


class Scaling(Net):
    def __init__(self, scale, limit=1e9):
        super().__init__()
        self.scale, self.limit = scale, limit

    def forward(self, x):
        return super().forward((x.flatten(1) / self.scale).clamp(max=self.limit))


@pytest.mark.parametrize(
    ("x", "trained", "loaded"),
    [
        ((40 * X + 120).clamp(0, 255).byte(), (255,), (1,)),
        (1000 * X, (1000,), (255,)),
        (X, (1, 1.0), (1,)),
        (torch.cat([X[:, :3], (X[:, 3:] > 0).float()], dim=1), (2,), (1,)),
    ],
)
def test_the_made_up_batch_spans_the_inputs_range(x, trained, loaded):
    fit(Scaling(*trained), make_loader(x, Y))
    NPPredictor.from_checkpoint("a.ckpt", Scaling(*trained))
    with pytest.raises(UnsafeSetupError, match="trial batch differently"):
        NPPredictor.from_checkpoint("a.ckpt", Scaling(*loaded))


def test_made_up_codes_are_valid_for_every_column():
    batch = torch.stack([X[:, 0], Y.float(), (7 * X[:, 1]).abs().round()], dim=1)
    made_up = probe_batch(layout_of(batch))
    assert all(torch.isin(made_up[:, column], batch[:, column]).all() for column in (1, 2))
    assert batch[:, 0].min() <= made_up[:, 0].min() < made_up[:, 0].max() <= batch[:, 0].max()


def test_an_inner_network_that_cannot_take_the_batch():
    fit(Scaling(2), make_loader(X.reshape(-1, 2, 2), Y))
    with pytest.warns(GuaranteeWarning, match="Use that module"):
        NPPredictor.from_checkpoint("a.ckpt", Net().body)


def test_an_attribute_that_changes_after_a_first_prediction():
    callback = fit(model := Shifted())
    predictor = NPPredictor(model, callback.head)
    predictor(NEW), callback.predict(NEW)
    model.shift = 2.0
    for predict in (predictor, callback.predict):
        with pytest.raises(UnsafeSetupError, match="trial batch differently"):
            predict(NEW)


class Predicting(Net):
    def predict_step(self, batch):
        return self.trainer.callbacks[0].predict(batch[0])


def test_hooks_apply_once_within_a_step_and_are_missed_in_a_run_without_them():
    class Data(HalvingData):
        def predict_dataloader(self):
            return make_loader(2 * NEW, NEW_Y)

    callback = fit(model := Predicting(), Data())
    assert torch.equal(torch.cat(model.trainer.predict(model, Data())), expected(model, callback.head))
    with pytest.warns(GuaranteeWarning, match="which this run lacks"):
        model.trainer.predict(model, make_loader(2 * NEW, NEW_Y))


def test_a_hook_that_asks_its_trainer_runs_without_one():
    class Guarded(Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / 2 + (torch.randn(4) if self.trainer.training else 0), batch[1]

    callback = fit(model := Guarded(), make_loader(2 * X, Y))
    assert torch.equal(NPPredictor.from_checkpoint("a.ckpt", Guarded())(2 * NEW), expected(model, callback.head))


@pytest.mark.parametrize("build", [lambda: nn.LazyLinear(1), lambda: Sampling(4, 1)])
def test_lazy_and_random_models(build):
    fit(NPClassifier(build()))
    assert NPPredictor.from_checkpoint("a.ckpt", NPClassifier(build()))(NEW).shape == (2000,)


class Sampling(nn.Linear):
    def forward(self, x):
        return super().forward(x + torch.randn_like(x))


class TakesADict(nn.Linear):
    def forward(self, entries):
        assert isinstance(entries, dict)
        return super().forward(entries["x"])


class ScalesADict(TakesADict):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch | {"x": 3 * batch["x"]}


@pytest.mark.parametrize(
    ("kind", "score_fn", "as_batch"),
    [
        (TakesADict, lambda model, batch: model(batch), lambda x, y: {"x": x, "label": y}),
        (ScalesADict, lambda model, batch: model(batch), lambda x, y: {"x": x, "label": y}),
        (TakesADict, lambda model, batch: model(batch[0]), lambda x, y: ({"x": x}, y)),
    ],
    ids=["score_fn", "hook", "within a pair"],
)
def test_a_head_calibrated_by_hand_takes_dicts_as_collect_scores_did(kind, score_fn, as_batch):
    torch.manual_seed(0)
    model, x = kind(4, 1), torch.randn(100, 4)
    batch = as_batch(x, torch.zeros(100).long())
    scores, _ = collect_scores(model, [batch], score_fn)
    predictor = NPPredictor(model, NPHead().calibrate(scores), score_fn=score_fn)
    assert torch.equal(predictor.scores(batch), scores)
    assert torch.equal(predictor.scores({"x": x}), scores)

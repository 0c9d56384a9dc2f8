"""Several labels, one class among many, and anomalies."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from np_torch import (
    NPROC,
    NPCallback,
    NPClassifier,
    NPHead,
    NPMulticlassHead,
    NPMultilabelHead,
    NPPower,
    NPPredictor,
    TabularNetwork,
    TooFewRowsError,
    UnsafeSetupError,
    collect_scores,
    np_roc,
)
from tests.scoring.test_batches_and_labels import Rows
from tests.tasks.kit import ROWS, OneClass, Several, draw, loader
from tests.training.callback.test_refusals import assert_refused
from tests.training.kit import Net, assert_same_weights, make_data, make_loader, make_trainer, reference_threshold

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:You defined", "ignore:Be aware")


def fit(model, data, *extra, **options):
    callback = NPCallback(**options)
    make_trainer(callback, *extra).fit(model, data)
    return callback


@pytest.mark.parametrize("protected_class", [0, 1])
def test_each_label_has_its_own_threshold_and_unknown_ones_are_left_out(protected_class):
    x, y = draw("multilabel")
    scores, labels = collect_scores(nn.Identity(), make_loader(x[:, :3], y), progress=False)
    torch.testing.assert_close(labels, y, equal_nan=True)
    head = NPMultilabelHead([0.05, 0.1, 0.2], protected_class=protected_class).calibrate(scores, labels)
    expected = [
        reference_threshold(x[y[:, k] == protected_class, k], head.alphas[k], 0.05, protected_class) for k in range(3)
    ]
    assert head.threshold.tolist() == expected
    beyond = scores < head.threshold if protected_class else scores > head.threshold
    assert torch.equal(head(scores) != protected_class, beyond)
    assert head(torch.full((1, 3), torch.nan)).tolist() == [[protected_class] * 3]
    rate = head.audit(scores, labels).rates[4]
    own = y[:, 2] == protected_class
    assert (rate.column, rate.label, rate.errors, rate.rows) == (2, protected_class, beyond[own, 2].sum(), own.sum())


def test_the_certificate_of_fourteen_labels_is_a_table():
    rng = np.random.default_rng(0)
    text = str(
        NPMultilabelHead([0.05] * 14).calibrate(rng.normal(size=(400, 14)), rng.random((400, 14)) < 0.5).certificate
    )
    table = text.splitlines()[4:19]
    assert table[0].split()[:2] == ["label", "α"]
    assert [line.split()[0] for line in table[1:]] == [str(label) for label in range(14)]
    assert len(set(map(len, table))) == 1
    assert len(text.splitlines()) == 20


def test_what_several_labels_refuse():
    x, y = draw("multilabel")
    rare, model, several = (
        torch.cat([y[:, :2], (torch.arange(ROWS) < 21)[:, None]], dim=1),
        Several(outputs=3),
        {"task": "multilabel"},
    )
    for error, match, labels, options in [
        (ValueError, 'task="multilabel"', y.nan_to_num(), {}),
        (ValueError, "NaN where unknown; row", y.nan_to_num(-1), several),
        (ValueError, r"shape \(N, L\)", y[:, 0], several),
        (ValueError, "each of the 3 labels", y, {**several, "alpha": [0.1, 0.2]}),
        (ValueError, "band_holdout is for two", y, {**several, "band_holdout": 0.5}),
        (TooFewRowsError, r"class 1 in label 2.*alpha=0\.14", rare, {**several, "protected_class": 1}),
        (UnsafeSetupError, "score_fn", y[:, :2], several),
    ]:
        assert_refused(error, match, make_loader(x, labels), model=model, **options)
    assert_refused(
        UnsafeSetupError, "needs an NPMultilabelHead", make_loader(x, y), model=Several(NPHead(), 3), **several
    )
    with pytest.raises(ValueError, match='task="multilabel"'):
        make_trainer().fit(NPClassifier(nn.Linear(4, 3)), make_loader(x, y.nan_to_num()))


def test_several_labels_with_own_alphas_groups_and_rows_set_aside():
    (x, y), patients = draw("multilabel"), torch.arange(ROWS) // 2
    options = {"task": "multilabel", "alpha": [0.05, 0.1, 0.2], "groups": patients}
    callback = fit(model := Several(outputs=3), make_loader(x, y), **options)
    assert [(each.alpha, each.grouped) for each in callback.head.certificate.labels] == [
        (0.05, True),
        (0.1, True),
        (0.2, True),
    ]
    changed = torch.where(torch.isin(patients, patients[callback.holdout_indices[0]])[:, None], -x, x)
    fit(other := Several(outputs=3), make_loader(changed, y), **options)
    assert_same_weights(model.state_dict(), other.state_dict())

    aside, model = draw("multilabel", 1), Several(NPMultilabelHead([0.1] * 3), 3)
    fit(model, make_loader(x, y), calibration_loader=make_loader(*aside))
    assert model.head.threshold == pytest.approx(
        model.head.blank().calibrate(model.eval()(aside[0]), aside[1]).threshold, abs=1e-5
    )


def test_the_other_classes_keep_their_arg_max():
    torch.manual_seed(0)
    labels = torch.arange(2000) % 10
    logits = torch.randn(2000, 10) + 2 * torch.eye(10)[labels]
    head = NPMulticlassHead([0.05, 0.1], priority=[8, 2], classes=10).calibrate(logits, labels)
    odds = logits.double().softmax(1).logit()
    rest = logits.index_fill(1, torch.tensor([8, 2]), -torch.inf).argmax(1)
    assert head.threshold[0].item() == pytest.approx(
        reference_threshold(odds[labels == 8, 8], protected_class=1), abs=1e-5
    )
    decided = head(logits)
    assert torch.equal(
        decided,
        torch.where(
            odds[:, 8] >= head.threshold[0] - 1e-5, 8, torch.where(odds[:, 2] >= head.threshold[1] - 1e-5, 2, rest)
        ),
    )
    audit, free = head.audit(logits, labels), (labels != 8) & (labels != 2)
    assert (audit.type2.errors, audit.type2.rows) == ((decided != labels)[free].sum(), 1600)
    assert audit.rates[1].errors == ((decided != 2) & (decided != 8))[labels == 2].sum()
    for options in ({"priority": [10]}, {"priority": [1, 2]}):
        with pytest.raises(ValueError, match="priority must name"):
            NPMulticlassHead([0.05], classes=10, **options)


def test_the_model_says_how_many_classes_there_are():
    x, y = draw("many")
    assert (
        fit(Net(outputs=7), make_loader(x, y), protected_class=1).head.settings
        == NPMulticlassHead([0.05], priority=[1], classes=7).settings
    )
    few = fit(Net(outputs=5), make_loader(x, y), protected_class=[4, 0], alpha=[0.05, 0.1]).head
    assert few.bounds == {4: 0.05, 0: 0.1}
    aside = make_loader(draw("many", 1)[0][y == 1], y[y == 1])
    assert fit(Net(outputs=5), make_loader(x, y), protected_class=1, calibration_loader=aside).head.classes == 5
    assert_refused(UnsafeSetupError, "Labels must be below 4", make_loader(x, y), model=Net(outputs=4))
    assert_refused(UnsafeSetupError, "randomize", make_loader(x, y), model=Net(outputs=5), randomize=True)
    assert_refused(TooFewRowsError, "0 rows of class 8", make_loader(x, y), model=Net(outputs=10), protected_class=8)

    callback = fit(Net(outputs=5), make_loader(x, y))
    make_trainer(callback).fit(Net(), make_loader(*make_data()))
    assert isinstance(callback.head, NPHead)


@pytest.mark.parametrize(
    ("name", "outputs", "options", "asked"),
    [
        ("many", 5, {"protected_class": 3}, {}),
        ("many", 6, {"protected_class": 1, "members": 2, "combine": "mean"}, {}),
        ("many", 5, {}, {"protected_class": 3}),
        ("many", 5, {"alphas": [0.1], "priority": [3], "classes": 5}, {}),
        ("multilabel", 3, {"task": "multilabel", "alpha": 0.1, "protected_class": 1}, {}),
        ("multilabel", 3, {"task": "multilabel", "alphas": [0.1, 0.1, 0.2], "members": 2, "combine": "mean"}, {}),
        ("multilabel", 3, {}, {"task": "multilabel"}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_classifier(name, outputs, options, asked):
    def run(epochs, **resume):
        torch.manual_seed(0)
        model = NPClassifier(TabularNetwork(outputs, in_features=4, hidden=[16]), lr=0.03, **options)
        extra = (
            NPCallback(**asked),
            EMAWeightAveraging(decay=0.5),
            ModelCheckpoint(".", "end", enable_version_counter=False),
        )
        trainer = make_trainer(*extra, max_epochs=epochs)
        trainer.fit(model, make_loader(*draw(name)), make_loader(*draw(name, 1)), **resume)
        return model, trainer

    (model, trainer), (x, y) = run(2), draw(name, 2)
    labels = model.predict(x)
    assert (labels == y)[~y.isnan()].float().mean() > 0.4
    assert model.head.columns == outputs
    (results,) = trainer.test(model, make_loader(x, y), verbose=False)
    true, decided, suffix = (y[:, 2], labels[:, 2], "/label_2") if name == "multilabel" else (y, labels, "")
    assert results[f"test_error_class_1{suffix}"] == pytest.approx((decided[true == 1] != 1).float().mean().item())
    assert torch.equal(NPClassifier.load_from_checkpoint("end.ckpt").predict(x), labels)
    fresh = NPClassifier(TabularNetwork(outputs, in_features=4, hidden=[16]), **options)
    assert torch.equal(NPPredictor.from_checkpoint("end.ckpt", fresh)(x), labels)
    if "classes" not in options:
        assert set(NPClassifier.load_from_checkpoint("end.ckpt", alpha=0.3).head.bounds.values()) == {0.3}
    assert run(3, ckpt_path="end.ckpt")[0].head.settings == model.head.settings


class Autoencoder(OneClass):
    def __init__(self):
        super().__init__(outputs=4)

    def training_step(self, batch, batch_idx):
        return self.error(batch).mean()

    def error(self, batch):
        x = batch["x"] if isinstance(batch, dict) else batch if isinstance(batch, torch.Tensor) else batch[0]
        return (self(x) - x).square().mean(dim=1)


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: x,
        TensorDataset,
        lambda x: TensorDataset(x, x),
        lambda x: TensorDataset(x, torch.ones(ROWS)),
        lambda x: [{"x": row} for row in x],
    ],
)
def test_anomalies_in_any_form_of_batch(rows):
    (x,), (new,), model = draw("anomaly"), draw("anomaly", 1), Autoencoder()
    assert_refused(UnsafeSetupError, "score_fn", DataLoader(rows(x), 32), model=model, task="anomaly")
    callback = fit(model, DataLoader(rows(x), 32), task="anomaly", score_fn="error")
    assert callback.head.threshold.item() == pytest.approx(
        reference_threshold(model.eval().error(x[callback.holdout_indices[0]]))
    )
    assert torch.equal(callback.predict(new), (model.error(new) > callback.head.threshold).long())
    assert callback.predict(9 * new).float().mean() > 0.9
    given = fit(
        Autoencoder(),
        DataLoader(rows(x), 32),
        task="anomaly",
        score_fn="error",
        calibration_loader=DataLoader(rows(new), 32),
    )
    assert given.head.certificate.n == ROWS


def test_anomalies_keep_a_second_input_and_refuse_labels():
    class Masked(Net):
        training_step = OneClass.training_step

        def forward(self, x, mask=None):
            return super().forward(x if mask is None else x * mask)

    (x,), model = draw("anomaly"), Masked()
    callback = fit(model, make_loader(x, x > 0), task="anomaly")
    assert callback.head.threshold.item() == pytest.approx(
        reference_threshold(model.eval()(x.relu()[callback.holdout_indices[0]]))
    )
    for options in ({"protected_class": 1}, {"labels": "labels"}, {"band_holdout": 0.5}, {"task": "regression"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            NPCallback(**{"task": "anomaly", **options})
    assert_refused(
        UnsafeSetupError, "protects class 0", loader(x), model=OneClass(NPHead(protected_class=1)), task="anomaly"
    )


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("ignored", [-1, -100, 255])
def test_the_metrics_ignore_an_index(ignored, streaming):
    x, y = make_data()
    scores, labels = x[:, 0], y.masked_fill(torch.arange(300) % 7 == 0, ignored)
    kept = labels != ignored
    assert (
        np_roc(scores, labels.numpy(), ignore_index=ignored).lower.tolist()
        == np_roc(scores[kept], y[kept]).lower.tolist()
    )
    ours, plain = NPPower(0.1, streaming=streaming, ignore_index=ignored), NPPower(0.1, streaming=streaming)
    ours.update(scores[:1], labels[:1]), ours.update(scores, labels), plain.update(scores[kept], y[kept])
    assert ours.compute() == plain.compute() > 0
    with pytest.raises(ValueError, match="Labels must be 0 or 1"):
        NPROC(ignore_index=ignored - 1).update(scores, labels)


def test_a_binary_column_never_stands_in_for_labels_of_more_classes():
    x, y = draw("many")
    assert_refused(ValueError, "label_key", DataLoader(TensorDataset(x, y, y % 2), 32), model=Net(outputs=5))


def test_the_batches_overrule_a_rare_exposed_class():
    x, y = make_data(3000)
    rows = Rows(x, y, targets=y.index_fill(0, torch.where(y == 1)[0][2], 2))
    assert isinstance(fit(Net(), DataLoader(rows, 300)).head, NPHead)


def test_several_labels_in_the_middle_of_a_batch():
    x, y = draw("multilabel")
    rows, model = DataLoader(TensorDataset(x, y, torch.arange(ROWS)), 32), Several(outputs=3)
    assert_refused(ValueError, "label_key", rows, model=model, task="multilabel")
    callback = fit(model, rows, task="multilabel", label_key=1)
    labels = callback.head(model.eval()(x))
    assert torch.equal(NPPredictor(model, callback.head)([x, y, torch.arange(ROWS)]), labels)
    assert torch.equal(callback.predict(x), labels)


def test_anomalies_with_unreadable_test_labels_are_not_taken_for_normal(capsys):
    (x,), model = draw("anomaly"), OneClass()
    callback = fit(model, loader(x), task="anomaly")
    model.trainer.test(model, make_loader(x, torch.arange(ROWS) % 4), verbose=False)
    assert callback.audits == ()
    assert "Labels must be 0 or 1" in capsys.readouterr().out

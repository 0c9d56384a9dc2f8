"""`verify` and `recalibrate` find the held-out rows, and take no others."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset, default_collate

from np_torch import (
    CheckpointError,
    GuaranteeWarning,
    NPCallback,
    NPClassifier,
    NPHead,
    NPPredictor,
    UnsafeSetupError,
    recalibrate,
)
from tests.stored_models import Halving
from tests.tasks.kit import FORMAT2_TASKS, TASKS, draw, loader
from tests.test_stored import FIXTURES
from tests.training.kit import Net, make_data, make_loader, make_trainer, reference_threshold

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:You defined", "ignore:Be aware")

X, Y = make_data(600)
DATA = TensorDataset(X, Y)


def fit(model, train=None, precision="32-true", **options):
    callback = NPCallback(**options)
    trainer = make_trainer(callback, precision=precision)
    trainer.fit(model, train or DataLoader(DATA, 32, shuffle=True))
    trainer.save_checkpoint("a.ckpt")
    model.eval()
    return callback


def shifted(model):
    """Return a function, on arrays, that scores a little otherwise."""
    return lambda x: (1.1 * model(x + 0.02 * x.flip(1)) + 0.3).numpy()


def thresholds(certificate):
    return [bound.thresholds[0] for bound in certificate.bounds]


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.name)
def test_every_task(task):
    x, *labels = draw(task.name)
    callback = fit(model := task.build(), loader(x, *labels), **task.options)
    (held,), split = callback.holdout_indices, torch.load("a.ckpt")["np_torch"]["split"]
    predictor = NPPredictor.from_checkpoint("a.ckpt", task.build())
    for rows in (DataLoader(TensorDataset(x, *labels), 50, shuffle=True), loader(x[held], *(y[held] for y in labels))):
        assert predictor.verify(rows).rows == len(held)
        shipped = recalibrate("a.ckpt", shifted(model), rows)
        with torch.no_grad():
            scores = torch.from_numpy(shifted(model)(x[held]))
        assert thresholds(shipped.certificate) == pytest.approx(task.thresholds(scores, labels, held, split), abs=1e-4)
    assert type(shipped.head) is type(callback.head)
    assert shipped.verify(rows).largest_difference < 1e-4
    with pytest.raises(UnsafeSetupError, match=r"\d+ of [\d,]+ rows changed sides.*recalibrate"):
        predictor.verify(loader(x + 0.05, *labels))

    shipped.save("shipped.ckpt")
    looser = NPPredictor.from_checkpoint("shipped.ckpt", shifted(model), alpha=0.2)
    assert thresholds(looser.certificate) == pytest.approx(task.thresholds(scores, labels, held, split, 0.2), abs=1e-4)
    assert looser.certificate == recalibrate("a.ckpt", shifted(model), rows, alpha=0.2).certificate
    assert looser(x).shape == predictor(x).shape


def test_it_reads_the_held_out_rows_alone_and_leaves_the_model_as_it_was():
    class Counted(Dataset):
        def __len__(self):
            return len(X)

        def __getitem__(self, row):
            read.add(row)
            return DATA[row]

    callback, read = fit(model := Net()), set()
    state = copy.deepcopy(model.train().state_dict())
    assert "Verified on" in str(NPPredictor(model, callback.head).verify(DataLoader(Counted(), 32, shuffle=True)))
    assert "a Net, through recalibrate" in str(recalibrate("a.ckpt", model, DataLoader(Counted(), 32)).certificate)
    assert read == set(callback.holdout_indices[0].tolist())
    assert model.training
    assert all(torch.equal(value, state[key]) for key, value in model.state_dict().items())


def test_other_rows_get_no_certificate():
    (held,) = fit(model := Net(), holdout=140).holdout_indices
    trained = torch.tensor([row for row in range(len(X)) if Y[row] == 0 and row not in held])[: len(held)]
    for rows, match in [
        (Subset(DATA, trained), "rank correlation"),
        (Subset(DATA, held.flip(0)), "rank correlation"),
        (Subset(DATA, held[1:]), "The loader has"),
        (Subset(DATA, [*range(590), 0, *range(590, 600)]), "601 rows, and the fit had 600"),
        (TensorDataset(X.flip(0), Y.flip(0)), "labels are not"),
        (TensorDataset(torch.randn(600, 4), Y), "rank correlation"),
        (Subset(DATA, []), "no rows"),
    ]:
        with pytest.raises(UnsafeSetupError, match=match):
            recalibrate("a.ckpt", model, DataLoader(rows, 32))
        with pytest.raises(UnsafeSetupError, match=match):
            NPPredictor.from_checkpoint("a.ckpt", Net()).verify(DataLoader(rows, 32))
    mixed = torch.where(torch.arange(len(held)) % 5 < 3, held, trained)
    with pytest.warns(GuaranteeWarning, match="leaves open"):
        assert recalibrate("a.ckpt", model, DataLoader(Subset(DATA, mixed), 32)).certificate.warnings
    with pytest.raises(UnsafeSetupError, match="other way"):
        recalibrate("a.ckpt", lambda x: -model(x), make_loader(X, Y))
    with pytest.raises(UnsafeSetupError, match="augmentation"):
        recalibrate("a.ckpt", model, DataLoader(DATA, 32, collate_fn=lambda rows: [torch.randn(len(rows), 4)]))


def by_size(rows):
    return default_collate(sorted(rows, key=lambda row: row[0].norm()))


@pytest.mark.parametrize(
    "rows",
    [
        list(make_loader(X, Y)),
        DataLoader(X, 32),
        DataLoader(DATA, 32, collate_fn=by_size),
        DataLoader(DATA, batch_sampler=[range(7), range(7, 600)]),
        DataLoader([{"x": x, "label": y} for x, y in DATA], 32, drop_last=True),
    ],
)
def test_other_forms_of_loader(rows):
    callback = fit(model := Net())
    assert NPPredictor(model, callback.head).verify(rows).largest_difference < 1e-4
    assert recalibrate(callback.head, model, rows).head.threshold == pytest.approx(callback.head.threshold, abs=1e-4)


def test_groups_doubts_the_band_and_the_coin_stay():
    model = type("Scaling", (Net,), {"unpack": lambda self, batch: (2 * batch[0], batch[1])})()
    with pytest.warns(GuaranteeWarning):
        callback = fit(model, groups=torch.arange(600) // 2, band_holdout=0.3, randomize=True, protected_class=1)
    before, (held,) = callback.head.certificate, callback.holdout_indices
    for rows, type2_n in [(DATA, before.type2_n), (Subset(DATA, held), 0)] * 3:
        with pytest.warns(GuaranteeWarning, match="training_step"):
            after = recalibrate("a.ckpt", shifted(model), DataLoader(rows, 32)).certificate
        assert (after.grouped, after.warnings, after.rank, after.type2_n) == (
            True,
            before.warnings,
            before.rank,
            type2_n,
        )


@pytest.mark.parametrize("band", [0, 1e-9])
def test_a_fit_with_calibration_loader(band):
    x, y = make_data(seed=1)
    callback = fit(model := Net(), calibration_loader=make_loader(x, y), band_holdout=band)
    with torch.no_grad():
        expected = reference_threshold(torch.from_numpy(shifted(model)(x[y == 0])))
    for rows in (make_loader(x, y, shuffle=True), list(make_loader(x, y))):
        assert recalibrate("a.ckpt", shifted(model), rows).head.threshold.item() == pytest.approx(expected, abs=1e-4)
    if not band:
        assert NPPredictor(model, callback.head).verify(list(make_loader(x, y, shuffle=True))).rows == 150
    with pytest.raises(UnsafeSetupError, match="calibration_loader"):
        recalibrate("a.ckpt", model, make_loader(X[:300], y))


@pytest.mark.parametrize(
    "options", [{"members": 3}, {"members": 3, "combine": "mean"}, {"members": 5, "combine": "crossfit"}]
)
def test_members(options):
    model = NPClassifier(nn.Linear(4, 1), **options)
    head = fit(model).head
    assert NPPredictor(model, head).verify(make_loader(X, Y)).largest_difference < 1e-4
    shipped = recalibrate("a.ckpt", lambda x: model(x) + 1, make_loader(X, Y))
    assert shipped.head.threshold == pytest.approx(head.threshold + 1, abs=1e-4)
    assert shipped.certificate.proved == head.certificate.proved


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*deprecated")
def test_an_int8_copy_is_certified_one_row_at_a_time_and_loads_again():
    def one_by_one(network, batch):
        return torch.cat([network(row) for row in batch[0].split(1)])

    def quantised(model):
        return torch.ao.quantization.quantize_dynamic(model, {nn.Linear})

    fit(model := Net())
    with pytest.warns(GuaranteeWarning, match="alone and in a batch"):
        assert recalibrate("a.ckpt", quantised(model), make_loader(X, Y)).certificate.warnings
    shipped = recalibrate("a.ckpt", quantised(model), make_loader(X, Y), score_fn=one_by_one)
    shipped.save("int8.ckpt"), shipped.head.save("head.pt")
    for path, source in [("int8.ckpt", Net(seed=1)), ("head.pt", model)]:
        assert torch.equal(NPPredictor.from_checkpoint(path, quantised(source), score_fn=one_by_one)(X), shipped(X))
    with pytest.raises(UnsafeSetupError, match="score_fn"):
        NPPredictor.from_checkpoint("int8.ckpt", quantised(model))


def test_hooks_and_16_bits():
    fit(model := Halving(), precision="bf16-mixed")
    assert NPPredictor.from_checkpoint("a.ckpt", Halving).verify(make_loader(X, Y, batch_size=7)).rows
    shipped = recalibrate("a.ckpt", model, make_loader(X, Y))
    assert shipped.certificate.precision == "32-true"
    torch.testing.assert_close(shipped.scores(X), model(X / 2))


def test_what_cannot_work_says_why():
    head = fit(model := Net()).head
    NPHead().calibrate(np.arange(100.0)).save("by_hand.pt")
    for error, match, attempt in [
        (CheckpointError, "no held-out scores", lambda: recalibrate("by_hand.pt", model, make_loader(X, Y))),
        (TypeError, "scorer must", lambda: recalibrate("a.ckpt", "model.onnx", make_loader(X, Y))),
        (TypeError, "loader must", lambda: recalibrate("a.ckpt", model, X)),
        (ValueError, "its own score", lambda: recalibrate("a.ckpt", lambda x: model(x)[:1], make_loader(X, Y))),
        (UnsafeSetupError, "recalibrate", lambda: NPPredictor(shifted(model), head)),
    ]:
        with pytest.raises(error, match=match):
            attempt()
    with pytest.raises(UnsafeSetupError, match="trial batch differently"):
        NPPredictor(lambda x: model(x), recalibrate("a.ckpt", shifted(model), make_loader(X, Y)).head)


@pytest.mark.parametrize("task", [None, *FORMAT2_TASKS], ids=lambda task: task and task.name)
def test_checkpoints_of_released_formats(task):
    if task is None:
        path, model, rows = FIXTURES / "format1.ckpt", Net(), torch.load(FIXTURES / "format1-rows.pt")
    else:
        path, model = FIXTURES / f"format2-{task.name}.ckpt", task.build()
        rows = torch.load(FIXTURES / "format2-rows.pt")[task.name]["rows"]
    predictor = NPPredictor.from_checkpoint(path, model)
    assert predictor.verify(loader(*rows)).largest_difference < 1e-4
    again = recalibrate(path, model, loader(*rows)).certificate
    assert thresholds(again) == pytest.approx(thresholds(predictor.certificate), abs=1e-4)


def test_the_rows_that_the_advice_names_are_taken():
    head = fit(model := Net()).head
    assert NPPredictor(model, head).verify(DataLoader(Subset(DATA, head.evidence.holdout.unique()), 32)).rows


def test_a_model_whose_own_fit_trained_on_the_rows_is_doubted():
    fit(other := Net(), seed=7)
    fit(Net())
    with pytest.warns(GuaranteeWarning, match="trained on the checkpoint's held-out rows"):
        assert recalibrate("a.ckpt", other, make_loader(X, Y)).certificate.warnings
    NPPredictor.from_checkpoint("a.ckpt", other)
    assert not recalibrate("a.ckpt", other, make_loader(X, Y)).certificate.warnings


@pytest.mark.filterwarnings("ignore::np_torch.GuaranteeWarning")
def test_a_function_around_a_model_in_train_mode_is_explained():
    fit(model := Net())
    model.train().body[1].eval()
    with pytest.warns(UserWarning, match=r"train mode.*eval\(\)"):
        recalibrate("a.ckpt", lambda x: model(x), make_loader(X, Y))

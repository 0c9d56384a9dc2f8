"""What scoring again, the record of earlier fits, and the real loops show. Each piece of advice is followed."""

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, Subset, SubsetRandomSampler, TensorDataset
from torchmetrics import SumMetric

from np_torch import GuaranteeWarning, NPCallback, NPHead, NPPredictor, UnsafeSetupError, collect_scores
from tests.training.kit import ROWS, Net, ValidatedNet, make_data, make_loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error::np_torch.GuaranteeWarning", "ignore:You defined")

X, Y = make_data()
NEW = make_data(seed=1)


def fit(model, *loaders, others=(), trainer=None, ckpt_path=None, **options):
    callback = NPCallback(**options)
    run = make_trainer(*others, callback, ModelCheckpoint(".", "{epoch}", save_top_k=-1), **trainer or {})
    run.fit(model, *loaders or [make_loader(X, Y)], ckpt_path=ckpt_path)
    return callback, run


def assert_doubted(match, *arguments, **options):
    with pytest.warns(GuaranteeWarning, match=match):
        callback, run = fit(*arguments, **options)
    stored = NPHead.from_checkpoint(run.checkpoint_callback.best_model_path).certificate.warnings
    assert stored == callback.head.certificate.warnings != ()


class Pooling(Net):
    def __init__(self, masks):
        super().__init__()
        self.masks = masks

    def forward(self, x):
        lengths = (x[..., 0] != 0).sum(1, keepdim=True) if self.masks else x.shape[1]
        return super().forward(x.sum(1) / lengths)


def padded():
    def pad(rows):
        return pad_sequence([row[0] for row in rows], batch_first=True), torch.stack([row[1] for row in rows])

    return DataLoader([(X[row].repeat(1 + row % 5, 1), Y[row]) for row in range(ROWS)], 32, collate_fn=pad)


def test_padding_must_be_masked():
    assert_doubted("alone and in a batch", Pooling(masks=False), padded())
    with pytest.warns(GuaranteeWarning, match="alone and in a batch"):
        collect_scores(Pooling(masks=False), padded(), progress=False)
    assert not fit(Pooling(masks=True), padded())[0].head.certificate.warnings


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*deprecated")
def test_dynamic_quantisation_must_take_one_row_at_a_time():
    torch.manual_seed(0)
    model = torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(4, 1)), {nn.Linear})
    with pytest.warns(GuaranteeWarning, match="alone and in a batch"):
        collect_scores(model, make_loader(X, Y), progress=False)
    scores, _ = collect_scores(model, make_loader(X, Y), lambda net, batch: torch.cat([*map(net, batch[0].split(1))]))
    assert len(scores) == ROWS


def test_an_observer_that_keeps_learning():
    model = nn.Sequential(torch.ao.quantization.FakeQuantize(), nn.Linear(4, 1))
    with pytest.warns(GuaranteeWarning) as caught:
        collect_scores(model, make_loader(X, Y), progress=False)
    assert any("disable_observer" in str(each.message) for each in caught)
    assert len(collect_scores(model.apply(torch.ao.quantization.disable_observer), make_loader(X, Y))[0]) == ROWS


@pytest.mark.parametrize("how", ["second fit", "resume", "another wrapper"])
@pytest.mark.parametrize("seen", ["trained", "validated", "never"])
@pytest.mark.slow
def test_calibration_rows_that_an_earlier_fit_saw(how, seen):
    first, other = ValidatedNet(), ValidatedNet()
    fit(first, make_loader(X, Y), make_loader(*NEW))
    other.body = first.body
    model = {"second fit": first, "resume": ValidatedNet(), "another wrapper": other}[how]
    rows = {"trained": (X, Y), "validated": NEW, "never": make_data(seed=2)}[seen]
    options = {"calibration_loader": make_loader(*rows), "trainer": {"max_epochs": 3}}
    options["ckpt_path"] = "epoch=1.ckpt" if how == "resume" else None
    if seen == "never":
        assert not fit(model, make_loader(*make_data(seed=3)), **options)[0].head.certificate.warnings
    else:
        assert_doubted("earlier fit", model, make_loader(*make_data(seed=3)), **options)


def test_a_sampler_that_lightning_swaps():
    data = TensorDataset(*make_data(600))
    aside, train = (DataLoader(data, 32, sampler=SubsetRandomSampler(range(*ends))) for ends in [(200,), (200, 600)])
    with pytest.raises(UnsafeSetupError, match="train loader contains"):
        fit(Net(), train, calibration_loader=aside, trainer={"overfit_batches": 3})
    train = DataLoader(Subset(data, range(200, 600)), 32)
    assert fit(Net(), train, calibration_loader=aside, trainer={"overfit_batches": 3})[0].head.is_calibrated


def test_calibration_rows_reach_no_layer_and_no_metric():
    class Starting(ValidatedNet):
        def __init__(self):
            super().__init__()
            self.register_buffer("centre", torch.zeros(4))
            self.rows, self.is_set = SumMetric(), False

        def forward(self, x):
            if not self.is_set:
                self.centre, self.is_set = x.mean(0), True
            self.rows.update(len(x))
            return super().forward(x - self.centre)

    fit(model := Starting(), calibration_loader=make_loader(*NEW))
    assert torch.equal(model.centre, X[:32].mean(0))
    assert model.rows.compute() == 2 * ROWS


class Passes(IterableDataset):
    def __init__(self, *repeats):
        self.repeats = list(repeats)

    def __iter__(self):
        for _ in range(self.repeats.pop(0) if len(self.repeats) > 1 else self.repeats[0]):
            yield NEW


def test_the_pass_that_calibrates_is_checked_for_repeats():
    with pytest.warns(UserWarning, match="repeats each of its rows 2 times"):
        assert not fit(Net(), calibration_loader=DataLoader(Passes(1, 2), None))[0].head.is_calibrated
    with pytest.raises(UnsafeSetupError, match="repeats each"):
        fit(Net(), calibration_loader=DataLoader(Passes(10**9), None))


class Prepare(L.Callback):
    def __init__(self, change):
        self.change = change

    def on_train_batch_start(self, trainer, module, batch, *_):
        batch[:] = self.change(*batch)

    on_validation_batch_start = on_test_batch_start = on_predict_batch_start = on_train_batch_start


def test_inputs_that_a_callback_prepares():
    others, loaders = [Prepare(lambda x, y: (x - 1, y))], (make_loader(X, Y), make_loader(*NEW))
    assert_doubted("validation_step.*score_fn", ValidatedNet(), *loaders, others=others)
    _, run = fit(model := ValidatedNet(), others=others)
    with pytest.warns(GuaranteeWarning, match="In predict_step"):
        run.predict(model, loaders[1])

    callback, run = fit(model := ValidatedNet(), *loaders, others=others, score_fn=lambda net, batch: net(batch[0] - 1))
    run.predict(model, loaders[1]), run.test(model, loaders[1], verbose=False)
    assert callback.audits[0].type1.errors == callback.predict(NEW[0])[NEW[1] == 0].sum()


def test_labels_that_a_callback_recodes():
    others = [Prepare(lambda x, y: (x, 1 - y))]
    assert_doubted("turns the label 0 into 1", Net(), make_loader(X, Y, batch_size=10), others=others)
    callback, _ = fit(Net(), others=others, label_key=lambda batch: 1 - batch[1])
    assert (Y[callback.holdout_indices] == 1).all()


class ScalesInUse(nn.Module):
    def forward(self, x):
        return x if self.training else (x - 10) / 3


class TrainsOnScaledRows(ValidatedNet):
    def __init__(self):
        super().__init__()
        self.body.insert(0, ScalesInUse())

    def on_validation_model_eval(self):
        self.eval().body[0].train()


@pytest.mark.slow
def test_a_layer_that_validation_keeps_in_train_mode():
    loaders, other = [make_loader(X, Y), make_loader(*NEW)], make_data(seed=2)
    for options in ({}, {"calibration_loader": make_loader(*other)}):
        assert_doubted("body.0 in train mode", TrainsOnScaledRows(), *loaders, **options)
    assert_doubted("In training_step", TrainsOnScaledRows())
    for given in (loaders, loaders[:1]):
        assert fit(TrainsOnScaledRows(), *given, eval_dataset=TensorDataset(3 * X + 10, Y))[0].head.is_calibrated
        fit(TrainsOnScaledRows(), *given, calibration_loader=make_loader(3 * other[0] + 10, other[1]))


def test_a_hook_that_does_something_else_in_one_loop():
    class Staged(ValidatedNet):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / (1 if self.trainer.predicting else 5), batch[1]

    _, run = fit(model := Staged())
    run.test(model, make_loader(*NEW), verbose=False)
    with pytest.warns(GuaranteeWarning, match="something else in this loop"):
        run.predict(model, make_loader(*NEW))


@pytest.mark.parametrize(
    ("slip", "match"), [(lambda x: 255 * x, "far from"), (lambda x: x.repeat(1, 1, 2, 2), "shape")]
)
def test_a_first_batch_far_from_the_held_out_ones(slip, match):
    model, images = ValidatedNet(), X.sigmoid().view(-1, 1, 2, 2)
    model.body.insert(0, nn.Sequential(nn.AdaptiveMaxPool2d(2), nn.Flatten()))
    callback, run = fit(model, make_loader(images, Y))
    NPPredictor(model, callback.head)(images[:1])
    with pytest.warns(GuaranteeWarning, match=match):
        NPPredictor(model, callback.head)(slip(images))
    with pytest.warns(GuaranteeWarning, match=match):
        run.predict(model, make_loader(slip(images), Y))


def test_a_balanced_sampler_stays_balanced():
    x, y = make_data(3000, classes=10)
    y = (y == 0).long()
    sampler = torch.utils.data.WeightedRandomSampler(1 / torch.bincount(y)[y], len(y))
    _, run = fit(Net(), make_loader(x, y, sampler=sampler), protected_class=1, trainer={"max_steps": 1})
    weights, kept = run.train_dataloader.sampler.weights, y[run.train_dataloader.dataset.indices]
    assert weights[kept == 1].sum() == pytest.approx(weights[kept == 0].sum())


def test_no_single_row_is_left_for_any_batch_norm():
    model = Net()
    model.body[1] = nn.Sequential(nn.Unflatten(1, (8, 1, 1)), nn.BatchNorm2d(8), nn.Flatten())
    assert fit(model, holdout=ROWS - 7 * 32 - 1)[0].head.is_calibrated


def test_an_earlier_setup_may_count_the_steps():
    counting = L.pytorch.callbacks.LambdaCallback(setup=lambda trainer, *_, **__: trainer.estimated_stepping_batches)
    assert fit(Net(), others=[counting])[0].head.is_calibrated

import numpy as np
import pytest
import torch

from np_torch import NPHead, np_roc
from np_torch.reports.outcomes import Outcomes, Run
from np_torch.reports.picture import draw_run


def one_run(rows, protected=0, members=1, shift=0.0, change=lambda scores: scores):
    rng, labels = np.random.default_rng(0), np.arange(2 * rows) % 2
    head = NPHead(0.1, protected_class=protected, members=members)
    head.calibrate(rng.normal(shift + protected, size=(200, members)))
    scores = change(rng.normal(shift + labels[:, None], size=(2 * rows, members)))
    return Run(head, torch.from_numpy(scores), labels)


def draw(*runs, names=("ill", "well"), band=None):
    figure = draw_run(Outcomes(runs, "test rows", names), band)
    figure.draw_without_rendering()
    return figure.axes


def rows_on_each_side(ax):
    (line,) = ax.lines
    is_right = [bar.get_x() + bar.get_width() / 2 > line.get_xdata()[0] for bar in ax.patches]
    return np.bincount(is_right, [bar.get_height() for bar in ax.patches]).tolist()


@pytest.mark.parametrize("protected", [0, 1])
@pytest.mark.parametrize("members", [1, 4])
@pytest.mark.parametrize("shifts", [[3.0], [0.0, 50.0]])
def test_each_row_is_drawn_on_the_side_that_it_was_labelled(protected, members, shifts):
    runs = [one_run(100, protected, members, shift) for shift in shifts]
    labels = np.concatenate([run.labels for run in runs])
    decided = np.concatenate([run.head(run.scores).numpy() for run in runs])
    for ax, label in zip(draw(*runs), (protected, 1 - protected), strict=False):
        sides = np.bincount(decided[labels == label], minlength=2).tolist()
        assert rows_on_each_side(ax) == sides
        assert f"{sides[1 - label]} of {sum(sides)} wrong" in ax.get_title("left")


@pytest.mark.parametrize("protected", [0, 1])
def test_scores_on_the_threshold_and_beyond_all_numbers(protected):
    cutoff = one_run(1, protected).head.certificate.cutoffs[0]
    odd = np.repeat([cutoff, np.nan, np.inf, -np.inf, 1e30], 2)[:, None]
    run = one_run(500, protected, change=lambda scores: np.concatenate([odd, scores[10:]]))
    decided = run.head(run.scores).numpy()
    for ax, label in zip(draw(run), (protected, 1 - protected), strict=True):
        assert rows_on_each_side(ax) == np.bincount(decided[run.labels == label]).tolist()


@pytest.mark.slow
def test_the_band_is_there_only_where_the_rows_support_one():
    assert len(draw(one_run(28))) == 2, "0.9 ** 28 > 0.05"
    assert draw(one_run(29))[2].get_title() == "NP-ROC band of the test rows"
    assert draw(one_run(15), one_run(15))[2].get_title().startswith("Approximate")
    held_out = np_roc(range(200), [0] * 100 + [1] * 100)
    assert draw(one_run(5), band=held_out)[2].get_title() == "NP-ROC band of the held-out rows"


@pytest.mark.parametrize(
    ("names", "shown"), [(("$^$", "b"), "'$^$':"), (("a", "b" * 500), "protected:"), (("恶性", "良性"), "protected:")]
)
@pytest.mark.filterwarnings("error:Glyph")
def test_labels_stay_text_or_give_way(names, shown):
    assert draw(one_run(40), names=names)[0].get_title("left").startswith(shown)


def test_the_band_marks_the_rule_that_was_tested_and_is_left_out_for_subgroups():
    run = one_run(200)
    wrong = run.head(run.scores).numpy() != run.labels
    (mark,) = [line for line in draw(run)[2].lines if line.get_marker() == "D"]
    assert mark.get_xydata().tolist() == [[0.1, (~wrong[1::2]).mean()]]
    run.head.calibrate(np.linspace(-2, 2, 200), subgroups=np.arange(200) % 2)
    assert len(draw(run)) == 2


def test_the_usual_cut_off_of_probabilities_is_one_half():
    run = one_run(100, change=lambda scores: 1 / (1 + np.exp(-scores)))
    text = Outcomes([run], "rows", ("ill", "well")).describe_usual_rule(are_logits=False)
    assert f"'ill':  {(run.scores[run.labels == 0] > 0.5).sum()} of 100 wrong" in text
    assert "a score of 0.5" in text

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from np_torch import NPROCBand, np_roc
from np_torch.cli.main import main
from tests.cli.band_files import FLAGS, crossing_models, write_scores
from tests.metrics.samples import gaussian_rows

MODELS = crossing_models()


@pytest.fixture
def files(tmp_path):
    return [write_scores(tmp_path / f"{name}.csv", rows) for name, rows in MODELS.items()]


def run(capsys, *arguments):
    main(["band", *map(str, arguments)])
    return capsys.readouterr()


def test_prints_bounds_rounded_outwards_and_the_dominance_ranges(files, capsys):
    out, err = run(capsys, *files, *FLAGS, "--alpha", "0.0125", "--delta", "0.1", "--type2", "0.3")
    assert err == ""
    assert "at least 90%, each rule labels at most 1.25% of 'ham' rows as 'spam'" in out
    bands = {name: np_roc(*rows, delta=0.1) for name, rows in MODELS.items()}
    for name, rival in (("narrow", "wide"), ("wide", "narrow")):
        least, most, threshold = map(float, re.search(rf"{name} +(\S+)% +(\S+)% +score > (\S+)", out).groups())
        point = np_roc(*MODELS[name], delta=0.1, alphas=[0.0125]).at(0.0125)
        assert 0 <= 100 * (1 - point.upper) - least < 0.1
        assert 0 <= most - 100 * (1 - point.lower) < 0.1
        assert threshold == point.threshold
        first, last = bands[name].dominates(bands[rival])[-1]
        assert re.search(rf"{name} is better than {rival} for alpha in .*{first} to {last}\.", out)
        assert f"{name} has a type II error of at most 30% from alpha = {bands[name].least_alpha(0.3)} on." in out


@pytest.mark.parametrize("turned", [False, True])
def test_json_holds_the_bands_and_the_threshold_of_calibrate(tmp_path, capsys, turned):
    flags, sign = [*FLAGS, "--json", *["--higher-is-protected"] * turned], -1 if turned else 1
    files = [write_scores(tmp_path / f"{name}.csv", (sign * rows[0], rows[1])) for name, rows in MODELS.items()]
    result = json.loads(run(capsys, *files, *flags).out)
    assert [result[key] for key in ("format", "alpha", "protected", "other")] == [1, 0.05, "ham", "spam"]
    bands = [np_roc(sign * s, y ^ turned, protected_class=int(turned)) for s, y in MODELS.values()]
    for file, model, band in zip(files, result["models"], bands, strict=True):
        assert NPROCBand.from_dict(model["band"]) == band
        assert (model["type2_upper"], model["type2_lower"]) == (1 - band.at(0.05).lower, 1 - band.at(0.05).upper)
        main(["calibrate", file, *flags])
        assert model["threshold"] == json.loads(capsys.readouterr().out)["threshold"]
    assert result["models"][0]["dominates"] == {"wide": [list(ends) for ends in bands[0].dominates(bands[1])]}


def test_says_when_nothing_can_be_shown(tmp_path, capsys):
    files = [write_scores(tmp_path / name, gaussian_rows(40, 30)) for name in ("scores.csv", "scores.txt")]
    out, err = run(capsys, *files, *FLAGS, "--type2", "0.01")
    assert re.search(rf"{re.escape(files[1])} .* 100% +never: needs 59 protected rows +40 +30", out)
    assert "No model is shown to be better" in out
    assert "at most 1% at no alpha" in out
    assert "need at least 59 'ham' rows" in err
    assert json.loads(run(capsys, files[0], *FLAGS, "--json").out)["models"][0]["threshold"] == "inf"


def test_warns_of_a_reversed_score_and_of_other_labels_but_changes_nothing(files, tmp_path, capsys):
    scores, labels = MODELS["narrow"]
    reversed_file = write_scores(tmp_path / "reversed.csv", (-scores, labels), names=("ham", "junk"))
    out, err = run(capsys, files[0], *FLAGS, reversed_file, "--json")
    assert "Nothing was flipped" in err
    assert "name the other class differently ('spam', 'junk')" in err
    assert NPROCBand.from_dict(json.loads(out)["models"][1]["band"]) == np_roc(-scores, labels)


@pytest.mark.parametrize(
    ("name", "start"), [("b.PNG", b"\x89PNG"), ("b.svg", b"<?xml"), ("b.pdf", b"%PDF"), ("b.html", b"<!DOCTYPE html>")]
)
def test_writes_a_picture_or_a_page(files, tmp_path, capsys, name, start):
    out = run(capsys, *files, *FLAGS, "--log-alpha", "--output", tmp_path / name).out
    assert (tmp_path / name).read_bytes().startswith(start)
    assert out.endswith(f"Wrote {tmp_path / name}.\n")


def test_a_failed_write_keeps_the_old_picture(files, tmp_path, capsys, monkeypatch):
    def fill_the_disk(self, path, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(Figure, "savefig", fill_the_disk)
    (tmp_path / "b.png").write_bytes(b"old")
    with pytest.raises(SystemExit):
        run(capsys, *files, *FLAGS, "--output", tmp_path / "b.png")
    assert (tmp_path / "b.png").read_bytes() == b"old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.png", "narrow.csv", "wide.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["narrow.csv", "narrow.csv"], "given twice"),
        (["narrow.csv", "absent.csv"], "absent.csv"),
        (["narrow.csv", "one.csv"], "one.csv has only 'ham' rows"),
        (["narrow.csv", "nan.csv"], "nan.csv.*row 3"),
        (["narrow.csv", "--score", "risk"], "risk"),
        (["narrow.csv", "--type2", "20"], "strictly between 0 and 1"),
        (["narrow.csv", "--output", "b.txt"], r"must end in one of \.html"),
        (["narrow.csv", "--output", "narrow.csv"], "also an input"),
        (["narrow.csv", "--output", "absent/b.png"], "no folder"),
    ],
)
def test_a_mistake_gets_a_message_and_no_output(files, tmp_path, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    write_scores(tmp_path / "one.csv", gaussian_rows(100, 0))
    write_scores(tmp_path / "nan.csv", (np.array([1, np.nan, 2]), np.array([0, 1, 1])))
    with pytest.raises(SystemExit) as stop:
        run(capsys, "--output", "b.html", *FLAGS, *arguments)
    out, err = capsys.readouterr()
    assert (stop.value.code, out) == (2, "")
    assert re.search(message, err)
    assert not list(tmp_path.glob("b.*"))


@pytest.mark.slow
def test_imports_neither_lightning_nor_torch(files, tmp_path):
    code = (
        "import sys; from np_torch.cli.main import main; main(sys.argv[1:]);"
        "print([name for name in ('lightning', 'torch', 'matplotlib.pyplot') if name in sys.modules])"
    )
    command = [sys.executable, "-c", code, "band", *files, *FLAGS, "--output", str(tmp_path / "b.png")]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.endswith("b.png.\n[]\n")

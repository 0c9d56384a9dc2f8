"""Every command refuses a bad output path, and writes its files whole or not at all."""

import tempfile
from pathlib import Path

import pytest

from np_torch.files import whole_file
from tests.cli.band_files import FLAGS, crossing_models, write_scores
from tests.cli.patients import QUICK, RUN, TABLE, patients, write

TABLE_MODEL = Path(__file__).parents[1] / "fixtures" / "format1-table.ckpt"
# The name of each output, and the command that writes it when given its path.
COMMANDS = {
    "head.pt": ["calibrate", "s.csv", *FLAGS, "--save"],
    "triage.pt": ["calibrate", "s.csv", *FLAGS, "--other-alpha", 0.1, "--save"],
    "bands.html": ["band", "s.csv", *FLAGS, "--output"],
    "bands.png": ["band", "s.csv", *FLAGS, "--output"],
    "state.json": ["monitor", "saved.pt", "s.csv", *FLAGS, "--state"],
    "monitor.png": ["monitor", "saved.pt", "s.csv", *FLAGS, "--state", "other.json", "--plot"],
    "out.csv": ["predict", "--ckpt_path", TABLE_MODEL, "--data.source", "new.csv", "--output"],
}


@pytest.fixture
def inputs(run):
    write_scores(Path("s.csv"), crossing_models()["narrow"])
    Path("new.csv").write_text("ward,size\nnorth,4\n")
    run("calibrate", "s.csv", *FLAGS, "--save", "saved.pt")


@pytest.mark.parametrize("name", COMMANDS)
def test_a_bad_output_path_is_refused(run, inputs, name):
    Path("folder", name).mkdir(parents=True)
    Path(name).hardlink_to("new.csv" if name == "out.csv" else "s.csv")
    before = set(Path().rglob("*"))
    problems = {f"absent/{name}": "there is no folder", f"folder/{name}": "it is a folder", name: "it is also an input"}
    for path, problem in problems.items():
        assert f"Cannot write {Path(path)}: {problem}" in run(*COMMANDS[name], path, status=2).err
    assert set(Path().rglob("*")) == before


@pytest.mark.parametrize("name", COMMANDS)
def test_each_file_goes_through_one_scratch_file(run, inputs, monkeypatch, name):
    before = set(Path().iterdir())
    make_folder, made = tempfile.TemporaryDirectory, []

    def count(**options):
        made.append(options)
        return make_folder(**options)

    monkeypatch.setattr(tempfile, "TemporaryDirectory", count)
    run(*COMMANDS[name], name)
    assert Path(name).is_file()
    assert len(made) == len(set(Path().iterdir()) - before)


def test_a_fit_refuses_a_folder_in_the_place_of_its_report(run):
    write("patients.csv", patients())
    (RUN / "report.txt").mkdir(parents=True)
    logger = ["--trainer.logger", "CSVLogger", "--trainer.logger.save_dir", ".", "--trainer.logger.version", 0]
    assert "report.txt: it is a folder" in run("fit", *TABLE, *QUICK, *logger, status=2).err


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")

    def write_half():
        with whole_file(path) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from np_torch import NPHead, UnsafeSetupError

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / script), run_name="__main__")

    monkeypatch.chdir(tmp_path)
    return run


def test_yaml_alone_adds_the_guarantee_to_the_cnn(run_script):
    fit = ["digits_cnn/project.py", "fit", "--trainer.max_epochs=1", "--trainer.accelerator=cpu"]
    with pytest.raises(UnsafeSetupError, match="eval_dataset"):
        run_script(*fit, "--trainer.callbacks+=np_torch.NPCallback")
    run_script(*fit, "--config", EXAMPLES / "digits_cnn/np.yaml")
    certificate = NPHead.from_checkpoint(next(Path().rglob("*.ckpt"))).certificate
    assert (certificate.protected_class, certificate.n) == (1, 59)


def test_train_export_and_score_without_lightning(run_script, capsys):
    run_script("deploy/train.py", "scorer", "--epochs", 2)
    program = f"""
import runpy, sys
sys.modules.update(lightning=None, np_torch=None)  # importing either now fails
sys.argv[1:] = ["scorer"]
runpy.run_path({str(EXAMPLES / "deploy/score.py")!r}, run_name="__main__")
"""
    outputs = capsys.readouterr().out, subprocess.check_output([sys.executable, "-c", program], text=True)
    trained, deployed = (re.findall(r"Class \d: \d+ of \d+ wrong", output) for output in outputs)
    assert len(trained) == 2
    assert deployed == trained

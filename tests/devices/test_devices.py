"""Run routes.py on each device that is at hand, in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices.simulated import COMPILER
from tests.support import IS_TORCH_2_6

ABSENT = {
    "sim": not shutil.which(COMPILER) and "NP_TORCH_REQUIRE_SIM" not in os.environ and f"there is no {COMPILER}",
    "cuda": not torch.cuda.is_available() and "there is no CUDA device",
    "mps": not torch.backends.mps.is_available() and "there is no Apple GPU",
}
if IS_TORCH_2_6:
    ABSENT["sim"] = "the simulated device does not build with the headers of torch 2.6"


@pytest.mark.parametrize("device", ABSENT)
@pytest.mark.slow
def test_the_main_routes(device):
    if ABSENT[device]:
        pytest.skip(ABSENT[device])
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", Path(__file__).with_name("routes.py")]
    run = subprocess.run(command, env={**os.environ, "NP_TORCH_DEVICE": device}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr

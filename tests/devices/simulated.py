"""Give this process a torch device called "sim". That cannot be undone, so only processes of their own do it."""

import subprocess
import tempfile
import types
import zlib
from functools import cache
from pathlib import Path

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

COMPILER = "g++"


def build():
    source, root = Path(__file__).with_suffix(".cpp"), Path(torch.__file__).parent
    version = zlib.crc32(source.read_bytes() + bytes(root) + torch.__version__.encode())
    library = Path(tempfile.gettempdir(), f"np-torch-sim-{version}.so")
    if not library.exists():
        flags = ["-std=c++20", "-O0", "-w", "-shared", "-fPIC", f"-I{root}/include"]
        links = [f"-L{root}/lib", f"-Wl,-rpath,{root}/lib", "-lc10", "-ltorch_cpu"]
        with tempfile.TemporaryDirectory() as folder:  # so that no other process loads half a file
            subprocess.run([COMPILER, source, *flags, *links, "-o", Path(folder, "sim.so")], check=True)
            Path(folder, "sim.so").replace(library)
    return library


@cache
def install():
    torch.utils.rename_privateuse1_backend("sim")
    backend = types.ModuleType("sim")
    vars(backend).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 1,
        _is_in_bad_fork=lambda: False,
        manual_seed_all=lambda seed: None,
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: None,
    )
    torch._register_device_module("sim", backend)
    torch.ops.load_library(build())
    torch.serialization.register_package(5, _tag, _restore)
    autocast = torch.library.Library("aten", "IMPL")
    autocast.impl("linear", _linear_under_autocast, "AutocastPrivateUse1")
    return autocast  # the cache keeps it registered


def _tag(storage):
    return "sim:0" if storage.device.type == "sim" else None


def _restore(storage, place):
    if not place.startswith("sim"):
        return None
    return torch.empty(0, dtype=torch.uint8, device="cpu").set_(storage).to("sim").untyped_storage()


def _linear_under_autocast(x, weight, bias=None):
    dtype = torch.get_autocast_dtype("sim")
    with torch.autocast("sim", enabled=False):
        return torch.nn.functional.linear(x.to(dtype), weight.to(dtype), None if bias is None else bias.to(dtype))


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Strategy(SingleDeviceStrategy):
    def __init__(self):
        super().__init__("sim:0", accelerator=Accelerator())

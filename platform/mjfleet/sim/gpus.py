"""This machine's NVIDIA GPUs, as their driver lists them even when CUDA cannot use them."""

import csv
import os
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import torch

# Warp is built on CUDA 13, which needs these.
_DRIVER, _CAPABILITY = 580, 7.5
NEEDS = (
    f"MuJoCo Warp needs NVIDIA driver {_DRIVER} or newer, a GPU of compute capability {_CAPABILITY} (Turing) or "
    "newer, and a CUDA build of torch."
)


@dataclass(frozen=True)
class Gpu:
    name: str
    driver: str
    capability: float | None
    free: float | None
    """Bytes. A GPU that shares the host's memory gives no figure."""


def visible_gpus() -> list[Gpu]:
    """Those that CUDA_VISIBLE_DEVICES leaves to this process."""
    fields = "index,uuid,name,driver_version,memory.free"
    rows = _query(f"{fields},compute_cap") or [[*row, ""] for row in _query(fields)]  # old drivers lack that field
    if (chosen := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        names = [name.strip() for name in chosen.split(",") if name.strip()]
        rows = [row for name in names for row in rows if row[0] == name or row[1].startswith(name)]
    return [Gpu(name, driver, _number(level), _number(free, 2**20)) for _, _, name, driver, free, level in rows]


def too_old(gpu: Gpu) -> bool:
    return gpu.capability is not None and gpu.capability < _CAPABILITY


def why_unusable(gpus: Sequence[Gpu]) -> str:
    """For when CUDA has failed. An old driver alone proves nothing, because NVIDIA has compatibility libraries."""
    if not gpus:
        return f"there is no CUDA device: nvidia-smi lists no GPU that this process may use. {NEEDS}"
    gpu = next(filter(too_old, gpus), gpus[0])
    faults = {
        f"its compute capability is {gpu.capability}": too_old(gpu),
        f"its driver is {gpu.driver}": int(gpu.driver.split(".")[0]) < _DRIVER,
        f"torch {torch.__version__} is built without CUDA": torch.version.cuda is None,
    }
    found = ", and ".join(fault for fault, holds in faults.items() if holds)
    return f"the {gpu.name} cannot be used: {found or f'CUDA does not start on driver {gpu.driver}'}. {NEEDS}"


def _query(fields: str) -> list[list[str]]:
    with suppress(OSError, subprocess.SubprocessError):  # no driver, or one that does not answer
        command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader,nounits"]
        lines = subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.splitlines()
        return [row for row in csv.reader(lines, skipinitialspace=True) if len(row) == len(fields.split(","))]
    return []


def _number(text: str, unit: float = 1.0) -> float | None:
    with suppress(ValueError):  # "[N/A]"
        return float(text) * unit
    return None

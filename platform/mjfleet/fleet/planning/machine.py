"""This machine's cores, memory, GPUs and code, and how torch uses the cores."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil
import torch


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # no cgroup, or a quota of "max"
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, max(1, quota // period))
    return cores


def available_memory() -> float:
    """Bytes that could be allocated without swapping, within the container's limit."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError, KeyError):  # no cgroup, or a limit of "max"
        usage = dict(line.split() for line in Path("/sys/fs/cgroup/memory.stat").read_text().splitlines())
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - int(usage["anon"]))
    return free


@dataclass(frozen=True)
class Capacity:
    cores: int
    gpus: int = 0
    cluster: bool = False
    """Spread over nodes, shared with others, and perhaps able to grow."""
    grows: bool = False
    """An autoscaler is known to add nodes on demand, and `cores` and `gpus` count those too."""


def local_capacity() -> Capacity:
    return Capacity(usable_cores(), torch.cuda.device_count())


@cache
def code_fingerprint() -> str:
    """A hash of mjfleet's source as this process finds it."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)

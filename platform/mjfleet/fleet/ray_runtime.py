"""Starts a private Ray on this machine, or uses the one that this process is connected to."""

import logging
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

_TOKEN = secrets.token_hex(32)  # one for the life of this process, because Ray caches it


@contextmanager
def ray_runtime(cpus: int) -> Iterator[None]:
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    with tempfile.TemporaryDirectory(prefix="mjfleet-") as folder:
        try:
            _start_embedded(Path(folder), cpus)
            yield
        finally:
            if "ray" in sys.modules:
                sys.modules["ray"].shutdown()


def _start_embedded(home: Path, cpus: int) -> None:
    """A Ray that listens on loopback only, and calls nothing outside the machine."""
    # Without this file in their HOME, Ray's processes ask cloud metadata services where they are.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    settings = {
        "HOME": str(home),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        "RAY_AUTH_TOKEN": _TOKEN,
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this means "bind to loopback"
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
    }
    with _environment(settings):
        import ray
        from ray._private import ray_constants

        ray_constants.ENABLE_RAY_CLUSTER = False  # read at import, which may have been before now
        ray.init(address="local", num_cpus=cpus, include_dashboard=False, logging_level=logging.ERROR)


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Processes started inside the block keep the settings, and this one gets its own back."""
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value

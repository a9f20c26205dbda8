"""Which Ray a run uses: a cluster's, or a private one on this machine."""

import logging
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mjfleet.errors import ConfigError, RunError
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.planning.autoscaler import autoscaler_config, cluster_capacity
from mjfleet.fleet.planning.machine import Capacity, local_capacity

_TOKEN = secrets.token_hex(32)  # one for the life of this process, because Ray caches it
_embedded = ExitStack()
_embedded_users = 0


def in_ray_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def connect(cfg: FleetCfg) -> Capacity:
    """What there is to run on. This joins a cluster if one is meant, and starts nothing."""
    inherited = os.environ.get("RAY_ADDRESS", "")
    # An http address is where jobs are submitted, and does not ask for local runs to move there.
    address = cfg.address or ("auto" if in_ray_job() else "" if inherited.startswith("http") else inherited)
    joined = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    if cfg.inline or _embedded_users or not (address or joined):
        return local_capacity()
    import ray

    if not joined:
        try:
            ray.init(address=address, logging_level=logging.ERROR)
        except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
            raise ConfigError(f"fleet.address: cannot join the Ray cluster at {address!r}: {error}") from error
    return cluster_capacity(ray.cluster_resources(), autoscaler_config(ray.get_runtime_context().get_session_name()))


@contextmanager
def embedded_ray(cpus: int, logins: bool = False) -> Iterator[None]:
    """A Ray that listens on loopback only, calls nothing outside the machine, and ends with its last user.

    With `logins` its workers get the user's HOME, which a sweep's drivers need for cloud storage and wandb. Workers
    that Ray started ahead cannot be used then, so a plain fleet does without.
    """
    global _embedded_users
    _embedded_users += 1
    try:
        if _embedded_users == 1:
            _start(Path(_embedded.enter_context(tempfile.TemporaryDirectory(prefix="mjfleet-"))), cpus, logins)
        yield
    finally:
        _embedded_users -= 1
        if not _embedded_users:
            _embedded.close()


@contextmanager
def ray_errors_as(message: str) -> Iterator[None]:
    """For a library that calls Ray itself, and lets its errors through."""
    import ray

    try:
        yield
    except ray.exceptions.RayError as error:
        raise RunError(f"{message}.\n{error}") from error


def _start(home: Path, cpus: int, logins: bool) -> None:
    # Without this file in their HOME, Ray's services ask cloud metadata services where they are. Its workers never ask.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    workers = {"env_vars": {"HOME": str(Path.home())}} if logins else None
    settings = {
        "HOME": str(home),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN", _TOKEN),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this means "bind to loopback"
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
    }
    with _environment(settings):
        import ray
        from ray._private import ray_constants

        ray_constants.ENABLE_RAY_CLUSTER = False  # read at import, which may have been before now
        _embedded.callback(ray.shutdown)
        ray.init(
            address="local", num_cpus=cpus, include_dashboard=False, runtime_env=workers, logging_level=logging.ERROR
        )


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

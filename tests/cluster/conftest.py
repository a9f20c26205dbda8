import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from helpers import wait_until


class Nodes:
    """Starts Ray nodes with `ray start`, and ends their processes by id."""

    def __init__(self, folder):
        self.folder, self.processes = Path(folder), []
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            # Notice a lost node in seconds, and not in half a minute.
            "RAY_health_check_period_ms": "1000",
            "RAY_health_check_timeout_ms": "3000",
            "RAY_health_check_failure_threshold": "3",
        }

    def start(self, *options, prefix=()):
        home = self.folder / f"node{len(self.processes)}"
        home.mkdir()
        ports = [f"--{name}-port={self.free_port()}" for name in ("dashboard-agent-listen", "ray-client-server")][
            : 1 + ("--head" in options)
        ]
        own = [f"--temp-dir={self.folder}/ray"] * ("--head" in options)
        arguments = [*prefix, "ray", "start", "--block", "--object-store-memory=200000000", *ports, *own, *options]
        with (home / "log").open("w") as log:
            process = subprocess.Popen(
                arguments, cwd=home, env=self.environment | {"PYTHONUNBUFFERED": "1"}, stdout=log, stderr=log
            )
        self.processes.append(process)
        wait_until(lambda: "Ray runtime started" in (home / "log").read_text(), process)
        return process

    @staticmethod
    def free_port():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            return probe.getsockname()[1]

    @staticmethod
    def kill(process):
        with suppress(psutil.NoSuchProcess):
            for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


@pytest.fixture(scope="module")
def nodes():
    with tempfile.TemporaryDirectory(
        prefix="n", dir="/tmp", ignore_cleanup_errors=True
    ) as folder:  # short, for sockets
        cluster = Nodes(folder)
        try:
            yield cluster
        finally:
            for process in cluster.processes:
                if process.poll() is None:
                    cluster.kill(process)

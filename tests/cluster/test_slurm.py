"""The batch script with real Ray, where stand-ins for `srun` and `scontrol` run its steps on this machine."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from helpers import ROOT, read_json

SRUN = """#!/usr/bin/env bash
echo $$ >>pids
echo "$*" >>steps
while [[ $1 == --* ]]; do shift; done
"""


def free_job_id():
    """The script takes its ports from the id."""
    for job in range(1000):
        with suppress(OSError), socket.create_server(("127.0.0.1", 6400 + job)):
            socket.create_server(("127.0.0.1", 8400 + job)).close()
            return job
    raise AssertionError("no free port")


@pytest.fixture
def sbatch(tmp_path):
    def run(nodes, step, *arguments):
        (tools := tmp_path / ".venv/bin").mkdir(parents=True)
        scripts = {"srun": SRUN + step, "scontrol": "#!/bin/sh\n" + "echo 127.0.0.1\n" * nodes}
        for name, text in scripts.items():
            (tools / name).write_text(text)
            (tools / name).chmod(0o755)
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RAY_TMPDIR": short,
            "SLURM_SUBMIT_DIR": str(tmp_path),
            "SLURM_JOB_ID": str(free_job_id()),
            "SLURM_JOB_NODELIST": "local",
            "SLURM_JOB_NUM_NODES": str(nodes),
            "SLURM_CPUS_PER_TASK": "2",
            "SLURM_MEM_PER_NODE": "2000",
        }
        with Path("log").open("w") as log:
            command = ["bash", ROOT / "cluster/slurm.sbatch", *arguments]
            code = subprocess.run(command, env=environment, stdout=log, stderr=log, timeout=400).returncode
        return code, Path("log").read_text()

    with tempfile.TemporaryDirectory(prefix="s", dir="/tmp", ignore_cleanup_errors=True) as short:  # for sockets
        yield run
        # As Slurm ends a job's steps.
        for pid in (tmp_path / "pids").read_text().split():
            with suppress(psutil.NoSuchProcess):
                step = psutil.Process(int(pid))
                if step.environ().get("RAY_TMPDIR") == short:  # or the id has gone to another process
                    for process in [step, *step.children(recursive=True)]:
                        with suppress(psutil.NoSuchProcess):
                            process.kill()


@pytest.mark.slow
def test_job_trains_within_its_share(sbatch):
    code, log = sbatch(1, 'exec "$@"', "task=cartpole", "fleet.num_envs=8", "train.iterations=1", "logger=none")
    assert code == 0, log
    (run,) = Path("runs/slurm").iterdir()
    assert read_json(run / "summary.json")["status"] == "finished"
    (step,) = Path("steps").read_text().splitlines()
    assert "--cpus-per-task=2 " in step and f"--object-store-memory={600 * 2**20} " in step


def test_worker_that_fails_ends_the_job_before_training(sbatch):
    code, log = sbatch(2, '[[ $* == *--head* ]] && exec "$@"', "task=cartpole", "train.iterations=1", "logger=none")
    assert code == 1 and "Only 1 of 2 nodes joined" in log and not Path("runs").exists()


def test_head_that_fails_ends_the_job_before_workers_start(sbatch):
    code, log = sbatch(2, "exit 1")
    assert code == 1 and "Ray's head did not start" in log and len(Path("steps").read_text().splitlines()) == 1

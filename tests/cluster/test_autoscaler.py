"""Ray's own autoscaler, from zero workers. Its `fake_multinode` provider starts real nodes on this machine."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import command, read_json, read_metrics

HEAD_ID = "f" * 51 + "00000"  # what the provider takes the head's to be


@pytest.mark.slow
def test_job_gets_the_nodes_that_its_worlds_call_for(nodes):
    port, dashboard, home = nodes.free_port(), nodes.free_port(), Path.cwd()
    worker = {"CPU": 1, "memory": 10**9, "object_store_memory": 10**8}
    config = {
        "cluster_name": "test",
        "max_workers": 3,
        "provider": {
            "type": "external",
            "module": "local_nodes.Provider",
            "gcs_address": f"127.0.0.1:{port}",
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
            "launch_multiple": True,
        },
        "auth": {},
        "idle_timeout_minutes": 10,
        **{f"{step}_commands": [] for step in ("initialization", "setup", "head_start_ray", "worker_start_ray")},
        "head_setup_commands": [],
        "worker_setup_commands": [],
        "file_mounts": {},
        "cluster_synced_files": [],
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "cpu": {"resources": worker, "node_config": {}, "min_workers": 0, "max_workers": 3},
        },
    }
    (home / "ray_bootstrap_config.yaml").write_text(json.dumps(config))
    nodes.environment |= {"HOME": str(home), "RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    nodes.environment |= {"RAY_enable_autoscaler_v2": "1", "RAY_CLOUD_INSTANCE_ID": HEAD_ID}  # as under `ray up`
    nodes.environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    options = ("--num-cpus=0", "--num-gpus=0", f"--port={port}", f"--dashboard-port={dashboard}")
    # The provider's nodes are descendants of the head, and so end with it.
    nodes.start(
        "--head",
        *options,
        "--autoscaling-config=~/ray_bootstrap_config.yaml",
    )
    train = command("train", "task=cartpole", "fleet.num_envs=128", "train.iterations=2", "logger=none")
    result = subprocess.run(
        [
            "ray",
            "job",
            "submit",
            f"--address=http://127.0.0.1:{dashboard}",
            "--",
            *train,
            "fleet.wait_s=90",
            f"run.dir={home}/run",
        ],
        env=nodes.environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "The cluster can grow to 3 cores" in result.stdout
    assert [shard["num_envs"] for shard in read_json("run/fleet.json")] == [64, 64]
    assert len(read_metrics("run")) == 2

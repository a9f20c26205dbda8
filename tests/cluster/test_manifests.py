import json
import shlex
import subprocess
from importlib import metadata, resources

import jsonschema
import yaml

from helpers import ROOT
from mjfleet.cli.api import train_command
from mjfleet.fleet.planning.machine import Capacity
from mjfleet.fleet.planning.placement import learner_actors, plan_actors


def load(name):
    return yaml.safe_load((ROOT / "cluster" / name).read_text())


def test_launcher_file_meets_rays_schema():
    jsonschema.validate(
        load("ray_cluster.yaml"), json.loads(resources.files("ray.autoscaler").joinpath("ray-schema.json").read_text())
    )


def test_rayjobs_command_is_valid_and_fits_its_worker_groups():
    spec = load("rayjob.yaml")["spec"]
    cfg, groups = train_command(shlex.split(spec["entrypoint"])[4:]), spec["rayClusterSpec"]["workerGroupSpecs"]
    limits = [
        group["template"]["spec"]["containers"][0]["resources"]["limits"]
        for group in groups
        for _ in range(group["replicas"])
    ]
    capacity = Capacity(
        *(sum(int(pod.get(name, 0)) for pod in limits) for name in ("cpu", "nvidia.com/gpu")), cluster=True
    )
    actors = plan_actors(cfg.fleet, cfg.backend, capacity)
    assert (
        sum(actor.threads for actor in actors) <= capacity.cores
        and sum(actor.gpus for actor in actors) == capacity.gpus
    )
    assert learner_actors(cfg.fleet, actors, "auto", capacity) == ([], [14])
    assert (
        cfg.run.resume and spec["backoffLimit"] > 0 and spec["rayClusterSpec"]["rayVersion"] == metadata.version("ray")
    )


def test_slurm_script_parses():
    subprocess.run(["bash", "-n", ROOT / "cluster/slurm.sbatch"], check=True)

"""What the files in cluster/ rely on, where that can be checked without a cloud."""

import re
import shlex
import tomllib
from importlib import metadata

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from helpers import ROOT


def load(name):
    return yaml.safe_load((ROOT / "cluster" / name).read_text())


def test_every_requirement_of_the_image_is_met_by_a_pin():
    """So pip has one candidate for each package, and nothing to backtrack over."""
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = {canonicalize_name(line.split("==")[0]): line.split("==")[1] for line in lines if "==" in line}
    command = re.search(r"pip install .*--constraint constraints.txt (.*)", (ROOT / "cluster/Dockerfile").read_text())
    own, *others = shlex.split(command[1])
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [text for extra in own.strip(".[]").split(",") for text in project["optional-dependencies"][extra]]
    waiting, seen = [Requirement(text) for text in (*project["dependencies"], *extras, *others)], set()
    while waiting:
        name = canonicalize_name((wanted := waiting.pop()).name)
        if name == "setuptools" or re.match("nvidia-|cuda-|triton", name):  # torch chooses these by its build
            continue
        assert name in pins and wanted.specifier.contains(pins[name], prereleases=True), wanted
        for extra in {"", *wanted.extras}:
            if (name, extra) not in seen:
                seen.add((name, extra))
                needs = map(Requirement, metadata.requires(name) or ())
                waiting += [need for need in needs if not need.marker or need.marker.evaluate({"extra": extra})]
    assert {("s3fs", ""), ("aiobotocore", ""), ("boto3", "")} <= seen


def test_launcher_takes_neither_rays_machine_image_nor_its_pip_commands():
    from ray.autoscaler._private.util import fillout_defaults, merge_setup_commands

    config = merge_setup_commands(fillout_defaults(load("ray_cluster.yaml")))
    assert config["head_setup_commands"] == config["worker_setup_commands"] == []
    assert all(node["node_config"].get("ImageId") for node in config["available_node_types"].values())


def test_only_pods_that_ask_for_a_gpu_see_one():
    assert "NVIDIA_VISIBLE_DEVICES=all" in (ROOT / "cluster/Dockerfile").read_text()
    cluster = load("rayjob.yaml")["spec"]["rayClusterSpec"]
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        (container,) = group["template"]["spec"]["containers"]
        hidden = {"name": "NVIDIA_VISIBLE_DEVICES", "value": "void"} in container.get("env", [])
        assert hidden != ("nvidia.com/gpu" in container["resources"]["limits"])

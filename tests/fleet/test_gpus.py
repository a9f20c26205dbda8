"""What happens around GPUs, with stand-ins for `nvidia-smi` and for the actors that have one."""

import os
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from helpers import GO1_POLICY, settings, task
from mjfleet import BackendCfg, ConfigError, FleetCfg, Spaces, make_env
from mjfleet.env.task import Task
from mjfleet.fleet.fleet import Fleet
from mjfleet.fleet.host import InlineWorker
from mjfleet.fleet.planning.footprint import require_room, with_memory
from mjfleet.fleet.planning.machine import Capacity
from mjfleet.fleet.planning.placement import place_backend, plan_actors
from mjfleet.learn.peers import Agreement, agree
from mjfleet.sim.gpus import visible_gpus
from mjfleet.training.learners import Recipe, RemoteLearners

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU would contradict the stand-ins")

WARP, CUDA = BackendCfg("warp"), BackendCfg("warp", "cuda")


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    """Takes each GPU's name, driver, free MiB and compute capability. Without the last, it refuses that field."""

    def install(*gpus):
        rows = "".join(f"{index}, GPU-{index}abc, {gpu}\n" for index, gpu in enumerate(gpus))
        refusal = 'case "$1" in *compute_cap*) exit 2;; esac\n' * (gpus[0].count(",") == 2)
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{refusal}printf '{rows}'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return install


@pytest.mark.parametrize(
    ("gpu", "fault"),
    [
        ("NVIDIA L4, 550.54.15, 22000, 8.9", "the NVIDIA L4 cannot be used: its driver is 550.54.15"),
        ("Tesla V100, 580.65.06, 16000, 7.0", "the Tesla V100 cannot be used: its compute capability is 7.0"),
        ("Tesla K80, 470.82, 11000", "the Tesla K80 cannot be used: its driver is 470.82"),
    ],
)
def test_unusable_gpu_is_named_with_what_warp_needs(nvidia_smi, gpu, fault, caplog):
    nvidia_smi(gpu)
    with pytest.raises(ConfigError, match=f"{fault}.*driver 580 or newer.*Turing") as planning:
        place_backend(WARP, Capacity(2, gpus=1))
    with pytest.raises(ConfigError, match=fault) as in_an_actor:
        make_env(task("cartpole"), 2, CUDA)
    assert "device=cuda" not in f"{planning.value} {in_an_actor.value}"
    assert place_backend(WARP, Capacity(2)).device == "cpu" and fault in caplog.text  # a torch that counts no GPU
    assert place_backend(WARP, Capacity(2, gpus=1, cluster=True)) == CUDA, "a head's GPU says nothing of the others"


def test_hidden_gpus_are_left_out(nvidia_smi, monkeypatch):
    nvidia_smi("A, 580.1, 1, 8.9", "B, 580.1, [N/A], 12.1")
    for chosen, seen in {"": [], "-1": [], "1,0": [("B", None), ("A", 2**20)], "GPU-0a": [("A", 2**20)]}.items():
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", chosen)
        assert [(gpu.name, gpu.free) for gpu in visible_gpus()] == seen


def test_gpu_memory_is_estimated_from_warps_arrays_and_too_much_is_refused(nvidia_smi):
    def planned(backend):
        actors = plan_actors(FleetCfg(256, actors=1), backend, Capacity(2, gpus=1, cluster=True))
        return with_memory(actors, Task(task("go1_flat"), 256), steps=24)

    (on_gpu,), (on_cpu,), (roomy,) = map(planned, (CUDA, BackendCfg("warp", "cpu"), replace(CUDA, njmax=1000)))
    assert on_cpu.gpu_memory == 0 < on_cpu.memory - on_gpu.memory < on_gpu.gpu_memory
    assert roomy.gpu_memory - on_gpu.gpu_memory > 256 * 500 * 18 * 4, "each further row has a Jacobian"
    enough = int(1.5 * on_gpu.gpu_memory / 2**20)
    nvidia_smi(f"NVIDIA L4, 580.1, {enough}, 8.9", f"NVIDIA L4, 580.1, {enough}, 8.9")
    require_room([on_gpu] * 2, inline=False)
    for actors, inline in (([roomy], False), ([on_gpu] * 2, True)):
        with pytest.raises(ConfigError, match=r"GPU memory.*Lower fleet.num_envs"):
            require_room(actors, inline)


@pytest.mark.parametrize(
    ("gpus", "nccl", "agreed"),
    [
        (["a", "b"], True, ("cuda", "nccl")),
        (["a", "b", "a"], True, ("cuda", "gloo")),
        (["a", "b"], False, ("cuda", "gloo")),
        (["a", None], True, ("cpu", "gloo")),
    ],
)
def test_nccl_needs_a_gpu_for_each_rank(gpus, nccl, agreed):
    assert agree(gpus, nccl) == Agreement(*agreed)


def test_learner_that_moves_to_an_actor_without_a_booked_gpu_takes_all_to_the_cpu(monkeypatch, caplog):
    fleet = Fleet(Task(task("cartpole"), 8), FleetCfg(8, actors=3, inline=True), BackendCfg())
    fleet.learner_actors = [0, 1]
    fleet.workers.actors[:2] = [replace(actor, gpus=1) for actor in fleet.actors[:2]]
    recipe = Recipe(replace(settings().algo, device="auto"), Spaces({"actor": 3, "critic": 3}, 1), 0)
    learners, calls, identities = RemoteLearners(recipe, fleet), [], iter("abcd")

    class SeesGpus(InlineWorker):
        """Answers the question about its GPU, and notes what it is then told to use."""

        def submit(self, method, *args):
            if method == "run":
                return super().submit(method, *args)
            calls.extend(arg for arg in args if isinstance(arg, str) and arg in ("cpu", "cuda", "gloo", "nccl"))
            return super().submit("run", int)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(uuid=next(identities)))
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    with fleet:
        fleet.workers.live = {actor: SeesGpus() for actor in range(3)}
        learners._assemble()
        assert calls == ["cuda", "cuda", "nccl", "nccl"] and not caplog.text
        del fleet.workers.live[1]
        learners._assemble()
        assert calls[4:] == ["cpu", "cpu", "gloo", "gloo"] and "1 of 2 learners have no GPU" in caplog.text


@pytest.mark.parametrize("command", [pytest.param("train", marks=pytest.mark.slow), "eval"])
def test_head_without_a_gpu_films_an_episode_that_a_gpu_actor_replays(command, cli, monkeypatch):
    def on_stand_in(worker, method, *args):
        """Only workers can run what is meant for a GPU."""

        def on_cpu(arg):
            if hasattr(arg, "blueprint"):
                return replace(arg, blueprint=on_cpu(arg.blueprint))
            return replace(arg, backend=replace(arg.backend, device="cpu")) if hasattr(arg, "backend") else arg

        return submit(worker, method, *map(on_cpu, args))

    filmed, submit = [], InlineWorker.submit
    monkeypatch.setattr(InlineWorker, "submit", on_stand_in)
    monkeypatch.setattr("mjfleet.fleet.ray_runtime.local_capacity", lambda: Capacity(2, gpus=1))
    monkeypatch.setattr(
        "mjfleet.viewing.video.write_video", lambda model, qpos, dt, path, **overlays: filmed.append(qpos)
    )
    own = {"train": ("task=cartpole", "train.iterations=1", "eval.every=1"), "eval": (f"checkpoint={GO1_POLICY}",)}
    shared = ("backend=warp", "fleet=inline", "fleet.num_envs=4", "logger=none", "task.episode_length_s=0.2")
    code, output = cli(command, *own[command], *shared, "eval.episodes=2", "eval.video=true", "run.dir=out")
    assert code == 0 and "No video" not in output, output
    assert len(filmed) == 1 and np.ptp(filmed[0], axis=0).any() and Path("out/config.yaml").exists()

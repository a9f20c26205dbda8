import numpy as np
import pytest
import torch

from mjfleet import BackendCfg, ConfigError, FleetCfg, GroupCfg
from mjfleet.fleet.planning.machine import Capacity
from mjfleet.fleet.planning.placement import learner_actors, plan_actors

POOL, WARP = BackendCfg(), BackendCfg("warp")


@pytest.mark.parametrize(
    ("cores", "worlds", "count", "threads"), [(2, 512, 2, 1), (64, 512, 8, 8), (8, 10, 1, 8), (1, 4096, 1, 1)]
)
def test_local_fleet_is_sized_to_the_machine(cores, worlds, count, threads):
    actors = plan_actors(FleetCfg(num_envs=worlds), POOL, Capacity(cores))
    assert [actor.threads for actor in actors] == [threads] * count
    assert sorted(np.concatenate([actor.world_ids for actor in actors])) == list(range(worlds))


def test_warp_asks_for_gpus_or_says_once_that_there_is_none(caplog):
    caplog.set_level("INFO", "mjfleet")
    actors = plan_actors(FleetCfg(), WARP, Capacity(cores=16, gpus=2))
    assert [(actor.backend.device, actor.gpus, actor.threads) for actor in actors] == [("cuda", 1, 1)] * 2
    assert not caplog.text
    assert [(actor.backend.device, actor.gpus) for actor in plan_actors(FleetCfg(), WARP, Capacity(2))] == [
        ("cpu", 0)
    ] * 2
    assert caplog.text.count("no GPU") == 1


def test_groups_have_their_own_backend_worlds_and_resources():
    groups = (GroupCfg(POOL, actors=2, resources={"rack": 1}), GroupCfg(WARP, num_envs=60, gpus=0.5))
    actors = plan_actors(FleetCfg(num_envs=100, groups=groups), POOL, Capacity(cores=9, gpus=1))
    assert [(s.backend.name, len(s.world_ids), s.threads, s.gpus, s.resources) for s in actors] == [
        *[("pool", 20, 4, 0, {"rack": 1})] * 2,
        ("warp", 60, 1, 0.5, {}),
    ]
    assert [(actor.world_ids < 50).sum() for actor in actors] == [10, 10, 30], "each gets its share of every variant"


@pytest.mark.parametrize(
    ("fleet", "backend", "message"),
    [
        (FleetCfg(), BackendCfg("warp", "cuda"), "no CUDA device"),
        (FleetCfg(), BackendCfg("pool", "cuda"), "cannot run on cuda"),
        (FleetCfg(groups=(GroupCfg(num_envs=100),)), POOL, "num_envs=512 does not fit"),
        (FleetCfg(actors=1, groups=(GroupCfg(), GroupCfg())), POOL, "actors=1 does not fit"),
        (FleetCfg(groups=(GroupCfg(POOL),)), WARP, "would do nothing"),
        (FleetCfg(groups=(GroupCfg(gpus=1),)), POOL, "gpus is set"),
    ],
)
def test_fleet_that_makes_no_sense_is_refused(fleet, backend, message):
    with pytest.raises(ConfigError, match=message):
        plan_actors(fleet, backend, Capacity(2))


@pytest.mark.skipif(torch.cuda.is_available(), reason="the driver must have no GPU")
def test_learner_goes_to_a_gpu_node_when_the_head_has_none():
    def learners(backend, gpus):
        capacity = Capacity(cores=8, gpus=gpus, cluster=True)
        extra, numbers = learner_actors(
            FleetCfg(actors=2), plan_actors(FleetCfg(actors=2), backend, capacity), "auto", capacity
        )
        return [actor.gpus for actor in extra], numbers

    assert learners(POOL, gpus=0) == ([], [])
    assert learners(POOL, gpus=1) == learners(WARP, gpus=3) == ([1], [2])
    assert learners(WARP, gpus=2) == ([], [0])

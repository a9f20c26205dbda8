"""Plans for clusters whose nodes are not up yet, or are few."""

import pytest
import torch

from mjfleet import BackendCfg, ConfigError, FleetCfg, GroupCfg
from mjfleet.fleet.planning.autoscaler import cluster_capacity
from mjfleet.fleet.planning.machine import Capacity
from mjfleet.fleet.planning.placement import learner_actors, plan_actors

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the driver must have no GPU")

POOL, WARP = BackendCfg(), BackendCfg("warp")
CPU_NODES = {"resources": {"CPU": 32, "memory": 45e9}, "max_workers": 8}
GPU_NODES = {"resources": {"CPU": 8, "GPU": 1, "memory": 22e9}, "max_workers": 4}


def idle(max_workers=12, **types):
    types = {"head": {"resources": {"CPU": 0}}, **types}
    return cluster_capacity({}, {"max_workers": max_workers, "head_node_type": "head", "available_node_types": types})


def booked(capacity, backend, device="auto", **fleet):
    """The actors with worlds, and the cores and GPUs of all."""
    cfg = FleetCfg(**fleet)
    actors = plan_actors(cfg, backend, capacity, device)
    everyone = actors + learner_actors(cfg, actors, device, capacity)[0]
    return len(actors), sum(actor.threads for actor in everyone), sum(actor.gpus for actor in everyone)


def test_idle_cluster_is_planned_at_the_size_that_it_can_reach():
    capacity = idle(cpu=CPU_NODES, gpu=GPU_NODES)
    assert booked(capacity, POOL, num_envs=1024) == (16, 17, 1)
    assert booked(capacity, POOL, "cpu", num_envs=100_000) == (256, 256, 0), "no GPU node is started for its cores"
    assert booked(capacity, WARP, num_envs=1024) == (1, 1, 1)
    assert booked(capacity, WARP, num_envs=1024, overlap=True) == (1, 2, 2)
    assert booked(capacity, WARP, num_envs=1024, learners=2, colocate=True) == (2, 2, 2)
    assert booked(capacity, WARP, num_envs=100_000) == booked(capacity, WARP, "cuda", num_envs=100_000) == (4, 4, 4)


def test_clusters_own_limit_holds():
    assert idle(3, cpu=CPU_NODES, gpu=GPU_NODES) == Capacity(64, 1, cluster=True, grows=True)
    assert idle(gpu=GPU_NODES) == Capacity(32, 4, cluster=True, grows=True)


def test_node_type_without_memory_is_named_and_not_counted(caplog):
    assert idle(cpu=CPU_NODES, bare={"resources": {"CPU": 4}}).cores == 256
    assert "no `bare` node" in caplog.text


def test_learners_are_left_room():
    assert booked(Capacity(8, 1, cluster=True), POOL, num_envs=1024) == (7, 8, 1)
    assert booked(Capacity(8, 0, cluster=True), POOL, num_envs=1024, learners=2, learner_cpus=2) == (4, 8, 0)
    assert booked(Capacity(8, 4, cluster=True), WARP, num_envs=1024, learners=2) == (2, 4, 4)
    assert booked(Capacity(8), POOL, num_envs=1024, learners=2)[0] == 8, "a private Ray books no cores"


@pytest.mark.parametrize(
    ("backend", "message"),
    [
        (POOL, "no cores.*fleet.actors"),
        (WARP, "Set backend.device"),
        (BackendCfg("warp", "cuda"), "no GPUs.*fleet.actors"),
    ],
)
def test_empty_cluster_of_unknown_shape_asks(backend, message):
    with pytest.raises(ConfigError, match=message):
        booked(cluster_capacity({}, None), backend)


def test_empty_cluster_of_unknown_shape_takes_the_answer():
    assert booked(cluster_capacity({}, None), POOL, actors=5) == (5, 5, 0)
    assert booked(cluster_capacity({}, None), BackendCfg("warp", "cuda"), actors=2) == (2, 2, 2)


def test_colocated_learner_goes_to_the_warp_actor_with_a_gpu():
    cfg = FleetCfg(groups=(GroupCfg(BackendCfg("warp", "cpu")), GroupCfg(WARP)), colocate=True, learners=1)
    actors = plan_actors(cfg, POOL, capacity := Capacity(8, 1, cluster=True))
    assert learner_actors(cfg, actors, "cuda", capacity) == ([], [1])
    with pytest.raises(ConfigError, match="needs a Warp actor on a GPU"):
        learner_actors(cfg, actors[:1], "cuda", capacity)

"""What is particular to MuJoCo Warp. These run on CUDA wherever there is one."""

import copy
import os
import subprocess
import sys

import mujoco
import numpy as np
import pytest
import torch
import warp
from filelock import FileLock, Timeout
from torch.utils._python_dispatch import TorchDispatchMode

from helpers import task, wiggle, zeros
from mjfleet import BackendCfg, ConfigError, MlpPolicy, PpoCfg, RunError, Spaces, make_env
from mjfleet.env.task import Task
from mjfleet.learn.nn.networks import host_weights
from mjfleet.learn.policy import StoredPolicy
from mjfleet.sim.models import Models
from mjfleet.sim.registry import make_backend
from mjfleet.sim.splitmix import SplitMix
from mjfleet.training.rounds import Plan, TrainingShard

TASKS = ("cartpole", "go1_flat", "lift")


@pytest.mark.parametrize("name", TASKS)
def test_every_term_agrees_with_the_pool(name):
    """One control step from the same state. The tolerance is stated in docs/backends.md."""
    roomy = BackendCfg("warp", njmax=128 if name == "lift" else None)
    pool, other = (make_env(task(name), 6, backend, seed=1) for backend in ("pool", roomy))
    torch.testing.assert_close(other.reset()["actor"].cpu(), pool.reset()["actor"], atol=1e-5, rtol=0)
    gaps, touched = [], False
    for step in range(40):
        action = wiggle(pool, step)
        if name == "lift":  # grasp the object and lift it
            seen = pool.observations.read()["actor"]
            action[:, :3] = (seen[:, 7:10] if step < 28 else seen[:, 10:13]) / 0.03
            action[:, 3] = 1.0 if step < 22 else -1.0
            touched |= bool(pool.scene["fingers"].found.any())
        other.restore(pool.snapshot())
        ours, theirs = pool.step(action), other.step(action.to(other.device))
        pairs = [(ours.reward_terms, theirs.reward_terms)]
        pairs += [(ours.observations[group], theirs.observations[group]) for group in ours.observations]
        gaps.append(torch.cat([(a - b.cpu()).abs() / (1 + a.abs()) for a, b in pairs], dim=1))
    gaps = torch.cat(gaps)
    print(f"median {gaps.median(0)[0].max():.1e}, 95% {gaps.quantile(0.95, 0).max():.1e}, worst {gaps.max():.1e}")
    assert touched or name != "lift"
    if name == "lift":  # the engines choose different contact points on meshes, and a touch may come a step apart
        assert gaps.quantile(0.95, dim=0).max() < 3e-2 and gaps.median(dim=0)[0].max() < 5e-3
    else:
        assert gaps.max() < 2e-4


def test_views_share_warps_memory_and_steps_replay_graphs(monkeypatch):
    env = make_env(task("cartpole", episode_length_s=0.04), 2, "warp")
    env.reset()
    env.step(zeros(env))
    env.sim.forward()
    assert env.sim.qpos.data_ptr() == env.sim._main.data.qpos.ptr
    for launcher in ("launch", "launch_tiled"):
        monkeypatch.setattr(warp, launcher, lambda *args, **kwargs: pytest.fail("a kernel ran outside a graph"))
    assert env.step(zeros(env)).endings is not None
    env.sim.forward()


def test_nan_warm_start_does_not_outlive_a_reset():
    env = make_env(task("go1_flat"), 6, "warp")
    env.reset()
    for _ in range(5):
        env.step(zeros(env))
    env.sim._main["qacc_warmstart"][1] = torch.nan
    flagged = [env.step(zeros(env)).diverged.tolist() for _ in range(8)]
    assert flagged[0] == [False, True, *[False] * 4] and not np.any(flagged[1:])
    assert env.sim.qpos.isfinite().all()


def small_policy(built):
    torch.manual_seed(0)
    spaces = Spaces.of(built.interface)
    weights = host_weights(MlpPolicy(spaces, torch.device("cpu"), hidden=[8]))
    return StoredPolicy(MlpPolicy, {"hidden": [8]}, spaces, weights)


def first_round(backend, name="go1_flat", *overrides):
    policy = small_policy(built := Task(task(name, *overrides), 6))
    shard = TrainingShard(PpoCfg(), policy, built.blueprint(np.arange(6), backend))
    shard.collect(Plan(0, policy.weights, steps=12, reset=np.arange(6)))
    return shard.rollout()


def test_overflow_grows_the_buffers_and_runs_the_round_again(caplog):
    caplog.set_level("INFO", "mjfleet")
    roomy, cramped = (first_round(BackendCfg("warp", nconmax=size)) for size in (None, 1))
    assert "buffers grow to {'nconmax': 2}" in caplog.text
    torch.testing.assert_close(cramped.observations, roomy.observations, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("setting", ["nconmax", "njmax"])
def test_overflow_without_growth_names_the_setting(setting):
    with pytest.raises(RunError, match=f"Set backend.{setting}=2"):
        first_round(BackendCfg("warp", grow=False, **{setting: 1}))


def test_feature_that_warp_lacks_is_refused():
    with pytest.raises(ConfigError, match="noslip.*backend=pool"):
        Task(task("cartpole", "+scene.option.noslip_iterations=2"), 2).blueprint(np.arange(2), BackendCfg("warp"))


def test_device_is_cuda_where_there_is_one_and_an_error_where_there_is_none():
    if torch.cuda.is_available():
        assert make_env(task("cartpole"), 2, "warp").reset()["actor"].is_cuda
    else:
        with pytest.raises(ConfigError, match="no CUDA device"):
            make_env(task("cartpole"), 2, BackendCfg("warp", "cuda"))


@pytest.mark.parametrize("name", TASKS)
def test_no_tensor_is_made_without_a_device(name):
    """A tensor made on the default device would be on the host while the worlds are on a GPU."""
    built = Task(task(name, "task.episode_length_s=0.2"), 6)
    blueprint, policy = built.blueprint(np.arange(6), BackendCfg("warp")), small_policy(built)
    strays = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.is_meta:
                strays.append(func)
            return result

    with torch.inference_mode(), torch.device("meta"), Watch():
        shard = TrainingShard(PpoCfg(), policy, blueprint)
        env = shard.env
        shard.collect(Plan(0, policy.weights, steps=12, reset=np.arange(6)))
        for timer in env.timers:
            timer.fire(env.sim.all_ids)
        env.restore(shard.snapshot())
        assert not strays
        torch.zeros(1)
    assert len(strays) == 1 and shard.rollout().truncated.any()


def test_kernel_hashes_as_torch_does():
    generator, numbers = make_env(task("cartpole"), 2, "warp").sim.generator, torch.Generator().manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    keys, salts = torch.randint(-(2**63), 2**63 - 1, (2, 600), generator=numbers).to(device)
    assert type(generator) is not SplitMix
    assert torch.equal(generator.hashed(keys), SplitMix().hashed(keys))
    assert torch.equal(generator.uniform(keys[::2], salts), SplitMix().uniform(keys[::2], salts))


JOINTS = """<mujoco><worldbody>
  <body name="fixed" pos="0 2 0"><geom size="0.1"/>
    <body pos="0 0 1"><joint type="slide" axis="1 1 0"/><geom size="0.1" pos="0.1 0 0"/></body></body>
  <body name="lever" pos="0 4 0"><joint/><geom size="0.1" pos="0.1 0 0"/></body>
  <body name="wheel" pos="0 8 0"><joint/><geom size="0.1"/></body>
  <body name="cart" pos="0 9 0"><joint type="slide" armature="2"/><geom size="0.1"/></body>
  <body name="target" mocap="true" pos="0 6 0"><geom size="0.1"/></body>
  <body pos="0 0 1"><freejoint/><geom type="box" size="0.1 0.2 0.3" pos="0.1 0 0"/>
    <body pos="0.5 0 0"><joint type="ball"/><geom type="capsule" size="0.05 0.2" pos="0 0.1 0.2"/>
      <body pos="0 0 0.5"><geom size="0.1"/>
        <body pos="0 0.3 0"><joint axis="1 0 0"/><joint axis="0 1 0" ref="20"/><geom size="0.1" pos="0 0.2 0.1"/></body>
  </body></body></body>
</worldbody></mujoco>"""


@pytest.mark.parametrize("name", ["joints", "go1_flat"])
def test_constants_follow_masses_as_in_mujoco(name):
    """For models without tendons, which take our own kernels. Nine worlds pass the small engine in three batches."""
    model = mujoco.MjModel.from_xml_string(JOINTS) if name == "joints" else Task(task(name), 2).probe.scene.model
    sim, random = make_backend(BackendCfg("warp"), Models(model), np.zeros((9, 0)), 1), np.random.default_rng(0)
    names = ("body_mass", "body_inertia", "body_ipos", "dof_armature")
    drawn = {name: getattr(model, name) * random.uniform(0.7, 1.3, (9, *getattr(model, name).shape)) for name in names}
    sim.write_fields(sim.all_ids, {name: torch.tensor(rows, device=sim.device) for name, rows in drawn.items()})
    for world in range(9):
        own = copy.copy(model)
        for name, rows in drawn.items():
            getattr(own, name)[:] = rows[world]
        mujoco.mj_setConst(own, mujoco.MjData(own))
        for name in ("body_subtreemass", "body_invweight0", "dof_invweight0", "meaninertia"):
            expected = getattr(own.stat if name == "meaninertia" else own, name)
            np.testing.assert_allclose(
                sim.read_field(name, sim.all_ids)[world].cpu(), expected, rtol=2e-4, err_msg=name
            )


@pytest.mark.slow
def test_processes_that_start_together_on_a_cold_cache(tmp_path):
    script = (
        "import mjfleet, torch; env = mjfleet.make_env(mjfleet.load_task('cartpole'), 2, 'warp');"
        "env.reset(); print(env.step(torch.zeros(2, 1, device=env.device)).reward.tolist())"
    )
    options = {"env": os.environ | {"WARP_CACHE_PATH": str(tmp_path)}, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(3)]
    assert len({process.communicate()[0] for process in processes}) == 1
    assert [process.returncode for process in processes] == [0, 0, 0]


def test_capture_holds_the_kernel_caches_lock():
    def program(model, data):
        with pytest.raises(Timeout):
            FileLock(f"{warp.config.kernel_cache_dir}/mjfleet.lock").acquire(blocking=False)
        data.qpos.zero_()

    env = make_env(task("cartpole"), 2, "warp")
    env.reset()
    env.sim._main.run(program)
    assert not env.sim.qpos.any()

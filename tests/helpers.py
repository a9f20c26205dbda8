"""Small things that several test files share."""

import json
import struct
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import mujoco
import torch

import mjfleet
from mjfleet import (
    ActionTermCfg,
    EntityCfg,
    EnvCfg,
    FleetCfg,
    NetworkCfg,
    ObservationGroupCfg,
    ObservationTermCfg,
    PpoCfg,
    RunCfg,
    SceneCfg,
    TrainCfg,
    TrainingCfg,
)
from mjfleet.env.managers.actions import Action
from mjfleet.learn.algorithm import learner_device

SMALL = NetworkCfg((16,))
ROOT = Path(__file__).parents[1]
GO1_POLICY = ROOT / "tests/data/go1_flat.pt"
CASES = ROOT / "tests/data/cases"


@cache
def _task(name, overrides):
    return mjfleet.load_task(name, overrides)


def task(name, *overrides, **changes):
    return replace(_task(name, overrides), **changes)


def from_xml(xml):
    return mujoco.MjSpec.from_string(xml)


def entity(xml, **settings):
    return EntityCfg(spec_fn=from_xml, params={"xml": xml}, **settings)


class Idle(Action):
    """One action that drives nothing."""

    def __init__(self, env):
        self.labels, self.actuators = ("idle",), []

    def __call__(self, action):
        pass


def passive_task(scene, **changes):
    """A task around any scene, in which the policy has no effect."""
    scene = scene if isinstance(scene, SceneCfg) else SceneCfg({"robot": scene})
    observations = {"actor": ObservationGroupCfg({"action": ObservationTermCfg("last_action")})}
    return replace(EnvCfg(scene, {"idle": ActionTermCfg(Idle)}, observations), **changes)


def settings(folder="run", iterations=3, actors=2, resume=False, **changes):
    cfg = TrainingCfg(
        fleet=FleetCfg(num_envs=8, actors=actors, inline=True),
        algo=PpoCfg(SMALL, SMALL, steps=8, epochs=2, minibatches=2, device="cpu"),
        train=TrainCfg(iterations),
        run=RunCfg(folder, resume),
    )
    return replace(cfg, **changes)


def zeros(env):
    return torch.zeros(env.num_envs, env.actions.size, device=env.device)


def wiggle(env, step):
    """Actions that depend only on the world's global id and on the step."""
    ids = env.clock.world_ids[:, None]
    return torch.sin((ids + 0.3 * step + torch.arange(env.actions.size, device=env.device)).double()).float()


def assert_same(left, right):
    assert left.keys() == right.keys()
    for name in left:
        assert torch.equal(left[name], right[name]), name


def command(*arguments):
    return [sys.executable, "-m", "mjfleet", *map(str, arguments)]


def run_command(*arguments, timeout=600, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=timeout, **options
    )


def read_metrics(folder):
    return [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]


def wait_until(condition, process=None, seconds=240):
    """Poll until `condition` gives something. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert process is None or process.poll() is None, "the process ended early"
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def iterations_done(folder):
    file = Path(folder, "metrics.jsonl")
    return file.read_text().count("\n") if file.exists() else 0


def wandb_records(folder):
    """The records of each offline wandb run under a folder, oldest first."""
    from wandb.proto.wandb_internal_pb2 import Record

    runs = []
    for file in sorted(Path(folder).glob("wandb/offline-run-*/*.wandb")):
        # LevelDB's log format: a 7-byte header, then 32 kB blocks of checksum, length, kind and data.
        content, at, payload, records = file.read_bytes(), 7, b"", []
        while at + 7 <= len(content):
            if 32768 - at % 32768 < 7:
                at += 32768 - at % 32768
            _, length, kind = struct.unpack_from("<IHB", content, at)
            payload, at = payload + content[at + 7 : at + 7 + length], at + 7 + length
            if kind in (1, 4):  # whole, or the last piece
                records.append(Record.FromString(payload))
                payload = b""
        runs.append(records)
    return runs


def wandb_history(records):
    rows = [record.history.item for record in records if record.HasField("history")]
    return [{item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in row} for row in rows]


def read_json(*path):
    return json.loads(Path(*path).read_text())


def case(folder, name=None, *overrides):
    """The config folder of one of the small inputs, or a task in it."""
    return CASES / folder if name is None else mjfleet.load_task(name, overrides, CASES / folder)


def run_for(env, seconds, action=0.0):
    """Hold an action, and return the backend."""
    for _ in range(round(seconds / env.dt)):
        env.step(zeros(env) + action)
    return env.sim


def ppo_learner(cfg, actor_inputs, critic_inputs, actions):
    spaces = mjfleet.Spaces({"actor": actor_inputs, "critic": critic_inputs}, actions)
    return cfg.learner(spaces, 0, learner_device(cfg.device))


def ppo_rollout(actor, critic, actions, log_probs, rewards, terminated, truncated, valid, final_critic, final_index):
    """`actor` has no row for what follows the last step."""
    seen, state = {"actor": torch.cat([actor, actor[:1]]), "critic": critic}, actor[:1, :, :0]
    flags, finals = (terminated, truncated, valid), ({"critic": final_critic}, final_index)
    return mjfleet.Rollout(seen, actions, rewards, *flags, *finals, state, {"log_probs": log_probs})


def next_rollouts(driver):
    """Each shard's samples of the next round, which is then undone."""
    driver.fleet.ask(driver.plan().request())
    rollouts = driver.fleet.each(lambda shard: shard.rollout_on_host())
    driver.fleet.rewind()
    return rollouts


def random_rollout(seed, spaces, steps=6, worlds=7, state=0, terminated=0.1, truncated=0.1, diverged=0.08):
    """The last three are each ending's chance in a step."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator)

    broke, failed, timed_out = (
        torch.rand(steps, worlds, generator=generator) < chance for chance in (diverged, terminated, truncated)
    )
    failed |= broke
    index = (failed | timed_out).nonzero()
    return mjfleet.Rollout(
        {name: normal(steps + 1, worlds, size) for name, size in spaces.observations.items()},
        normal(steps, worlds, spaces.actions),
        normal(steps, worlds),
        *(failed, timed_out & ~failed, ~broke),
        {name: normal(len(index), size) for name, size in spaces.observations.items()},
        index,
        normal(1, worlds, state),
    )

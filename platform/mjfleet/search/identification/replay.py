"""Replays windows of controls from given states. This is the part that runs on an actor."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from mjfleet.env.env import Blueprint, Env
from mjfleet.env.temporary import temporary_env
from mjfleet.search.identification.windows import Schedule

DELAYS = ("action_delay", "observation_delay")  # a log cannot tell which side its latency is on


@dataclass
class Replay:
    """Its worlds go through the candidates, window by window."""

    blueprint: Blueprint
    pins: dict[str, np.ndarray]  # (candidates, draws)
    latencies: np.ndarray  # (candidates,) physics steps
    starts: np.ndarray  # (windows, candidates, state)
    schedules: list[Schedule]
    steps: np.ndarray  # (windows, rows): when each row was measured. NaN after a window's last


@torch.inference_mode()
def replay(job: Replay, threads: int = 1) -> np.ndarray:
    """(windows, candidates, rows, state), as the robot's encoders would show it. NaN where a world diverged."""
    with temporary_env(job.blueprint, threads) as env:
        return _replay_in(env, job)


def _replay_in(env: Env, job: Replay) -> np.ndarray:
    windows, candidates, width = job.starts.shape
    env.randomizer.ranges = {}
    env.randomizer.pin({name: np.tile(values, (windows, 1)) for name, values in job.pins.items()})
    fields = env.randomizer.start_episodes(env.sim.all_ids, env.sim.variants, env.clock)
    state_bias, control_bias = _encoder_biases(env, width)
    starts, model = torch.tensor(job.starts.reshape(-1, width) - state_bias, device=env.device), env.scene.model
    env.sim.reset(env.sim.all_ids, starts[:, : model.nq], starts[:, model.nq :][:, : model.nv], fields)
    if model.na:
        snapshot = env.sim.snapshot()
        snapshot["physics"][:, 1 : 1 + width] = starts.cpu()
        env.sim.restore(env.sim.all_ids, snapshot)

    steps = np.nan_to_num(job.steps)
    controls = (_controls(job, env, math.ceil(steps.max())) - control_bias).astype(np.float32)
    changes = np.flatnonzero((controls[1:] != controls[:-1]).any(axis=(1, 2))) + 1
    stops = np.unique(np.concatenate([np.floor(steps).ravel(), np.ceil(steps).ravel(), changes])).astype(int)
    states = env.without_overflow(partial(_run, env, controls, stops, width)) + state_bias
    states[:, env.sim.diverged.cpu().numpy()] = np.nan
    states, own = states.reshape(len(stops), windows, candidates, width), np.arange(windows)[:, None]
    before, after = (states[np.searchsorted(stops, edge(steps)), own] for edge in (np.floor, np.ceil))
    return (before + (steps % 1)[..., None, None] * (after - before)).swapaxes(1, 2)


def _run(env: Env, controls: np.ndarray, stops: np.ndarray, width: int) -> np.ndarray:
    """The states at `stops`, between which no control changes."""
    states, on_device = [env.sim.physics()[:, 1 : 1 + width].clone()], torch.tensor(controls, device=env.device)
    for step, count in zip(stops.tolist(), np.diff(stops).tolist(), strict=False):
        env.scene.ctrl.copy_(on_device[step])
        env.scene.step(count)
        states.append(env.sim.physics()[:, 1 : 1 + width].clone())
    if env.sim.overflowed().any():
        env.sim.report_overflow()
    return torch.stack(states).double().cpu().numpy()


def _controls(job: Replay, env: Env, steps: int) -> np.ndarray:
    """(steps, worlds, nu)."""
    delays = job.latencies.copy()
    for name, values in job.pins.items():
        delays += env.cfg.substeps * values[:, 0] * (env.cfg.randomization[name].field in DELAYS)
    distinct, which = np.unique(delays, return_inverse=True)
    averaged = np.array([[schedule.averaged(steps, delay) for delay in distinct] for schedule in job.schedules])
    return averaged[:, which].reshape(env.num_envs, steps, -1).swapaxes(0, 1)


def _encoder_biases(env: Env, width: int) -> tuple[np.ndarray, np.ndarray]:
    """What they add to each world's logged state, and to what its servos are told."""
    model = env.scene.model
    of_state, of_controls = np.zeros((env.num_envs, width)), np.zeros((env.num_envs, model.nu))
    if (applied := env.randomizer.applied("encoder_bias")) is not None:
        by_joint = applied.double().cpu().numpy()[:, model.jnt_dofadr]
        of_state[:, model.jnt_qposadr] = by_joint
        for servo in [item for item in env.scene.actuators if item.control == "position" and item.joint is not None]:
            of_controls[:, servo.columns[0]] = by_joint[:, servo.joint] * servo.ctrl_per_unit
    return of_state, of_controls

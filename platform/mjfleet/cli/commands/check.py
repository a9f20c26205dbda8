"""`mjfleet check`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.schema import TrainCommand, build_task
from mjfleet.cli.tables import print_table
from mjfleet.config import build, plain
from mjfleet.diagnosis.findings import examine
from mjfleet.diagnosis.rendering import rendering_costs
from mjfleet.diagnosis.rest import Trial, try_zero_action
from mjfleet.env.task import Task
from mjfleet.errors import ConfigError, require
from mjfleet.fleet.planning.footprint import bytes_per_world, require_room_to_plan
from mjfleet.fleet.planning.machine import available_memory, local_capacity
from mjfleet.fleet.planning.placement import place_backend
from mjfleet.learn.policy import Spaces
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.registry import BACKENDS


def main(arguments: Sequence[str]) -> None:
    """Takes every key of `train`, so that a training command can be checked as it stands."""
    parsed = Arguments.parse(arguments)
    require(not parsed.sweeps, "-m is for training; check one config at a time")
    launch(plain(TrainCommand()), "train", parsed, _job)


def _job(config: dict[str, Any]) -> None:
    cfg = build(TrainCommand, config)
    require_room_to_plan(cfg.fleet.num_envs)
    task = Task(build_task(cfg), cfg.fleet.num_envs, cfg.seed)
    backend, model, probe = place_backend(cfg.backend, local_capacity()), task.probe.scene.model, task.probe
    print(
        f"{task.cfg.name}: {model.nbody - 1} bodies of {model.body_mass.sum():.3g} kg, {model.nv} degrees of freedom, "
        f"{model.nactuator} actuators. Control every {probe.dt:g} s, for up to {probe.max_episode_steps} steps."
    )
    for name, group in task.interface["observations"].items():
        rows = [(_span(term["start"], term["size"]), term["name"], term["func"]) for term in group["terms"]]
        rows += [(" x ".join(map(str, x["shape"])), image, x["func"]) for image, x in group.get("images", {}).items()]
        stacked = f", in {group['history']} steps" * (group["history"] > 1)
        _section(f"Observations, {name}: {group['size']}{stacked}", ("index", "term", "func"), rows)
    _section(f"Actions: {probe.actions.size}", ("index", "term", "drives", "kp", "kd", "effort limit"), _actions(task))
    _section("Randomization", ("term", "field", "selects", "operation", "range"), _randomization(task))
    support = [_support(task, backend if name == backend.name else BackendCfg(name, "cpu"), cfg) for name in BACKENDS]
    _section(
        f"Backends, with {available_memory() / 1e9:.1f} GB available here", ("backend", "", "host memory"), support
    )
    if replay := cfg.algo.replay_bytes(Spaces.of(task.interface)):
        print(f"The replay takes up to {replay / 1e9:.2f} GB in the learners, and as much again in the driver.")
    trial = try_zero_action(task, backend)
    print(f"\nSpeed: {trial.steps_per_s:,.0f} steps/s, with {trial.worlds} worlds in one {backend.name} shard.")
    for cost in rendering_costs(task, backend):
        print(
            f"Camera {cost.name}: {cost.images_per_s:,.0f} images/s in that shard, which is {cost.step_share:.0%} of "
            "a step's time."
        )
    findings = examine(task, backend)
    faults = findings.refused + findings.faults
    for title, lines in (("Faults", faults), ("Advice", findings.advice)):
        if lines:
            print(f"\n{title}", *(f" - {line}" for line in lines), sep="\n")
    if not faults:
        print("\nEvery action and randomization term has an effect, and no links start inside each other.")
    print(f"\nUnder zero action for {trial.seconds:g} s: {_verdict(trial, sound=not faults)}")
    require(not findings.refused, f"training would refuse this task. {' '.join(findings.refused)}")


def _section(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}")
    print_table(columns, list(rows) or [["none"]])


def _span(start: int, size: int) -> str:
    return f"{start}-{start + size - 1}" if size > 1 else str(start)


def _actions(task: Task) -> Iterable[Sequence[object]]:
    index = 0
    for term in task.interface["actions"]:
        one_each = len(term["labels"]) == len(term["actuator_names"])
        for n, label in enumerate(term["labels"]):
            figures = [term[key][n] if one_each else None for key in ("kp", "kd", "effort_limit")]
            yield index, term["name"], label, *(f"{figure:g}" if figure else "" for figure in figures)
            index += 1


def _randomization(task: Task) -> Iterable[Sequence[object]]:
    ranges = task.schedule.ranges
    for name, term in task.cfg.randomization.items():
        sampler = task.probe.randomizer.samplers.get(name)
        whole = sampler is None or term.parameter.element == "world"
        selects = "" if whole or not sampler else f"{term.parameter.element} x {len(sampler.element_ids)}"
        low, high = ranges.get(name) or (term.bound(side, task.cfg.ranges.width) for side in (0, 1))
        yield name, term.field, selects, term.operation, f"{low:g} to {high:g}" if task.cfg.ranges.enabled else "off"


def _support(task: Task, backend: BackendCfg, cfg: TrainCommand) -> Sequence[str]:
    try:
        total = sum(
            len(ids) * bytes_per_world(task, task.variants[ids[0]], backend, cfg.algo.steps)
            for ids in task.split(np.arange(task.num_envs))
        )
    except ConfigError as error:
        return backend.name, f"refuses it: {error}", ""
    memory = f"{total / task.num_envs / 1e6:.2f} MB per world, {total / 1e9:.2f} GB for {task.num_envs:,}"
    return backend.name, "supports it", memory


def _verdict(trial: Trial, sound: bool) -> str:
    if trial.stable and sound:
        return f"stable. None of {trial.worlds} worlds failed, and they came to rest in their initial pose."
    if trial.stable:
        return "at rest, but only with the faults above."
    if not trial.failures:
        moving = f"not at rest. No world failed, but joints still move at {trial.speed:.2g} rad/s or m/s."
        drifted = (
            f"the pose does not hold: {trial.drift}. Start from a pose that the robot can keep (init_state), raise "
            "the gains or the effort limits, or give ControlAction `offset: initial`."
        )
        return drifted if trial.at_rest else f"{moving}\nAlso, {drifted}" if trial.drift else moving
    causes = ", ".join(f"{count} by {cause}" for cause, count in trial.failures.items())
    advice = (
        "The faults above name the cause."
        if "diverged" in trial.failures
        else "That is normal for a robot that must balance. Otherwise look at init_state and the gains."
    )
    return f"not stable. Of {trial.worlds} worlds, {causes}, the first after {trial.first_failure_s:.2f} s.\n{advice}"

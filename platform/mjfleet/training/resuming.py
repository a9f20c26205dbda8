"""What a resume may not change, and how a new run starts from another's weights instead."""

import logging
from typing import Any

from mjfleet.config import plain
from mjfleet.env.interface import Interface, difference
from mjfleet.env.task import Task
from mjfleet.errors import ConfigError, within
from mjfleet.learn.algorithm import Algorithm, Learner
from mjfleet.learn.policy import describe_policy
from mjfleet.learn.transfer import start_from
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.lookup import one_checkpoint
from mjfleet.training.cfg import TrainingCfg

log = logging.getLogger(__name__)

_INSTEAD = "To start a new run from its weights, give train.init_from=RUN with another run.dir, and no run.resume."


def fixed_settings(cfg: TrainingCfg, algo: Algorithm, task: Task, adaptations: list[str]) -> dict[str, Any]:
    """Those that the stored state stands on, or would silently overrule."""
    # Every step makes `touched` anew, so a snapshot may lack it.
    memory = {name: rows for name, rows in task.probe.memory.snapshot().items() if not name.endswith("/touched")}
    return plain(
        {
            "seed": cfg.seed,
            "fleet.num_envs": task.num_envs,
            "algo.func": algo.func_name(),
            **{f"algo.{name}": value for name, value in algo.fixed_settings().items()},
            "randomization": task.cfg.ranges,
            "the randomization terms": list(task.cfg.randomization),
            "the curricula": list(task.curriculum.settings),
            "what the fleet adapts": adaptations,
            "the variants": {
                name: dict(zip(entity.sources, entity.weights.tolist(), strict=True))
                for name, entity in task.scene.axes.items()
            },
            "the names of terminations and metrics": [*task.cfg.terminations, *task.cfg.metrics],
            "the size of the model": [getattr(task.probe.scene.model, size) for size in ("nq", "nbody", "ngeom")],
            **({"scene.terrain": task.cfg.scene.rough} if task.cfg.scene.rough else {}),
            **({"the clips": task.motion.sha256()[:12], "motion.start": task.cfg.motion.start} if task.motion else {}),
            "the sensors that terms read": [reading.name for reading in task.probe.scene.readings.wanted],
            "the terms' memory": {name: rows.shape[1:] for name, rows in memory.items()},
        }
    )


def require_resumable(
    checkpoint: Checkpoint, interface: Interface, fixed: dict[str, Any], policy: dict[str, Any]
) -> None:
    if changed := difference(checkpoint.interface, interface):
        raise ConfigError(f"the checkpoint and the task differ: {changed}. {_INSTEAD}")
    before, now = checkpoint.driver["fixed"] | {"the policy": checkpoint.policy}, fixed | {"the policy": policy}
    for key in before | now:
        if before.get(key) != now.get(key):
            raise ConfigError(f"a resume cannot change {key}, from {before.get(key)} to {now.get(key)}. {_INSTEAD}")


def take_weights(location: str, learner: Learner, cfg: TrainingCfg, interface: Interface) -> dict[str, Any]:
    """Start a learner from a checkpoint's networks. Returns the record of it."""
    with within("train.init_from"):
        checkpoint = one_checkpoint(location)
        stored = {key.removeprefix("algo."): value for key, value in checkpoint.driver.get("fixed", {}).items()}
        # A network that is named like a setting, as the critic is, is built from that setting.
        before = {name: stored[name] for name in learner.networks() if name in stored and name in cfg.algo.fixed}
        now = {name: plain(getattr(cfg.algo, name)) for name in before}
        before["policy"], now["policy"] = checkpoint.policy, describe_policy(learner.policy)
        changed = {
            name: f"it was built as {before[name]}, and this run's `algo` builds {now[name]}"
            for name in before
            if before[name] != now[name]
        }
        report = start_from(learner, checkpoint.learner, checkpoint.interface, interface, changed)
    report.append("Optimizers, curricula, ranges, variant shares and the worlds start anew.")
    log.info("Starting from iteration %d of %s.\n%s", checkpoint.iteration, location, "\n".join(report))
    return {"checkpoint": location, "iteration": checkpoint.iteration, "report": report}

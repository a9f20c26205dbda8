"""The top-level keys of each command's config."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mjfleet.config import build, import_callable
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.randomization.cfg import RangesCfg
from mjfleet.env.term import resolve_params
from mjfleet.errors import require, within
from mjfleet.fleet.cfg import TrainingCfg
from mjfleet.scene.cfg import SceneCfg


@dataclass(frozen=True)
class LoggerCfg:
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    """With `auto`, wandb is online if there is a login, and offline otherwise."""
    project: str = "mjfleet"
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()


@dataclass(frozen=True)
class TaskKeys:
    """Terms and entities have names of the user's choosing, so these are checked by `build_task`."""

    task: dict[str, Any] = field(default_factory=dict)
    scene: dict[str, Any] = field(default_factory=dict)
    randomization: RangesCfg = field(default_factory=RangesCfg)


@dataclass(frozen=True)
class TrainCommand(TaskKeys, TrainingCfg):
    logger: LoggerCfg = field(default_factory=LoggerCfg)


@dataclass(frozen=True)
class ExportSceneCommand(TrainCommand):
    out: str = "scene.zip"
    variant: dict[str, str] = field(default_factory=dict)
    """The variant to export, by entity. By default the first."""


def build_task(keys: TaskKeys) -> EnvCfg:
    """The task that a config spells out, or that its `task.factory` returns."""
    if "factory" not in keys.task:
        for key, home in (("scene", "scene"), ("ranges", "randomization")):
            require(key not in keys.task, f"task.{key} belongs under the top-level key `{home}`")
        parts = {"scene": build(SceneCfg, keys.scene, "scene"), "ranges": keys.randomization}
        return build(EnvCfg, keys.task | parts, "task")
    params = dict(keys.task)
    with within("task.factory"):
        require(not keys.scene, "the factory makes the scene, so the config must not have one")
        factory = import_callable(params.pop("factory"))
        task = factory(**resolve_params(factory, params, positional=0))
        require(isinstance(task, EnvCfg), f"it must return an EnvCfg, not {type(task).__name__}")
    return task if keys.randomization == RangesCfg() else replace(task, ranges=keys.randomization)

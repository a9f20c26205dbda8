"""The top-level keys of each command's config."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from mjfleet.config import build, import_callable, resolve_params
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.randomization.cfg import RangesCfg
from mjfleet.errors import require, within
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.motion.cfg import MotionCfg
from mjfleet.scene.cfg import SceneCfg
from mjfleet.training.cfg import TrainingCfg

COMPOSING_KEYS = ("task", "scene", "variants", "randomization", "motion", "experiment")
"""Those that a task is put together from."""


@dataclass(frozen=True)
class LoggerCfg:
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    """With `auto`, wandb is online if there is a login, and offline otherwise."""
    project: str = "mjfleet"
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()
    artifacts: bool = True
    """Log the last and the best checkpoint when the run ends."""
    timeout_s: float = 20.0
    """How long to try the service at the start, before going offline."""
    tensorboard: bool = False
    """Write TensorBoard's events into the run's folder. The keys above are wandb's."""

    def __post_init__(self) -> None:
        if self.tensorboard and self.mode == "disabled":
            for key in fields(self):
                require(
                    key.name in ("mode", "tensorboard") or getattr(self, key.name) == key.default,
                    f"{key.name} is for wandb, which logger=tensorboard leaves off. "
                    "Drop it, or add logger.mode=auto to log to both.",
                )


@dataclass(frozen=True)
class TaskKeys:
    """Terms and entities have names of the user's choosing, so these are checked by `build_task`."""

    task: dict[str, Any] = field(default_factory=dict)
    scene: dict[str, Any] = field(default_factory=dict)
    randomization: RangesCfg = field(default_factory=RangesCfg)
    motion: MotionCfg = field(default_factory=MotionCfg)


@dataclass(frozen=True)
class TrainCommand(TaskKeys, TrainingCfg):
    eval: EvalCfg = field(default_factory=EvalCfg)
    logger: LoggerCfg = field(default_factory=LoggerCfg)


@dataclass(frozen=True)
class CheckpointCommand(TrainCommand):
    """It has training's keys too, because task files set some."""

    checkpoint: str | tuple[str, ...] = ()
    trust: tuple[str, ...] = ()
    """Modules that a checkpoint's config may import, besides installed task packages."""


@dataclass(frozen=True)
class PlayCommand(CheckpointCommand):
    divergence: str | None = None
    """A file in a run's `divergences/`."""
    evaluation: str | None = None
    row: int | None = None
    """Of the evaluation's `episodes.csv`. By default the worst episode."""
    viewer: Literal["browser", "native"] = "browser"
    out: str | None = None
    """Write an MP4, and show no viewer."""
    port: int = 8080
    seconds: float | None = None
    world: int = 0
    worlds: int = 4
    """How many there are, side by side in the browser; at least one for each variant."""
    policy: Literal["zero", "random"] = "zero"
    """What acts when there is no checkpoint. Random actions are uniform from -1 to 1."""
    follow: bool = False
    """Go on to each new checkpoint of the run."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.out is None or self.out.lower().endswith(".mp4"), "out must name an .mp4 file")
        require(self.out is None or self.viewer == "browser", "give viewer or out, not both")
        require(
            self.world >= 0 and (self.seconds is None or self.seconds > 0), "world and seconds must not be negative"
        )
        require(0 <= self.port < 65536, "port must be from 0 to 65535")


@dataclass(frozen=True)
class ExportSceneCommand(CheckpointCommand):
    out: str = "scene.zip"
    variant: dict[str, str] = field(default_factory=dict)
    """The variant to export, by entity. By default the first."""


def build_task(keys: TaskKeys) -> EnvCfg:
    """The task that a config spells out, or that its `task.factory` returns."""
    if "factory" not in keys.task:
        for key, home in (("scene", "scene"), ("ranges", "randomization"), ("motion", "motion")):
            require(key not in keys.task, f"task.{key} belongs under the top-level key `{home}`")
        parts = {"scene": build(SceneCfg, keys.scene, "scene"), "ranges": keys.randomization, "motion": keys.motion}
        return build(EnvCfg, keys.task | parts, "task")
    params = dict(keys.task)
    with within("task.factory"):
        require(not keys.scene, "the factory makes the scene, so the config must not have one")
        factory = import_callable(params.pop("factory"))
        task = factory(**resolve_params(factory, params, positional=0))
        require(isinstance(task, EnvCfg), f"it must return an EnvCfg, not {type(task).__name__}")
    task = task if keys.motion == MotionCfg() else replace(task, motion=keys.motion)
    return task if keys.randomization == RangesCfg() else replace(task, ranges=keys.randomization)

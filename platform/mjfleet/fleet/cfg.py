"""How a run is set up, apart from its task."""

from dataclasses import dataclass, field

from mjfleet.errors import require
from mjfleet.learn.ppo import PpoCfg
from mjfleet.sim.backend import BackendCfg


@dataclass(frozen=True)
class GroupCfg:
    """Actors that are alike. What it leaves out, it shares equally with the other groups that do."""

    backend: BackendCfg | None = None
    """By default the run's `backend`."""
    actors: int | None = None
    num_envs: int | None = None
    """Worlds, over the group's actors."""
    cpus: int | None = None
    """Cores for each actor."""
    gpus: float | None = None
    """GPUs for each actor on CUDA: 1, or a fraction so that several share one."""
    resources: dict[str, float] = field(default_factory=dict)
    """Custom Ray resources for each actor."""

    def __post_init__(self) -> None:
        for name in ("actors", "num_envs", "cpus", "gpus"):
            require(vars(self)[name] is None or vars(self)[name] > 0, f"{name} must be positive")


@dataclass(frozen=True)
class FleetCfg:
    num_envs: int = 512
    """Worlds, over all actors."""
    actors: int | None = None
    """By default one for each core or GPU, with at least 64 worlds each; or one for each group."""
    groups: tuple[GroupCfg, ...] = ()
    inline: bool = False
    """Host the shards in the driver's process, without Ray."""

    def __post_init__(self) -> None:
        require(self.num_envs >= 1, "num_envs must be at least 1")
        require(self.actors is None or 1 <= self.actors <= self.num_envs, "actors must be from 1 to num_envs")
        require(not (self.inline and any(group.resources for group in self.groups)), "resources need Ray, not inline")


@dataclass(frozen=True)
class TrainCfg:
    iterations: int = 150
    """In total, resumed ones included."""
    checkpoint_every: int = 25

    def __post_init__(self) -> None:
        require(
            self.iterations >= 1 and self.checkpoint_every >= 1,
            "iterations and checkpoint_every must be positive",
        )


@dataclass(frozen=True)
class RunCfg:
    dir: str | None = None
    """By default a new folder under `runs/`."""
    resume: bool = False
    keep_checkpoints: int = 3

    def __post_init__(self) -> None:
        require(self.dir or not self.resume, "resume needs run.dir, the folder of the run to continue")
        require(self.keep_checkpoints >= 1, "keep_checkpoints must be at least 1")


@dataclass(frozen=True)
class TrainingCfg:
    seed: int = 1
    backend: BackendCfg = field(default_factory=BackendCfg)
    fleet: FleetCfg = field(default_factory=FleetCfg)
    algo: PpoCfg = field(default_factory=PpoCfg)
    train: TrainCfg = field(default_factory=TrainCfg)
    run: RunCfg = field(default_factory=RunCfg)

    def __post_init__(self) -> None:
        require(0 <= self.seed < 2**63, "seed must be from 0 to 2**63 - 1")
        samples = self.fleet.num_envs * self.algo.steps
        require(
            samples >= max(2, self.algo.minibatches),
            f"{samples} samples a round cannot fill algo.minibatches",
        )

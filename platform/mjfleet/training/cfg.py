"""How a run is set up, apart from its task."""

from dataclasses import dataclass, field

from mjfleet.config import build
from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.learn.algorithm import Algorithm
from mjfleet.sim.backend import BackendCfg
from mjfleet.storage.run_folder import RunCfg

_STEPS_THAT_REPAY_COMPILING = 100_000  # of each world. On a CPU, 40 s of compiling save about 0.4 ms in each


@dataclass(frozen=True)
class TrainCfg:
    iterations: int = 150
    """In total, resumed ones included."""
    checkpoint_every: int = 25
    objective: str = "episode/return"
    """The metric whose last value a sweep's job returns."""
    env_steps: int | None = None
    """A budget that overrules `iterations`: the run ends with the round that reaches it."""
    init_from: str | None = None
    """A run or a checkpoint, whose networks and normalizers this new run starts from."""
    compile: bool | None = None
    """Fuse the terms with torch's compiler. By default, once the run is long enough to repay it."""

    def __post_init__(self) -> None:
        require(self.env_steps is None or self.env_steps >= 1, "env_steps must be positive")
        require(
            self.iterations >= 1 and self.checkpoint_every >= 1,
            "iterations and checkpoint_every must be positive",
        )


@dataclass(frozen=True)
class TrainingCfg:
    seed: int = 1
    backend: BackendCfg = field(default_factory=BackendCfg)
    fleet: FleetCfg = field(default_factory=FleetCfg)
    algo: Algorithm = field(default_factory=lambda: build(Algorithm, {}))
    train: TrainCfg = field(default_factory=TrainCfg)
    run: RunCfg = field(default_factory=RunCfg)

    def __post_init__(self) -> None:
        require(0 <= self.seed < 2**63, "seed must be from 0 to 2**63 - 1")
        require(self.algo.steps >= 1, "algo.steps must be positive")

    def compiles_in(self, iteration: int) -> bool:
        """The budget has no say, so that a run's weights never depend on how long it was going to be."""
        is_long = iteration * self.algo.steps >= _STEPS_THAT_REPAY_COMPILING
        return is_long if self.train.compile is None else self.train.compile

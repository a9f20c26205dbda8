"""Which actors a fleet has, and how long it waits for them."""

from dataclasses import dataclass, field

from mjfleet.errors import require, require_positive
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
        require_positive(self, "actors", "num_envs", "cpus", "gpus")


@dataclass(frozen=True)
class FleetCfg:
    num_envs: int = 512
    """Worlds, over all actors."""
    actors: int | None = None
    """By default one for each core or GPU, with at least 64 worlds each; or one for each group."""
    groups: tuple[GroupCfg, ...] = ()
    inline: bool = False
    """Host the shards in the driver's process, without Ray."""
    address: str | None = None
    """A Ray cluster to join: `auto`, or `HOST:PORT`. A Ray job joins its own. Otherwise a private Ray starts."""
    wait_s: float = 300.0
    """How long to wait for room on a cluster, which may be scaling up."""
    queue: bool = False
    """Wait on past `wait_s` while the cluster is large enough but busy, as the jobs of a sweep do."""
    timeout_s: float | None = None
    """After this long without an answer, an actor counts as hung. By default ten times the slowest round
    so far, but at least 60 s; and 600 s for work that has not been timed."""
    replace_s: float = 60.0
    """How long to wait for a lost actor's replacement, before the others take over its work."""
    retries: int = 5
    """How often the same work may lose its actor. Work that raises an error is tried only once more."""
    learners: int | None = None
    """Actors that learn together. With 0 the driver learns, which is the default unless only other nodes have GPUs."""
    learner_cpus: int = 1
    colocate: bool = False
    """Run each learner inside a Warp actor, so that its samples never leave the device."""
    overlap: bool = False
    """Collect the next round while learning from the last. The policy then lags by one update."""
    balance_every: int | None = None
    """Iterations after which worlds are shared out anew by the actors' speed. Runs then do not repeat exactly."""
    snapshot_every: int | None = None
    """Rounds between the snapshots that lost shards come back from, by default 10. Later rounds are run again."""

    def __post_init__(self) -> None:
        require(self.num_envs >= 1, "num_envs must be at least 1")
        require(self.actors is None or 1 <= self.actors <= self.num_envs, "actors must be from 1 to num_envs")
        require(
            min(self.wait_s, 1 if self.timeout_s is None else self.timeout_s, self.replace_s) > 0,
            "wait_s, timeout_s and replace_s must be positive",
        )
        require(min(self.retries, self.learners or 0) >= 0 < self.learner_cpus, "counts must not be negative")
        require_positive(self, "balance_every", "snapshot_every")
        require(
            not (self.inline and (self.address or self.learners or self.colocate)),
            "address, learners and colocate need Ray, not inline",
        )
        require(
            not (self.colocate and self.overlap),
            "with colocate, one process collects and learns, so they cannot overlap",
        )
        require(not (self.colocate and self.learners == 0), "colocate needs learners")
        require(not (self.inline and any(group.resources for group in self.groups)), "resources need Ray, not inline")

    def require_no_training(self, what: str) -> None:
        for name in ("learners", "colocate", "overlap", "balance_every", "snapshot_every"):
            require(not getattr(self, name), f"fleet.{name} is for training, and would do nothing in {what}")

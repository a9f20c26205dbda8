"""An algorithm: how a shard acts and what it keeps, how the learner updates, and what is saved."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from mjfleet.config import Pluggable
from mjfleet.errors import require
from mjfleet.learn.columns import Interface
from mjfleet.learn.peers import Peers
from mjfleet.learn.policy import Policy, Spaces, StoredPolicy
from mjfleet.learn.replay import Replay
from mjfleet.learn.rollout import Rollout
from mjfleet.mirror import Mirrors
from mjfleet.transfers import to_host


class Exploration(NamedTuple):
    """What a shard does in one step."""

    actions: Tensor
    state: Tensor
    extras: Mapping[str, Tensor] = {}
    """Anything with a row for each world that the rollout should keep."""


class Lookup(Protocol):
    """What the driver can find out for an algorithm."""

    @property
    def interface(self) -> Interface:
        """The layout of the task's observations and actions."""

    def mirrors(self, groups: Sequence[str]) -> Mirrors:
        """Of these observation groups and of the actions, once the physics has confirmed them."""

    def policy(self, run: str, trust: Sequence[str]) -> tuple[StoredPolicy, Interface]:
        """Another run's, with the layout that it was trained on."""


class Algorithm(Pluggable):
    """Subclasses are frozen dataclasses, whose fields are the keys of `algo`. A copy goes to every actor."""

    built_in: ClassVar[dict[str, str]] = {
        "ppo": "mjfleet.learn.ppo.PpoCfg",
        "sac": "mjfleet.learn.sac.cfg.SacCfg",
        "distill": "mjfleet.learn.distill.DistillCfg",
    }

    steps: int = 24
    """Control steps that each world takes in a round."""
    device: str = "auto"
    """Of the learner: `auto`, `cpu` or `cuda`."""
    fixed: ClassVar[tuple[str, ...]] = ()
    """The fields that a resume cannot change, because the stored state stands on them or would overrule them."""
    symmetry: bool = False
    mirrors: Mirrors | None = None
    """With `symmetry`, once it is `prepared`."""

    def prepared(self, lookup: Lookup) -> Self:
        """In the driver: the copy that goes to shards and learners, `holding` whatever they need besides its keys."""
        if not self.symmetry:
            return self
        spaces = Spaces.of(lookup.interface)
        require(not any(map(spaces.images_of, spaces.actor_and_critic)), "algo.symmetry cannot mirror images")
        return self.holding(mirrors=lookup.mirrors(spaces.actor_and_critic))

    def holding(self, **attributes: Any) -> Self:
        """A copy with attributes that are no keys of the config."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def fixed_settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.fixed}

    def replay_bytes(self, spaces: Spaces) -> int:
        """The size of its learner's `replay` when that is full."""
        return 0

    def own_state_size(self, policy: Policy) -> int:
        """How many numbers `explore` carries for itself, in its `state` after the policy's."""
        return 0

    def check(self, spaces: Spaces, num_envs: int) -> None:
        """Raise a `ConfigError` if it cannot learn on these."""

    def learner(self, spaces: Spaces, seed: int, device: torch.device) -> "Learner":
        raise NotImplementedError

    def explore(
        self, policy: Policy, observations: Mapping[str, Tensor], state: Tensor, normal: Callable[[int], Tensor]
    ) -> Exploration:
        """In a shard. `normal(n)` gives each world n standard normal numbers of its own, the same within a step."""
        return Exploration(*policy(observations, state))

    def groups(self, policy: Policy, spaces: Spaces) -> tuple[str, ...]:
        """The observation groups that a rollout keeps."""
        return policy.groups

    def keep(self, policy: Policy, rollout: Rollout) -> Rollout:
        """In a shard, after a round: what goes to the learner."""
        return rollout


class Learner:
    """Holds the policy, and whatever else learning changes."""

    policy: Policy
    peers = Peers()
    """With `fleet.learners`, the others. Each has its own samples, and all must end an update with equal weights."""
    replay: Replay | None = None
    """The run stores it, and shares its capacity out among the learners."""

    def update(self, rollout: Rollout, lagged: bool = False) -> dict[str, float]:
        """Learn from what the current policy collected or, if `lagged`, an earlier one. Returns metrics."""
        raise NotImplementedError

    def networks(self) -> dict[str, nn.Module]:
        """What `train.init_from` fills, by its name in `state_dict`."""
        return {name: part for name, part in vars(self).items() if isinstance(part, nn.Module)}

    def state_dict(self) -> dict[str, Any]:
        """A copy on the host, of tensors and plain data, with the policy's weights under `policy`.

        By default it has every attribute that is a tensor or a number, or has a `state_dict` itself.
        """
        parts = {name: part.state_dict() for name, part in vars(self).items() if hasattr(part, "state_dict")}
        values = {name: value for name, value in vars(self).items() if isinstance(value, Tensor | int | float)}
        return to_host(parts | values)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, stored in copy.deepcopy(state).items():  # torch's optimizers would share its tensors
            part = getattr(self, name)
            if hasattr(part, "load_state_dict"):
                part.load_state_dict(stored)
            elif isinstance(part, Tensor):
                part.data = stored.to(part.device)
            else:
                setattr(self, name, stored)


def uses_bf16(wish: bool | None, device: torch.device) -> bool:
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported() if wish is None else wish


@contextmanager
def tf32_products() -> Iterator[None]:
    """On CUDA, matrix products use tensor cores in this block. Outside it, terms and acting keep all their digits."""
    matmul: Any = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        yield
    finally:
        matmul.fp32_precision = before


def learner_device(wish: str) -> torch.device:
    cuda = torch.cuda.is_available()
    require(cuda or wish != "cuda", "algo.device=cuda, but torch finds no CUDA device; use auto or cpu")
    return torch.device("cuda" if cuda and wish != "cpu" else "cpu")

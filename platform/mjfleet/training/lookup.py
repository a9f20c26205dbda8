"""What an algorithm may ask the driver for, before a run."""

from collections.abc import Sequence

from mjfleet.env.interface import Interface
from mjfleet.env.symmetry.check import verified_mirrors
from mjfleet.env.task import Task
from mjfleet.errors import within
from mjfleet.learn.policy import StoredPolicy
from mjfleet.mirror import Mirrors
from mjfleet.storage.lookup import one_checkpoint


class TaskLookup:
    def __init__(self, task: Task) -> None:
        self._task, self.interface = task, task.interface

    def mirrors(self, groups: Sequence[str]) -> Mirrors:
        with within("algo.symmetry"):
            return verified_mirrors(self._task, groups)

    def policy(self, run: str, trust: Sequence[str]) -> tuple[StoredPolicy, Interface]:
        checkpoint = one_checkpoint(run)
        return checkpoint.stored_policy(trust), checkpoint.interface

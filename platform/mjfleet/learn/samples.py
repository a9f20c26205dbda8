"""A rollout's valid steps, as minibatches for a policy that may be recurrent."""

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import RunError
from mjfleet.learn.peers import Peers
from mjfleet.learn.policy import MlpPolicy, RecurrentPolicy
from mjfleet.learn.rollout import Rollout
from mjfleet.transfers import upload

Minibatches = list[tuple[Tensor, float]]
"""The rows of each, and this learner's share of it."""


class Samples:
    """Rows count the valid steps, by step and then by world. It uses the normalizer as it is when this is made."""

    def __init__(self, policy: MlpPolicy, rollout: Rollout, fewest: int, bf16: bool = False) -> None:
        self._policy, self._bf16 = policy, bf16
        self._images = {name: rollout.observations[name][:-1] for name in policy.images}
        self._cell = policy.cell if isinstance(policy, RecurrentPolicy) else None
        self._valid = rollout.valid.flatten().nonzero()[:, 0]
        if len(self._valid) < fewest:
            raise RunError("nearly every step of a learner's samples diverged; `mjfleet check` names the cause")
        self._sequences = policy.normalizer(rollout.observations["actor"][:-1])
        self._inputs, self._worlds = self.of(self._sequences), rollout.valid.shape[1]
        self._first_state, self._ended = (
            rollout.state[0, :, : policy.state_size],
            rollout.terminated | rollout.truncated,
        )

    def of(self, column: Tensor) -> Tensor:
        """The valid rows of anything that is (steps, worlds, ...)."""
        return column.flatten(0, 1).index_select(0, self._valid)

    def trunk_inputs(self, rows: Tensor | None = None) -> Tensor:
        """For a recurrent policy, the gradient goes back through the round."""
        inputs = self._inputs if rows is None else self._inputs.index_select(0, rows)
        if self._cell is None and not self._images:
            return inputs
        places = self._valid if rows is None else self._valid[rows]
        if self._cell is None:
            images = {name: frames.flatten(0, 1)[places] for name, frames in self._images.items()}
            return self._policy.encode(inputs, images, self._bf16)
        worlds, columns = (places % self._worlds).unique(return_inverse=True)
        sequences = self._encoded(worlds)
        states = self._cell.unroll(sequences, self._first_state[worlds], self._ended[:, worlds])
        outputs = torch.cat([sequences, states[..., : self._cell.size]], dim=-1)
        return outputs.flatten(0, 1).index_select(0, places // self._worlds * len(worlds) + columns)

    @torch.no_grad()
    def remembered(self) -> tuple[Tensor, Tensor]:
        """What the policy has in mind when each observation arrives, and after each step, before any reset."""
        first = self._first_state[None]
        if self._cell is None:
            return first.expand(len(self._ended) + 1, -1, -1), first.expand(len(self._ended), -1, -1)
        after = self._cell.unroll(self._encoded(slice(None)), first[0], self._ended)
        before = torch.cat([first, after * ~self._ended[..., None]])
        return before[..., : self._cell.size], after[..., : self._cell.size]

    def shuffled(self, random: np.random.Generator, epochs: int, minibatches: int) -> list[Tensor]:
        return [rows for _ in range(epochs) for rows in self._order(random).tensor_split(minibatches)]

    def _encoded(self, worlds: Tensor | slice) -> Tensor:
        images = {name: frames[:, worlds] for name, frames in self._images.items()}
        return self._policy.encode(self._sequences[:, worlds], images, self._bf16)

    def _order(self, random: np.random.Generator) -> Tensor:
        if self._cell is None:
            return upload(random.permutation(len(self._valid)), self._valid.device)
        # A world's steps stay together, so that an epoch unrolls each world about once.
        ranks = upload(random.permutation(self._worlds), self._valid.device)
        return ranks[self._valid % self._worlds].argsort(stable=True)


def with_shares(batches: list[Tensor], peers: Peers) -> Minibatches:
    """Weighted by each learner's share of a minibatch, their gradients add up to that of the whole."""
    if peers.size == 1:
        return [(rows, 1.0) for rows in batches]
    totals = torch.tensor([float(len(rows)) for rows in batches], device=batches[0].device)
    peers.sum(totals)
    return [(rows, len(rows) / total) for rows, total in zip(batches, totals.tolist(), strict=True)]

"""Two learners, in two processes that talk through gloo."""

import os
import subprocess
import sys

import torch

from helpers import ROOT, SMALL, ppo_learner, ppo_rollout
from mjfleet import PpoCfg
from mjfleet.learn.peers import Rendezvous, join_peers
from mjfleet.learn.rollout import Rollout


def rollout(worlds):
    torch.manual_seed(worlds)
    yes, none = torch.ones(1, worlds, dtype=torch.bool), torch.zeros(0, 2, dtype=torch.long)
    seen = worlds / 50 + torch.randn(2, worlds, 3)  # each learner sees another distribution
    return ppo_rollout(
        seen[:1],
        seen,
        torch.randn(1, worlds, 2),
        0 * seen[:1, :, 0],
        seen[:1, :, 1],
        ~yes,
        ~yes,
        yes,
        seen[0, :0],
        none,
    )


def update_twice(learner, samples, minibatches):
    metrics = [learner.update(samples, minibatches=minibatches) for _ in range(2)]
    return {name: learner.state_dict()[name] for name in ("policy", "critic")}, metrics


SIZES = (30, 70)


def learner():
    return ppo_learner(PpoCfg(SMALL, SMALL, device="cpu", bf16=False), 3, 3, 2)


def minibatches(rank):
    return list(torch.randperm(SIZES[rank], generator=torch.Generator().manual_seed(rank)).tensor_split(4))


def as_peer(rank, meeting):
    peer = learner()
    peer.peers = join_peers(rank, ["127.0.0.1"] * 2, meeting, "gloo", seconds=120)
    result = update_twice(peer, rollout(SIZES[rank]), minibatches(rank))
    torch.distributed.destroy_process_group()
    return result


def test_two_learners_make_one_learners_update():
    meeting = Rendezvous("127.0.0.1")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), *sys.path])}
    with subprocess.Popen([sys.executable, __file__, str(meeting.store.port)], env=environment):
        ours = as_peer(0, meeting)
    joined = [torch.cat([first, SIZES[0] + second]) for first, second in zip(*map(minibatches, (0, 1)), strict=True)]
    alone = update_twice(learner(), Rollout.join([rollout(size) for size in SIZES]), joined)
    torch.testing.assert_close(ours, torch.load("theirs.pt"), rtol=0, atol=0)
    torch.testing.assert_close(ours, alone, rtol=1e-4, atol=1e-6)


if __name__ == "__main__":
    torch.save(as_peer(1, int(sys.argv[1])), "theirs.pt")

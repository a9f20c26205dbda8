import copy

import numpy as np
import pytest
import torch

from helpers import ppo_learner, ppo_rollout
from mjfleet import NetworkCfg, PpoCfg, RunError
from mjfleet.learn.nn.adam import Adam
from mjfleet.learn.nn.gaussian import kl_divergence, log_prob
from mjfleet.learn.nn.normalizer import Normalizer
from mjfleet.learn.peers import Peers
from mjfleet.learn.ppo import advantages
from mjfleet.learn.rollout import Rollout

SMALL = NetworkCfg((16,))
DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))]


def random_rollout(seed, steps=12, worlds=5):
    torch.manual_seed(seed)
    kind = torch.randint(12, (steps, worlds))  # 0 fails, 1 times out, 2 diverges
    index = (kind <= 2).nonzero()
    return ppo_rollout(
        torch.randn(steps, worlds, 3),
        torch.randn(steps + 1, worlds, 1),
        torch.randn(steps, worlds, 2),
        torch.zeros(steps, worlds),
        torch.randn(steps, worlds),
        (kind == 0) | (kind == 2),
        kind == 1,
        kind != 2,
        torch.randn(len(index), 1),
        index,
    )


@pytest.mark.parametrize("seed", range(5))
def test_advantages_equal_the_sum_that_defines_them(seed):
    rollout = Rollout.join([random_rollout(seed), random_rollout(seed + 9, worlds=2)])
    values, gamma, lam = rollout.observations["critic"][..., 0], 0.9, 0.8
    final = dict(zip(map(tuple, rollout.final_index.tolist()), rollout.final_observations["critic"][:, 0], strict=True))
    ours = advantages(rollout, values, rollout.final_observations["critic"][:, 0], gamma, lam)
    for first, world in rollout.valid.nonzero().tolist():
        total = 0.0
        for step in range(first, 12):
            failed, timed_out = rollout.terminated[step, world], rollout.truncated[step, world]
            if rollout.valid[step, world]:
                following = 0.0 if failed else final[step, world] if timed_out else values[step + 1, world]
                total += (gamma * lam) ** (step - first) * (
                    rollout.rewards[step, world] + gamma * following - values[step, world]
                )
            if failed or timed_out:
                break
        assert ours[first, world].item() == pytest.approx(float(total), abs=1e-5)


def test_normalizer_merges_batches_exactly():
    batches = [np.random.default_rng(n).normal(n, n + 1, (50 * n, 3)) for n in range(5)]
    normalizer = Normalizer(3, torch.device("cpu"))
    for batch in batches:
        normalizer.update(*Peers().moments(torch.tensor(batch, dtype=torch.float32)))
    np.testing.assert_allclose(normalizer.mean, np.vstack(batches).mean(0), rtol=1e-5)
    np.testing.assert_allclose(normalizer.var, np.vstack(batches).var(0), rtol=1e-5)


def test_gaussian_formulas_match_torch():
    torch.manual_seed(0)
    (a, b, action), (log_a, log_b) = torch.randn(3, 9, 4), torch.randn(2, 4)
    old, new = torch.distributions.Normal(a, log_a.exp()), torch.distributions.Normal(b, log_b.exp())
    torch.testing.assert_close(
        kl_divergence(a, log_a, b, log_b), torch.distributions.kl_divergence(old, new).sum(1).mean()
    )
    ratio = (new.log_prob(action) - old.log_prob(action)).sum(1)
    torch.testing.assert_close(log_prob(action, b, log_b) - log_prob(action, a, log_a), ratio)


def bandit_round(learner, worlds=256):
    """One-step episodes, in which the best action is the observation."""
    seen = torch.randn(1, worlds, 1)
    with torch.no_grad():
        action = learner.policy.output(
            seen.to(learner.device)
        ).cpu() + learner.policy.log_std.exp().cpu() * torch.randn(1, worlds, 1)
    yes, none = torch.ones(1, worlds, dtype=torch.bool), torch.zeros(0, 2, dtype=torch.long)
    reward = -(action - seen)[..., 0].square()
    return ppo_rollout(seen, seen.repeat(2, 1, 1), action, 0 * reward, reward, yes, ~yes, yes, seen[0, :0], none)


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("device", DEVICES)
def test_solves_a_bandit(device, bf16):
    torch.manual_seed(0)
    learner = ppo_learner(PpoCfg(SMALL, SMALL, minibatches=2, device=device, bf16=bf16), 1, 1, 1)
    for _ in range(30):
        learner.update(bandit_round(learner))
    probes = torch.tensor([[-1.0], [0.0], [1.0]], device=device)
    torch.testing.assert_close(learner.policy.output(probes), probes, atol=0.15, rtol=0)


def test_deviation_stays_positive_under_a_huge_push_down():
    learner = ppo_learner(PpoCfg(SMALL, SMALL, learning_rate=5.0, target_kl=None, entropy_weight=-1e3), 1, 1, 1)
    assert learner.update(bandit_round(learner))["learn/action_std"] >= 0.99e-3
    assert all(value.isfinite().all() for value in learner.policy.state_dict().values())


@pytest.mark.parametrize(("target", "direction"), [(1e-6, -1), (1.0, 1), (None, 0)])
def test_learning_rate_follows_the_divergence(target, direction):
    learner = ppo_learner(PpoCfg(SMALL, SMALL, target_kl=target), 1, 1, 1)
    assert np.sign(learner.update(bandit_round(learner))["learn/learning_rate"] - 1e-3) == direction


def test_diverged_steps_do_not_reach_the_weights():
    results = []
    for garbage in (0.0, torch.nan):
        rollout, learner = random_rollout(0), ppo_learner(PpoCfg(SMALL, SMALL, device="cpu"), 3, 1, 2)
        for column in (rollout.observations["actor"][:-1], rollout.actions, rollout.rewards):
            column[~rollout.valid] = garbage
        learner.update(rollout)
        results.append([learner.state_dict()[name] for name in ("policy", "critic")])
    torch.testing.assert_close(*results, rtol=0, atol=0)
    rollout.valid[:] = False
    with pytest.raises(RunError, match="diverged"):
        learner.update(rollout)


def test_adam_follows_torch_s_own_with_clipping():
    torch.manual_seed(0)
    ours = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Tanh(), torch.nn.Linear(5, 1))
    theirs = copy.deepcopy(ours)
    adam, oracle = Adam(ours, 0.01, max_norm=1.0), torch.optim.Adam(theirs.parameters(), 0.01)
    for scale in [0.1, 30.0] * 10:  # below the limit, and above
        inputs = torch.randn(8, 3)
        adam.step(adam.gradient(scale * ours(inputs).square().mean()))
        adam.step(adam.gradient(torch.nan * ours(inputs).mean()))
        oracle.zero_grad()
        (scale * theirs(inputs).square().mean()).backward()
        torch.nn.utils.clip_grad_norm_(theirs.parameters(), 1.0)
        oracle.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())

import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal, TanhTransform, TransformedDistribution

from helpers import entity, passive_task, random_rollout, task
from mjfleet import ActionTermCfg, Mirror, NetworkCfg, Replay, SacCfg, Spaces
from mjfleet.env.task import Task
from mjfleet.learn.sac.transitions import Transitions, transitions_of
from mjfleet.mirror import Mirrors
from mjfleet.training.replay_log import ReplayLog

CPU, SMALL = torch.device("cpu"), NetworkCfg((32, 32), "relu")
SPACES = Spaces({"actor": 3, "critic": 4}, 2, ((-1.0, 1.0), (0.0, math.inf)))


def learner(spaces=SPACES, **keys):
    return SacCfg(**{"actor": SMALL, "critic": SMALL, "bf16": False, "warm_up": 0} | keys).learner(spaces, 0, CPU)


@pytest.mark.parametrize("seed", range(8))
def test_transitions_match_a_plain_loop(seed):
    rollout, n_step, expected = random_rollout(seed, SPACES), 1 + seed % 4, []
    finals = dict(zip(map(tuple, rollout.final_index.tolist()), rollout.final_observations["critic"], strict=True))
    for start, world in rollout.valid.nonzero().tolist():
        total, discount = 0.0, 1.0
        for step in range(start, min(start + n_step, len(rollout.rewards))):
            if not rollout.valid[step, world]:
                break
            total, discount = total + discount * rollout.rewards[step, world], discount * 0.9
            after = finals.get((step, world), rollout.observations["critic"][step + 1, world])
            if (step, world) in finals:
                discount *= not rollout.terminated[step, world]
                break
        seen = rollout.observations["critic"][start, world]
        expected.append([*seen, *rollout.actions[start, world], total, discount, *after])
    np.testing.assert_allclose(torch.cat(transitions_of(rollout, ("critic",), 0.9, n_step), 1), expected, atol=1e-6)


@pytest.mark.parametrize("pessimistic", [False, True])
def test_losses_match_a_plain_version(pessimistic):
    torch.manual_seed(0)
    sac, rollout = (
        learner(pessimistic=pessimistic, replay_ratio=900, gamma=0.9, steps=3, n_step=3, max_action=3),
        random_rollout(0, SPACES),
    )
    sac.update(rollout)
    batch, policy, critic = transitions_of(rollout, ("actor", "critic"), 0.9, 3), sac.policy, sac.critic
    noise = torch.randn_like(batch.action)

    def draw(seen):
        features = policy.trunk(policy.normalizer(seen[:, :3]))
        mean, std = policy.head(features).double(), (5.5 * policy.spread(features).sigmoid() - 5).exp().double()
        units = torch.tanh(mean + std * noise)
        return units.float(), TransformedDistribution(Normal(mean, std), TanhTransform()).log_prob(units).sum(1).float()

    def chances(twins, twin, seen, units):
        x = torch.cat([critic.normalizer(seen[:, 3:]), units], dim=1)
        for layer in range(3):
            x = x @ twins.weights[layer][twin] + twins.biases[layer][twin]
            if layer < 2:
                x = ((x - x.mean(1, keepdim=True)) / (x.var(1, correction=0, keepdim=True) + 1e-5).sqrt()).relu()
        return x.softmax(dim=1)

    def soft(twins, seen):
        """The returns that may follow, and their chances."""
        units, log_density = draw(seen)
        one, other = (chances(twins, twin, seen, units) for twin in (0, 1))
        lower = torch.where((one @ critic.atoms <= other @ critic.atoms)[:, None], one, other)
        return critic.atoms - sac.temperature * log_density[:, None], lower if pessimistic else (one + other) / 2

    scale = 20 * (1 - 0.9) / rollout.rewards[rollout.valid].square().mean().sqrt()
    with torch.no_grad():
        later, weights = soft(critic.target, batch.next_seen)
    returns = scale * batch.reward + batch.discount * later
    shares = np.stack([np.interp(returns, critic.atoms, peak) for peak in np.eye(len(critic.atoms))], axis=2)
    target = (weights[..., None] * torch.tensor(shares).float()).sum(dim=1)
    units = (batch.action - torch.tensor([0.0, 1.5])) / torch.tensor([1.0, 1.5])
    losses = [-(target * chances(critic.online, twin, batch.seen, units).log()).sum(1).mean() for twin in (0, 1)]
    expected = sum(losses) / 2, (weights * returns.clamp(-64, 64)).sum(1).mean()
    torch.testing.assert_close(sac.critic_loss(batch, noise), expected, rtol=1e-4, atol=1e-4)
    plain, ours = -torch.mul(*soft(critic.online, batch.seen)).sum(1).mean(), sac.policy_loss(batch, noise)[0]
    torch.testing.assert_close(ours, plain, rtol=1e-4, atol=1e-4)
    gradients = [torch.autograd.grad(loss, list(policy.parameters())) for loss in (ours, plain)]
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize(("ending", "worth"), [("truncated", 1 / (1 - 0.5)), ("terminated", 1.0)])
def test_it_finds_the_best_action_and_its_value_in_any_unit_of_reward(ending, worth):
    torch.manual_seed(0)
    spaces, unit = Spaces({"actor": 2}, 1, ((-1.0, 1.0),)), 1e-4 if ending == "truncated" else 1e4
    sac = learner(spaces, gamma=0.5, replay_ratio=32, batch_size=64, learning_rate=5e-3, tau=0.1, target_std=0.02)
    rollout = random_rollout(
        0, spaces, steps=4, worlds=300, **{"truncated": 0, "terminated": 0, "diverged": 0, ending: 1}
    )
    rollout.actions.uniform_(-1, 1)
    rollout.observations["actor"].zero_(), rollout.final_observations["actor"].zero_()
    rollout.rewards = unit * (1 - (rollout.actions[..., 0] - 0.4).square())
    sac.update(rollout)
    seen = rollout.observations["actor"][0]
    actions = sac.policy({"actor": seen}, seen[:, :0])[0]
    logits = sac.critic.online(torch.cat([sac.critic.normalizer(seen), actions], dim=1))
    values = sac.critic.mean(logits) / sac.reward_scale() / unit
    assert actions.mean().item() == pytest.approx(0.4, abs=0.07)
    assert values.mean().item() == pytest.approx(worth, abs=0.06)


def test_symmetry_mirrors_half_of_a_batch():
    mirrors = Mirrors({"actor": Mirror([1, 1, -1], [1, 0, 2]), "critic": Mirror([-1] * 4)}, Mirror([-1, 1]))
    sac = SacCfg(SMALL, SMALL, batch_size=4).holding(mirrors=mirrors).learner(SPACES, 0, CPU)
    sac.replay.add(torch.arange(1.0, 19.0)[None])
    image = [2, 1, -3, -4, -5, -6, -7, -8, 9, 10, 11, 13, 12, -14, -15, -16, -17, -18]
    assert torch.cat(Transitions(*sac._batch()), dim=1).tolist() == [image, list(range(1, 19))] * 2


def test_actions_are_bounded_as_the_task_bounds_them():
    policy = learner().policy
    assert policy.stretch(torch.tensor([[-1.0], [1.0]])).T.tolist() == [[-1, 1], [0, 1.5]]
    assert Spaces.of(Task(task("lift"), 6).interface).action_limits == ((-1, 1),) * 4
    xml = (
        '<mujoco><worldbody><body><joint name="j"/><geom size="1"/></body></worldbody><actuator>{}</actuator></mujoco>'
    )
    drive = {"motor": ActionTermCfg("ControlAction", {"scale": -2.0, "offset": 4.0, "clip": 1.5})}
    built = Task(passive_task(entity(xml.format('<motor joint="j" ctrlrange="0 5"/>')), actions=drive), 1)
    assert Spaces.of(built.interface).action_limits == ((-0.5, 1.5),)


@pytest.mark.parametrize("seed", range(5))
def test_replay_refilled_from_the_log_draws_what_the_original_does(seed):
    random, replay, log, added = np.random.default_rng(seed), Replay(20, 1, CPU), ReplayLog(), 0
    for iteration, count in enumerate(random.integers(0, 25, 12)):
        replay.add(added + torch.arange(float(count))[:, None])
        log, added = log.extended(iteration, [replay.take_new()], 20), added + count
        (twin := Replay(20, 1, CPU)).refill(log.of(0, 1))
        draws = [(torch.manual_seed(0), item.sample(500))[1] for item in (replay, twin)]
        assert torch.equal(*draws) and set(draws[0].flatten().tolist()) == set(range(max(0, added - 20), added))
        assert sum(map(len, log.of(0, 1)[1:])) < 20, "it keeps no round that it does not need"
    assert sorted(torch.cat(log.of(0, 2) + log.of(1, 2)).tolist()) == torch.cat(log.of(0, 1)).tolist()

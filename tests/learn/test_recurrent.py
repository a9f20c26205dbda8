import numpy as np
import pytest
import torch

from helpers import random_rollout
from mjfleet import DistillCfg, Mirror, NetworkCfg, PpoCfg, Spaces
from mjfleet.learn.ppo import with_mirror_image
from mjfleet.learn.samples import Samples
from mjfleet.mirror import Mirrors

CPU, SPACES = torch.device("cpu"), Spaces({"actor": 3}, 2)


def means_by_episode(policy, rollout):
    """With torch's own sequence layers, started anew for each episode."""
    lstm, size = policy.cfg.recurrent == "lstm", policy.cfg.recurrent_size
    layer = (torch.nn.LSTM if lstm else torch.nn.GRU)(3, size)
    weights = {f"{name}_l0": value for name, value in policy.cell.gates.named_parameters()}
    inputs, worlds = policy.normalizer(rollout.observations["actor"][:-1]), []
    for world in range(inputs.shape[1]):
        ends = (rollout.terminated | rollout.truncated)[:-1, world].nonzero()[:, 0] + 1
        outputs, state = [], rollout.state[:, world]
        for episode in inputs[:, world].tensor_split(ends):
            start = tuple(state.chunk(2, dim=1)) if lstm else state
            outputs.append(torch.func.functional_call(layer, weights, (episode, start))[0])
            state = torch.zeros_like(state)
        worlds.append(torch.cat(outputs))
    return policy.head(policy.trunk(torch.cat([inputs, torch.stack(worlds, dim=1)], dim=2)))


def recurrent(kind, seed, algorithm=PpoCfg, **keys):
    learner = algorithm(actor=NetworkCfg((8,), "tanh", kind, 5), bf16=False, **keys).learner(SPACES, seed, CPU)
    learner.policy.head.weight.data *= 100
    return learner, random_rollout(seed, SPACES, state=learner.policy.state_size)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["gru", "lstm"])
def test_minibatches_and_their_gradients_match_torchs_sequence_layers(kind, seed):
    learner, rollout = recurrent(kind, seed)
    policy, samples = learner.policy, Samples(learner.policy, rollout, 1)
    batches = samples.shuffled(np.random.default_rng(seed), 1, 3)
    assert sorted(torch.cat(batches).tolist()) == list(range(rollout.valid.sum()))
    for rows in batches:
        ours = policy.head(policy.trunk(samples.trunk_inputs(rows)))
        plain = means_by_episode(policy, rollout)[rollout.valid][rows]
        gradients = [torch.autograd.grad(x.square().sum(), list(policy.cell.parameters())) for x in (ours, plain)]
        torch.testing.assert_close((ours, gradients[0]), (plain, gradients[1]), rtol=1e-4, atol=1e-5)

    state, (before, after) = rollout.state[0], samples.remembered()
    for step, seen in enumerate(rollout.observations["actor"][:-1]):
        torch.testing.assert_close(before[step], state[:, :5])
        state = policy({"actor": seen}, state)[1]
        torch.testing.assert_close(after[step], state[:, :5])
        state = state * ~(rollout.terminated | rollout.truncated)[step, :, None]


def test_imitation_loss_is_the_mean_squared_error_over_valid_steps():
    student, rollout = recurrent("gru", 0, DistillCfg, teacher="unused", epochs=1, minibatches=1, learning_rate=1e-12)
    rollout.extras["labels"] = rollout.actions.masked_fill(~rollout.valid[..., None], torch.nan)
    loss = student.update(rollout)["learn/imitation_loss"]
    expected = (means_by_episode(student.policy, rollout) - rollout.actions)[rollout.valid].square().mean()
    assert loss == pytest.approx(expected.item(), rel=1e-4)


def test_mirror_image_of_a_rollout_starts_from_its_own_state():
    rollout = random_rollout(0, SPACES, state=4)
    both = with_mirror_image(rollout, Mirrors({"actor": Mirror([-1, -1, -1])}, Mirror([1, 1], [1, 0])))
    assert torch.equal(both.state[0], torch.cat([rollout.state[0, :, :2], rollout.state[0, :, 2:]]))
    assert torch.equal(both.observations["actor"][:, 7:], -rollout.observations["actor"])
    assert torch.equal(both.final_observations["actor"].chunk(2)[1], -rollout.final_observations["actor"])
    assert torch.equal(both.actions[:, 7:], rollout.actions.flip(2)) and torch.equal(
        both.rewards[:, 7:], rollout.rewards
    )

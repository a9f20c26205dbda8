import numpy as np
import torch

from helpers import task, zeros
from mjfleet import BackendCfg, Env, EventTermCfg, ObservationGroupCfg, ObservationTermCfg, make_env
from mjfleet.env import random
from mjfleet.env.task import Task
from mjfleet.sim.splitmix import SplitMix


def splitmix64(x):
    """The published finalizer, in Python's own integers."""
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def test_hash_is_splitmix64():
    inputs = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, 200).tolist()
    assert [x % 2**64 for x in SplitMix().hashed(torch.tensor(inputs)).tolist()] == [
        splitmix64(x % 2**64) for x in inputs
    ]


def test_draws_are_uniform_and_unrelated_along_every_counter():
    def draw(seed=0, shift=0, episode=0, step=0, name="a"):
        ids = torch.arange(5000) + shift
        keys = random.episode_keys(torch.full_like(ids, seed), ids, torch.full_like(ids, episode))
        return random.uniform(keys + step * random.GAMMA, random.salts(((name, 4),), torch.device("cpu"))).numpy()

    base = draw()
    assert base.min() > 0 and base.max() < 1
    kolmogorov = np.abs(np.sort(base.ravel()) - np.linspace(0, 1, base.size)).max()
    assert kolmogorov < 1.63 / np.sqrt(base.size)  # the 1% level
    columns = np.hstack([base, draw(seed=1), draw(shift=1), draw(episode=1), draw(step=1), draw(name="b")])
    assert np.abs(np.corrcoef(columns.T) - np.eye(24)).max() < 0.06
    normal = random.to_normal(torch.from_numpy(base))
    assert abs(normal.mean()) < 0.03 and abs(normal.std() - 1) < 0.03


def test_no_two_episodes_worlds_or_seeds_start_alike():
    starts = []
    for seed in (0, 1):
        env = make_env(task("cartpole"), 8, seed=seed)
        starts += [env.reset()["actor"] for _ in range(5)]
    assert len(torch.cat(starts).unique(dim=0)) == 2 * 5 * 8


def test_draws_follow_the_global_id_and_not_the_shard():
    whole = Task(task("go1_flat"), 6, seed=3)
    everyone, some = (Env(whole.blueprint(np.array(ids), BackendCfg())) for ids in (range(6), [1, 4]))
    torch.testing.assert_close(everyone.reset()["actor"][[1, 4]], some.reset()["actor"], rtol=0, atol=1e-6)


def test_adding_a_term_changes_no_other_draw():
    cfg = task("go1_flat")
    terms = {"extra": ObservationTermCfg("joint_vel", noise=1.0), **cfg.observations["actor"].terms}
    events = {"first": EventTermCfg("ResetJoints"), **cfg.events}
    plain = make_env(cfg, 4)
    extended = make_env(task("go1_flat", observations={"actor": ObservationGroupCfg(terms)}, events=events), 4)
    assert torch.equal(plain.reset()["actor"], extended.reset()["actor"][:, 12:])
    after = [env.step(zeros(env)).observations["actor"] for env in (plain, extended)]
    assert torch.equal(after[0], after[1][:, 12:])

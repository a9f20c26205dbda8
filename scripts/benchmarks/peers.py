"""Whole training beside rsl_rl's PPO on our adapter, and `BatchEnvPool` beside mjbatch, on `go1_walking`.

The peers stay out of the project's environment. Install them apart, and name that folder:

    pip install --no-deps --target PEERS -r tests/peers.txt mjbatch-uni==0.2.5
    PYTHONPATH=PEERS python scripts/benchmarks/peers.py
"""

import contextlib
import io

import numpy as np
from mjbatch import Batch
from mujoco_uni.batch_env import BatchEnvPool
from rsl_rl.runners import OnPolicyRunner

import mjfleet
from mjfleet.bench.timing import Figure, interleave
from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.fleet.planning.machine import usable_cores
from mjfleet.training.driver import Driver

ITERATIONS, TURNS = 4, 15


def runner_like(algo: mjfleet.PpoCfg, env: mjfleet.FleetVectorEnv) -> OnPolicyRunner:
    network = {"class_name": "MLPModel", "activation": "swish", "obs_normalization": True}
    distribution = {"class_name": "GaussianDistribution", "init_std": algo.init_std}
    config = {
        "num_steps_per_env": algo.steps,
        "obs_groups": {"actor": ["actor"], "critic": ["critic"]},
        "actor": network | {"hidden_dims": list(algo.actor.hidden), "distribution_cfg": distribution},
        "critic": network | {"hidden_dims": list(algo.critic.hidden)},
        "algorithm": {
            "class_name": "PPO",
            "num_learning_epochs": algo.epochs,
            "num_mini_batches": algo.minibatches,
            "gamma": algo.gamma,
            "lam": algo.lam,
            "desired_kl": algo.target_kl,
            "entropy_coef": algo.entropy_weight,
            "rnd_cfg": None,
        },
    }
    return OnPolicyRunner(mjfleet.RslRlVecEnv(env), config)


def engines(driver: Driver) -> Figure:
    """One control step from the fleet's present states, on one unrandomized model."""
    model, substeps = driver.task.accept(driver.task.variants[0], driver.cfg.backend).layout, driver.task.cfg.substeps
    states = np.concatenate([snapshot["sim/physics"] for snapshot in driver.snapshots.gather()])
    controls = np.concatenate(driver.fleet.each(lambda shard: shard.env.scene.ctrl.double().numpy()))
    pool = BatchEnvPool(model, nbatch=len(states), nthread=usable_cores())
    batch = Batch(model, num_sims=len(states), num_threads=usable_cores())
    qpos, qvel, ctrl = (batch.bind(name) for name in ("qpos", "qvel", "ctrl"))

    def theirs() -> None:
        qpos[:], qvel[:], ctrl[:] = states[:, 1 : 1 + model.nq], states[:, 1 + model.nq :], controls
        batch.step(nstep=substeps)

    seconds = interleave({"pool": lambda: pool.step(states, nstep=substeps, control=controls), "mjbatch": theirs}, 100)
    np.testing.assert_allclose(
        qpos, pool.step(states, nstep=substeps, control=controls)[:, 1 : 1 + model.nq], atol=1e-4
    )
    return Figure.ratio("mjbatch / BatchEnvPool, in steps/s", seconds["pool"], seconds["mjbatch"])


def main() -> None:
    cfg = train_command(["task=go1_walking"])
    driver = Driver(build_task(cfg), cfg)
    with driver.fleet, contextlib.closing(mjfleet.make_vec("go1_walking", autoreset_mode="SameStep")) as env:
        with contextlib.redirect_stdout(io.StringIO()):
            runner = runner_like(cfg.algo, env)
            runner.learn(1, init_at_random_ep_len=True)
            contenders = {
                "ours": lambda: [driver.iterate() for _ in range(ITERATIONS)],
                "rsl_rl": lambda: runner.learn(ITERATIONS),
            }
            seconds = interleave(contenders, TURNS)
        print(Figure.ratio("whole training / rsl_rl, in steps/s", seconds["rsl_rl"], seconds["ours"]))
        print(engines(driver))


if __name__ == "__main__":
    main()

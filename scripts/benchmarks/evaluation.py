"""Evaluation's steps per second against those of training's collection, on the same actors."""

from dataclasses import replace

from mjfleet.bench.layers import collect
from mjfleet.bench.timing import Figure, interleave
from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.evaluate import evaluate
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.subjects import Subject
from mjfleet.training.driver import Driver

WARM_UP = 50  # iterations; by then the robots stay on their feet, as they do for most of a run
ROUNDS = 8  # about as many steps as the evaluation has


def main() -> None:
    cfg = train_command(["task=go1_flat"])
    task = build_task(cfg)
    driver = Driver(task, cfg)
    with driver.fleet:
        for _ in range(WARM_UP):
            driver.iterate()
        plan, subjects = driver.plan(), [Subject("policy", driver.checkpoint(None), driver.policy())]
        matrix = Matrix(replace(task, episode_length_s=4.0), subjects, EvalCfg(episodes=256), [cfg.backend], seed=0)
        steps = evaluate(matrix, driver.fleet.workers).table["length"].sum()
        contenders = {
            "collect": lambda: [collect(driver.fleet, plan) for _ in range(ROUNDS)],
            "evaluate": lambda: evaluate(matrix, driver.fleet.workers),
        }
        seconds = interleave(contenders, 5)
    per_step = [time / (ROUNDS * plan.steps * cfg.fleet.num_envs) for time in seconds["collect"]]
    print(Figure.ratio("evaluation / collection, in steps/s", per_step, [time / steps for time in seconds["evaluate"]]))


if __name__ == "__main__":
    main()

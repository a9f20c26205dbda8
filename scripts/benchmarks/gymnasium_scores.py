"""Trains on one of Gymnasium's own models, and scores the exported policy in Gymnasium's own environment.

    python scripts/benchmarks/gymnasium_scores.py HalfCheetah RUN algo=sac

Arguments after the run's folder go to `mjfleet train`.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime

HERE = Path(__file__).parent
TASKS = {"HalfCheetah": "half_cheetah", "Hopper": "hopper", "Walker2d": "walker2d"}
EPISODES = 10


def mjfleet(*arguments: str) -> None:
    models = Path(gymnasium.__file__).parent / "envs/mujoco/assets"
    subprocess.run(
        [sys.executable, "-m", "mjfleet", *arguments], check=True, env=os.environ | {"GYMNASIUM_MODELS": str(models)}
    )


def returns(name: str, policy: str) -> list[float]:
    env, session, found = gymnasium.make(f"{name}-v5"), onnxruntime.InferenceSession(policy), []
    for seed in range(EPISODES):
        (seen, _), total, ended = env.reset(seed=seed), 0.0, False
        while not ended:
            action = session.run(["actions"], {"observations": seen[None].astype(np.float32)})[0][0]
            seen, reward, *endings, _ = env.step(action.clip(-1, 1))
            total, ended = total + float(reward), any(endings)
        found.append(total)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=TASKS)
    parser.add_argument("run")
    parser.add_argument("overrides", nargs="*")
    given = parser.parse_args()
    task = ("--config-dir", str(HERE / "gymnasium_tasks"), f"task={TASKS[given.name]}")
    mjfleet("train", *task, "logger=none", f"run.dir={given.run}", *given.overrides)
    mjfleet("export", f"checkpoint={given.run}", f"out={given.run}/policy.onnx")
    last = json.loads(Path(given.run, "metrics.jsonl").read_text().splitlines()[-1])
    scores = returns(given.name, f"{given.run}/policy.onnx")
    print(
        f"{given.name}: {np.mean(scores):.0f} ± {np.std(scores):.0f} over {EPISODES} episodes, "
        f"after {last['env_steps']:,} steps and {last['time/elapsed']:.0f} s"
    )

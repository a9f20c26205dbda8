"""The `mjfleet` command. It imports little, so that help is quick."""

import gc
import io
import logging
import os
import pkgutil
import shlex
import sys
from collections.abc import Callable
from pathlib import Path

from mjfleet.commands import program
from mjfleet.errors import ConfigError, RunError, require, unknown

COMMANDS = {
    "train": ("mjfleet.cli.commands.train:main", "Train a policy", "task=go1_flat fleet.actors=2 seed=1 run.dir=DIR"),
    "report": ("mjfleet.cli.commands.report:main", "Draw runs' curves as one page", "RUN [RUN...] out=FILE.html"),
    "eval": (
        "mjfleet.cli.commands.eval:main",
        "Find where a policy breaks",
        "checkpoint=DIR eval.sweep.friction=[0.2,0.6,1]",
    ),
    "play": (
        "mjfleet.cli.commands.play:main",
        "Watch a policy or a task, or replay an episode",
        "checkpoint=DIR [out=clip.mp4]",
    ),
    "identify": (
        "mjfleet.cli.commands.identify:main",
        "Fit a model to a real robot's logs",
        "task=NAME log=FILE 'terms=[payload,delay]'",
    ),
    "optimize": ("mjfleet.cli.commands.optimize:main", "Search for a body or a controller", "experiment=putt_design"),
    "record": ("mjfleet.cli.commands.record:main", "Write episodes as a table", "checkpoint=DIR out=episodes.csv"),
    "export": ("mjfleet.cli.commands.export:policy", "Write a policy as ONNX", "checkpoint=DIR out=policy.onnx"),
    "export-scene": (
        "mjfleet.cli.commands.export:scene",
        "Write a task's scene as a zip",
        "task=go1_flat out=scene.zip",
    ),
    "new": ("mjfleet.cli.commands.new:main", "Write a first task for your own robot", "model=ROBOT.xml out=FOLDER"),
    "check": ("mjfleet.cli.commands.check:main", "Try a task, and name what is wrong with it", "task=go1_flat"),
    "list": ("mjfleet.cli.commands.listing:main", "List the tasks and the other config choices", "[task]"),
    "bench": ("mjfleet.cli.commands.bench:main", "Time each layer beside raw physics", "task=go1_flat out=bench.json"),
    "dashboard": ("mjfleet.cli.commands.dashboard:main", "Save a wandb workspace for the runs", "logger.entity=TEAM"),
}

_KEYS = {
    "train": """
  task=NAME scene=NAME variants=NAME      see `mjfleet list`
  backend=pool|warp                       CPU MuJoCo, or MuJoCo Warp
  fleet=local|inline|mixed|cluster        with fleet.actors=N and fleet.num_envs=N, the total
  randomization=default|none|strong|adr
  train.iterations=N or train.env_steps=N seed=N
  train.init_from=RUN                     a new run from another's weights
  algo.KEY=VALUE                          PPO's settings; algo.func=MODULE.CLASS is an algorithm of your own
  run.dir=DIR run.resume=true             a path or a URL
  logger=wandb|offline|tensorboard|none   eval.every=N evaluates along the way""",
    "report": """
  RUN                                     a run, live or ended, or a sweep or other folder of runs; a path or a URL
  out=FILE.html                           by default report.html. It takes no other key or flag""",
    "eval": """
  checkpoint=DIR                          a run, a sweep, a file, or a list: [A,B]
  eval.episodes=N                         in each cell
  eval.sweep.TERM=[A,B]                   pins one or two randomization terms
  eval.backends=[pool,warp]               eval.variants=all|trained|held_out
  eval=stress                             searches all terms for the mildest failure; eval.pin.TERM=X holds one
  eval.thresholds.success.min=0.9         exits with 3 if a cell misses it
  trust=[MODULE]                          lets the checkpoint import your own terms""",
    "play": """
  checkpoint=DIR follow=true              goes on to each new checkpoint of a live run
  task=NAME policy=zero|random            a task without a checkpoint
  viewer=browser|native port=8080         or out=clip.mp4 seconds=8
  worlds=4 world=0                        how many there are, and the chosen one
  evaluation=DIR row=N                    replays a row of episodes.csv
  divergence=FILE                         replays the steps before a divergence""",
    "identify": """
  log=FILE                                CSV or Parquet, or a list: [A,B]. Columns: time, JOINT.pos, ACTUATOR.ctrl
  terms=[A,B]                             of task.randomization, each within its widest range
  identify.window_s=1                     how long the model runs from each measured state
  run.dir=DIR run.resume=true""",
    "optimize": """
  optimize.terms=[A,B]                    of task.randomization, sizes too
  optimize.variants=true                  chooses among the variants
  optimize.controller=policy|sequence     or checkpoint=RUN for a trained policy, which stays as it is
  optimize.measure=return                 or success, length or a metric; optimize.goal=max|min
  optimize.generations=N                  with optimize.population=N and optimize.episodes=N
  run.dir=DIR run.resume=true""",
    "record": """
  out=FILE.csv|FILE.parquet episodes=N    for each variant; eval.variants and eval.sweep choose as in eval""",
    "new": """
  model=FILE                              MJCF, URDF, xacro or zip, or a name from MuJoCo Menagerie
  floating=true|false                     frees or welds the base; a URDF's is welded
  packages={NAME:DIR}                     where a URDF's package:// paths lead
  xacro_args={NAME:VALUE}                 the arguments of a xacro file
  repair_inertias=true|false              by default, if the model needs it""",
    "check": """
  It takes the keys of `mjfleet train`, and runs the trial on the chosen backend.""",
    "bench": """
  It takes the task, backend, fleet and algo keys of `mjfleet train`, and:
  suites=[layers,primitives,scale]        by default, layers
  turns=N warm_up=N                       timed turns, and iterations of training before them""",
}


def main() -> None:
    """Exits with 2 for bad input, 1 for a failed run, 3 for an unmet threshold, and 130 when interrupted."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mjfleet").setLevel(logging.INFO)
    if "MUJOCO_GL" in os.environ:  # only the renderer's process needs it, and a missing GL would break the import
        os.environ["MJFLEET_GL"] = os.environ.pop("MUJOCO_GL")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show must not end a run
    command, *arguments = sys.argv[1:] or ["--help"]
    try:
        if command in ("-h", "--help", "help"):
            print(_usage(*COMMANDS))
        elif command not in COMMANDS:
            raise unknown("command", command, COMMANDS)
        elif {"-h", "--help"} & set(arguments):
            print(_usage(command))
        else:
            _require_submitted_code()
            sys.exit(_load(command)(arguments))
    except (ConfigError, RunError) as error:
        print(f"mjfleet: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


def _load(command: str) -> Callable[[list[str]], int | None]:
    """Imports make objects that live for good. Searching them for garbage would add half a second to a start."""
    gc.disable()
    try:
        return pkgutil.resolve_name(COMMANDS[command][0])
    finally:
        gc.freeze()
        gc.enable()


def _require_submitted_code() -> None:
    """In a Ray job, an installed mjfleet would silently stand in for the tree that was submitted."""
    submitted = Path("platform/mjfleet").resolve()
    if "working_dir_files" in submitted.parts and submitted.is_dir():
        require(
            Path(__file__).resolve().is_relative_to(submitted),
            "this job would run an installed mjfleet, and not the submitted one. Add "
            "`--runtime-env cluster/runtime_env.yaml` to `ray job submit`, or use scripts/submit.",
        )


def _usage(*commands: str) -> str:
    start = shlex.join(program())
    entries = [f"  {COMMANDS[name][1]}:\n    {start} {name} {COMMANDS[name][2]}\n" for name in commands]
    return "\n".join(
        [
            "usage: mjfleet COMMAND [KEY=VALUE ...]\n",
            *entries,
            *([_KEYS[commands[0]].strip("\n"), ""] if len(commands) == 1 and commands[0] in _KEYS else []),
            "KEY=VALUE sets a config value or picks from a group, and +KEY=VALUE adds a key.",
            "--cfg job prints every key with its value, -m sweeps over KEY=A,B, and",
            "--config-dir FOLDER adds your own tasks.",
        ]
    )

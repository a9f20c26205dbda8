"""The `mjfleet` command. It imports little, so that help is quick."""

import logging
import os
import pkgutil
import sys
from pathlib import Path

from mjfleet.errors import ConfigError, RunError, require, unknown

COMMANDS = {
    "train": ("mjfleet.cli.train:main", "Train a policy", "task=go1_flat fleet.actors=2 seed=1 run.dir=DIR"),
    "eval": ("mjfleet.cli.eval:main", "Find where a policy breaks", "checkpoint=DIR eval.sweep.friction=[0.2,0.6,1]"),
    "play": ("mjfleet.cli.play:main", "Watch a policy, or replay an episode", "checkpoint=DIR [out=clip.mp4]"),
    "export": ("mjfleet.cli.export:policy", "Write a policy as ONNX", "checkpoint=DIR out=policy.onnx"),
    "export-scene": ("mjfleet.cli.export:scene", "Write a task's scene as a zip", "task=go1_flat out=scene.zip"),
    "dashboard": ("mjfleet.cli.dashboard:main", "Save a wandb workspace for the runs", "logger.entity=TEAM"),
}


def main() -> None:
    """Exits with 2 for bad input, 1 for a failed run, 3 for an unmet threshold, and 130 when interrupted."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mjfleet").setLevel(logging.INFO)
    if "MUJOCO_GL" in os.environ:  # only the renderer's process needs it, and a missing GL would break the import
        os.environ["MJFLEET_GL"] = os.environ.pop("MUJOCO_GL")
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
            sys.exit(pkgutil.resolve_name(COMMANDS[command][0])(arguments))
    except (ConfigError, RunError) as error:
        print(f"mjfleet: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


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
    entries = [f"  {COMMANDS[name][1]}:\n    mjfleet {name} {COMMANDS[name][2]}\n" for name in commands]
    return "\n".join(
        [
            "usage: mjfleet COMMAND [KEY=VALUE ...]\n",
            *entries,
            "KEY=VALUE sets a config value or picks from a group, and +KEY=VALUE adds a key.",
            "--cfg job prints every key with its value, -m sweeps over KEY=A,B, and",
            "--config-dir FOLDER adds your own tasks.",
        ]
    )

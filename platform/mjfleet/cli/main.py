"""The `mjfleet` command. It imports little, so that help is quick."""

import logging
import pkgutil
import sys

from mjfleet.errors import ConfigError, RunError, unknown

COMMANDS = {
    "train": ("mjfleet.cli.train:main", "Train a policy", "task=go1_flat fleet.actors=2 seed=1 run.dir=DIR"),
    "export-scene": (
        "mjfleet.cli.export:scene",
        "Write a task's scene as a zip",
        "task=go1_flat out=scene.zip",
    ),
}


def main() -> None:
    """Exits with 2 for bad input, 1 for a failed run, and 130 for an interrupted one."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mjfleet").setLevel(logging.INFO)
    command, *arguments = sys.argv[1:] or ["--help"]
    try:
        if command in ("-h", "--help", "help"):
            print(_usage(*COMMANDS))
        elif command not in COMMANDS:
            raise unknown("command", command, COMMANDS)
        elif {"-h", "--help"} & set(arguments):
            print(_usage(command))
        else:
            sys.exit(pkgutil.resolve_name(COMMANDS[command][0])(arguments))
    except (ConfigError, RunError) as error:
        print(f"mjfleet: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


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

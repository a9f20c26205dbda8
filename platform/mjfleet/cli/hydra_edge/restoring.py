"""Commands that take their task from a checkpoint."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.config_files import add_import_paths, config_folders
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.schema import COMPOSING_KEYS, CheckpointCommand
from mjfleet.config import build, convert, imports_limited_to, note_modules, plain
from mjfleet.errors import require
from mjfleet.evaluation.subjects import Subject, load_subjects

C = TypeVar("C", bound=CheckpointCommand)

TASK_KEYS = ("checkpoint", "trust", *COMPOSING_KEYS)
_VARIANT_KEYS = ("variants", "folder", "assignment", "held_out", "curriculum")


def trusted_modules(arguments: Arguments) -> tuple[str, ...]:
    """Those that `trust` names, which can then be imported."""
    add_import_paths(config_folders(arguments.config_dirs))
    return convert(tuple[str, ...], arguments.value("trust") or (), "trust")


def launch_with_checkpoints(
    schema: type[C],
    arguments: Arguments,
    job: Callable[[C, list[Subject], dict[str, Any]], None],
    loaded: list[Subject] | None = None,
) -> None:
    """The first checkpoint's task is the base that overrides change, and that a choice of group replaces."""
    require(not arguments.sweeps, "-m is for training. To compare checkpoints, list them: checkpoint=[A,B]")
    require(locations := arguments.value("checkpoint"), "give checkpoint=FOLDER, a run's folder or a checkpoint file")
    places = [str(item) for item in locations] if isinstance(locations, list) else str(locations)
    subjects = loaded or load_subjects(places, trusted_modules(arguments))
    base, saved = plain(schema()), subjects[0].checkpoint.config
    inherits = not (arguments.value("task") or arguments.value("experiment"))
    if inherits:
        require(saved, "the checkpoint's task was assembled in Python, so it has no config. Give task=NAME.")
        assert saved is not None
        base |= {key: plain(saved[key]) for key in ("task", "scene", "randomization") if not arguments.value(key)}
        # How one file was read says nothing about another.
        kept = ("entity",) if arguments.value("motion.file") not in (None, saved.get("motion", {}).get("file")) else ()
        base["motion"] |= {key: plain(item) for key, item in saved.get("motion", {}).items() if key in kept or not kept}
        for entity in base["scene"].get("entities", {}).values() if arguments.value("variants") else ():
            for key in _VARIANT_KEYS:
                entity.pop(key, None)

    def run(config: dict[str, Any]) -> None:
        start_on_all_rows(config, arguments)
        cfg = build(schema, config)
        note_modules(*cfg.trust)
        with imports_limited_to(cfg.trust) if inherits else nullcontext():
            job(cfg, subjects, config)

    launch(base, "checkpoint", arguments, run)


def start_on_all_rows(config: dict[str, Any], arguments: Arguments) -> None:
    """Training begins on a terrain's easy rows, and a test is on all, unless the command line says otherwise."""
    terrain = config["scene"].get("terrain")
    if isinstance(terrain, dict) and arguments.value("scene.terrain.max_init_terrain_level") is None:
        terrain.pop("max_init_terrain_level", None)

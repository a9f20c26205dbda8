"""`mjfleet new`: a first task for a user's own robot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.config_files import is_yaml
from mjfleet.commands import command_line
from mjfleet.config import build, plain
from mjfleet.errors import ConfigError, require, within
from mjfleet.generation.draft import Draft
from mjfleet.generation.naming import task_name
from mjfleet.generation.rendering import render
from mjfleet.scene.cfg import EntityCfg

_SUMMARIES = {
    "legs": "velocity tracking on legs",
    "wheels": "velocity tracking on wheels",
    "rotors": "velocity tracking in the air, from a hover",
    "other": "velocity tracking, since the base moves. It found no legs, wheels or rotors that carry it",
    "arm": "reaching, since the base is fixed",
}


@dataclass(frozen=True)
class NewCommand:
    model: str
    """A file, or the name of a robot in MuJoCo Menagerie."""
    out: Path
    floating: bool | None = None
    packages: dict[str, Path] | None = None
    xacro_args: dict[str, bool | int | float | str] | None = None
    repair_inertias: bool | None = None
    """By default, if the model needs it."""


def main(arguments: Sequence[str]) -> None:
    cfg = _parse(arguments)
    source = _source(cfg)
    name = task_name(source)
    for file in filter(is_yaml, cfg.out.glob("task/*")):
        require(file.stem != name, f"{file} exists already. Choose another folder, or remove it.")
    with within("model"):
        draft = Draft(source, may_repair=cfg.repair_inertias is not False)
    text, file = render(draft, name, _source_keys(draft.entity, cfg.out)), cfg.out / "task" / f"{name}.yaml"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"out: cannot write {file}: {error.strerror}") from error
    print(f"Wrote {file}: {_SUMMARIES[draft.kind]}.", *_remarks(draft), sep="\n")
    flags = ("--config-dir", str(cfg.out))
    print("Next:", *(command_line(command, *flags, task=name) for command in ("check", "train")), sep="\n  ")


def _parse(arguments: Sequence[str]) -> NewCommand:
    parsed, keys = Arguments.parse(arguments), tuple(item.name for item in fields(NewCommand))
    parsed.only("new", keys)
    given = {key: value for key in keys if (value := parsed.value(key)) is not None}
    complete = {"model", "out"} <= given.keys() and len(given) == len(parsed.overrides)
    require(
        complete and not parsed.flags,
        "give model=FILE out=FOLDER, and optionally floating=true packages={NAME:DIR} xacro_args={NAME:VALUE}",
    )
    return build(NewCommand, given)


def _source(cfg: NewCommand) -> EntityCfg:
    path = Path(cfg.model).expanduser()
    return replace(
        EntityCfg(path.absolute()) if path.suffix or path.exists() else EntityCfg(menagerie=cfg.model),
        floating=cfg.floating,
        packages={name: folder.absolute() for name, folder in (cfg.packages or {}).items()},
        xacro_args=cfg.xacro_args or {},
        repair_inertias=bool(cfg.repair_inertias),
    )


def _source_keys(source: EntityCfg, out: Path) -> dict[str, Any]:
    """A model inside the folder is named relative to it, so that the folder can move or go to a cluster."""
    keys = {key: plain(getattr(source, key)) for key in ("file", "menagerie", "floating", "packages", "xacro_args")}
    if source.file and source.file.is_relative_to(out.absolute()):
        keys["file"] = str(source.file.relative_to(out.absolute()))
    return {key: value for key, value in keys.items() if value not in (None, {})}


def _remarks(draft: Draft) -> Iterator[str]:
    """What the task does to the model that a user would not expect."""
    entity = draft.entity
    if limbs := draft.welded_traveller:
        yield f"But it has {limbs}. To make it travel, remove that file and run this again with floating=true."
    elif draft.kind == "arm" and entity.floating is None:
        yield "For a robot that travels, add floating=true."
    if entity.repair_inertias:
        yield "It sets repair_inertias: true, which changes the inertias that no real body has."
    if entity.solid_visuals:
        yield "Its lowest links have no collision shapes, so their visual ones stand in."
    if entity.omit_bodies:
        yield f"It leaves out {', '.join(entity.omit_bodies)}: the robot must be the first body."
    if entity.root_frame:
        yield "It turns the root's axes so that z is up."
    if entity.inactive_equalities:
        yield "It switches off the tie to a mocap handle, which would overrule the joints."
    if entity.exclude_contacts:
        yield f"Pairs of links that overlap at the start: {len(entity.exclude_contacts)}. See exclude_contacts."
    if count := len(draft.drives.replaced):
        yield f"Servos with the same force limits replace {count} of the model's actuators, since they learn faster."
    if draft.drives.idle:
        idle = ", ".join(draft.drives.idle)
        yield f"The policy drives what the task needs, and not {idle}. ControlAction can drive any."
    if draft.settings:
        yield f"For speed, scene.option changes {', '.join(setting.name for setting in draft.settings)}."

"""`mjfleet new`: a first task for a user's own robot."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jinja2
import mujoco
import numpy as np

from mjfleet.cli.arguments import Arguments
from mjfleet.cli.config_files import is_yaml
from mjfleet.commands import command_line
from mjfleet.config import build, plain
from mjfleet.errors import ConfigError, require, within
from mjfleet.generation.anatomy import Anatomy
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.assembly.loading import load_part
from mjfleet.scene.cfg import EntityCfg

_CONTROL_PERIOD = 0.02  # s


@dataclass(frozen=True)
class NewCommand:
    model: str
    """A file, or the name of a robot in MuJoCo Menagerie."""
    out: Path
    floating: bool | None = None
    packages: dict[str, Path] | None = None


def main(arguments: Sequence[str]) -> None:
    parsed, keys = Arguments.parse(arguments), ("model", "out", "floating", "packages")
    parsed.only("new", keys)
    given = {key: value for key in keys if (value := parsed.value(key)) is not None}
    complete = {"model", "out"} <= given.keys() and len(given) == len(parsed.overrides)
    require(
        complete and not parsed.flags, "give model=FILE out=FOLDER, and optionally floating=true packages={NAME:DIR}"
    )
    cfg = build(NewCommand, given)
    path, packages = Path(cfg.model).expanduser(), {k: v.absolute() for k, v in (cfg.packages or {}).items()}
    is_file = path.suffix or path.exists()
    source = EntityCfg(path.absolute()) if is_file else EntityCfg(menagerie=cfg.model)
    source = replace(source, floating=cfg.floating, packages=packages)
    for file in filter(is_yaml, cfg.out.glob("task/*")):
        require(file.stem != path.stem, f"{file} exists already. Choose another folder, or remove it.")
    with within("model"):
        part = load_part(source, source, visuals=False)
        robot = Anatomy(part.model)
        robot.require_usable()
    text = _render(path.stem, _source_keys(source, cfg.out), robot, part.options)
    file = cfg.out / "task" / f"{path.stem}.yaml"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"out: cannot write {file}: {error.strerror}") from error
    if robot.mobile:
        print(f"Wrote {file}: velocity tracking, since the base moves.")
    else:
        print(f"Wrote {file}: reaching, since the base is fixed. For a robot that walks, add floating=true.")
    if robot.idle:
        print(f"The policy drives the position servos, and not {', '.join(robot.idle)}. ControlAction can drive any.")
    flags = ("--config-dir", str(cfg.out))
    print("Next:", *(command_line(name, *flags, task=path.stem) for name in ("check", "train")), sep="\n  ")


def _source_keys(source: EntityCfg, out: Path) -> dict[str, Any]:
    """A model inside the folder is named relative to it, so that the folder can move or go to a cluster."""
    keys = {key: plain(getattr(source, key)) for key in ("file", "menagerie", "floating", "packages")}
    if source.file and source.file.is_relative_to(out.absolute()):
        keys["file"] = str(source.file.relative_to(out.absolute()))
    return {key: value for key, value in keys.items() if value not in (None, {})}


def _render(name: str, source: dict[str, Any], robot: Anatomy, stated: dict[str, Any]) -> str:
    model = robot.model
    # The servos that are added suit a longer step than MuJoCo's default, which a model's own may need.
    wishes: dict[str, Any] = {} if model.nu else {"timestep": 0.005, "integrator": "implicitfast"}
    option = {key: value for key, value in wishes.items() if key not in stated}
    timestep = option.get("timestep", model.opt.timestep)
    hand = model.body(robot.hand())
    sites = [model.site(i).name for i in np.flatnonzero(model.site_bodyid == hand.id)]
    scalar = robot.names(np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS)))
    templates = jinja2.Environment(trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True, finalize=_yaml)
    templates.filters["pattern"] = lambda names: ".*" if list(names) == scalar else list(names)
    return templates.from_string(Path(__file__).with_name("new_task.yaml.jinja").read_text()).render(
        name=name,
        source=source,
        robot=robot,
        option=option,
        substeps=max(1, round(_CONTROL_PERIOD / timestep)),
        servos={} if model.nu else robot.servos(timestep),
        joints=robot.names(robot.joints),
        driven=robot.names(robot.driven),
        controls=_controls(model),
        site=sites[-1] if sites else f"{hand.name}_point",
        added_site=None if sites else {"body": hand.name, "pos": hand.ipos.tolist()},
    )


def _controls(model: mujoco.MjModel) -> dict[str, Any]:
    """Actions of -1 and 1 go to the ends of each control's range."""
    ranges = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-1.0, 1.0])
    names, params = [model.actuator(i).name for i in range(model.nu)], {}
    for key, values in (("scale", np.ptp(ranges, axis=1) / 2), ("offset", ranges.mean(axis=1))):
        if values.any():
            params[key] = values.item(0) if np.ptp(values) == 0 else dict(zip(names, values.tolist(), strict=True))
    return params


def _yaml(value: Any) -> str:
    """Every value in the template goes through this, so that a model's names stay text for YAML and Hydra."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, float):
        return repr(float(f"{round(value, 9):.3g}"))
    if isinstance(value, str) and re.fullmatch(r"(?!(?i:true|false|yes|no|on|off|null)$)[A-Za-z_][\w-]*", value):
        return value
    return json.dumps(value, ensure_ascii=False).replace("${", "\\\\${")

"""Writes a draft as a task file."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from mjfleet.generation.actions import REACH
from mjfleet.generation.draft import RESET_SPREAD, Draft
from mjfleet.generation.speeds import GO1_LEG
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS


class Comment(str):
    """Our own words, which need no quotes."""


class Exact(float):
    """A number that is no guess, and so is not cut to three digits."""


def render(draft: Draft, name: str, source: Mapping[str, Any]) -> str:
    """`source` has the keys that say where the model is."""
    robot, model = draft.robot, draft.robot.model
    all_joints = robot.names(np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS)).tolist())
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=_yaml,
    )
    templates.filters |= {
        "comment": Comment,
        "exact": _exact,
        "one_or_each": _one_or_each,
        "names": robot.names,
        "pattern": lambda names: ".*" if list(names) == all_joints else list(names),
    }
    leg_length = float(np.mean([leg.length for leg in draft.legs])) if draft.legs else None
    return templates.get_template(f"{draft.kind}.yaml.jinja").render(
        name=name,
        source=source,
        draft=draft,
        robot=robot,
        entity=draft.entity,
        actions=draft.actions,
        height=robot.height(),
        root_z=robot.data.xpos[robot.root, 2],
        speed=float(draft.speeds[:2].max()),
        size=leg_length and leg_length / GO1_LEG,
        reach=REACH,
        reset_spread=RESET_SPREAD,
    )


def _exact(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _exact(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_exact(item) for item in value]
    return Exact(value) if isinstance(value, float) else value


def _one_or_each(values: Mapping[str, float]) -> float | Mapping[str, float]:
    numbers = list(values.values())
    return numbers[0] if np.allclose(numbers, numbers[0], rtol=1e-6, atol=0) else values


def _yaml(value: Any) -> str:
    """Every value in a template goes through this, so that a model's names stay text for YAML and Hydra."""
    if isinstance(value, Comment):
        return value
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, float):
        return repr(float(f"{round(float(value), 12):.{6 if isinstance(value, Exact) else 3}g}") + 0.0)
    if isinstance(value, str) and re.fullmatch(r"(?!(?i:true|false|yes|no|on|off|null)$)[A-Za-z_][\w-]*", value):
        return value
    return json.dumps(value, ensure_ascii=False).replace("${", "\\\\${")

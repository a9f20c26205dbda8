"""Reads a robot's logs, and names what is wrong with them."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import mujoco
import numpy as np

from mjfleet.errors import ConfigError, fold, require, unknown, within
from mjfleet.recording.columns import control_columns, short_name
from mjfleet.scene.scene import Scene
from mjfleet.search.identification.states import StateSpace
from mjfleet.storage.folder import fetch
from mjfleet.tables import NumberTable, read_table

log = logging.getLogger(__name__)

_RECORDED = re.compile(r"(obs|action|reward|metrics|param)\..*|step|reward|terminat(ed|ion)|truncated|variant|backend")
_OF_A_MODEL = re.compile(r".*\.(pos|vel|ctrl|act|quat|lin_vel|ang_vel)(\.\w+)?")
_SLOWEST = 0.5  # s between rows
_DEGREES = (20.0, 150.0)  # ratios that are taken for 57.3
_FEWEST_ROWS = 8


@dataclass
class Log:
    """Cells without a value are NaN."""

    name: str
    times: np.ndarray
    states: np.ndarray
    controls: np.ndarray


def read_logs(locations: Sequence[str], scene: Scene, space: StateSpace) -> list[Log]:
    """A recorded table gives one for each of its episodes."""
    logs = []
    for location in locations:
        with within(f"log: {location}"):
            require((path := fetch(location)).is_file(), "there is no such file")
            for item in _episodes(read_table(path), location, scene, space):
                _require_radians(item, scene, space)
                logs.append(item)
    return logs


def _episodes(table: NumberTable, name: str, scene: Scene, space: StateSpace) -> list[Log]:
    wanted = ["time", "episode", *space.columns, *control_columns(scene)]
    found = _find_columns(table, wanted, name, next(iter(scene.entities)))
    optional = {"episode", *space.columns[space.nq :]}
    missing = [label for label in wanted if label not in found and label not in optional]
    require(not missing, f"it lacks the columns {', '.join(missing)}")
    blank = np.full(len(table.lines), np.nan)
    values = np.column_stack([table.numbers(found[label]) if label in found else blank for label in wanted])
    values[np.isinf(values)] = np.nan
    empty = [
        label for label, rows in zip(wanted, values.T, strict=True) if label not in optional and np.isnan(rows).all()
    ]
    require(not empty, f"the columns {', '.join(empty)} have no values")
    episodes, logs = np.nan_to_num(values[:, 1]), []
    for episode in (numbers := np.unique(episodes)):
        rows = _in_time(values[:, 0], np.flatnonzero((episodes == episode) & ~np.isnan(values[:, 0])), table)
        states, controls = np.split(values[rows, 2:], [len(space.columns)], axis=1)
        if len(rows) >= _FEWEST_ROWS:
            _normalize_quaternions(states, space, np.asarray(table.lines)[rows])
            label = f"{name}#{episode:g}" if len(numbers) > 1 else name
            logs.append(Log(label, values[rows, 0] - values[rows[0], 0], states, controls))
    require(logs, f"it has fewer than {_FEWEST_ROWS} rows")
    return logs


def _find_columns(table: NumberTable, wanted: list[str], name: str, entity: str) -> dict[str, int]:
    if table.names is None:
        raise ConfigError("it has no header. Name its columns time, JOINT.pos and ACTUATOR.ctrl.")
    by_folded, found, unused = {fold(label): label for label in wanted}, dict[str, int](), []
    for index, header in enumerate(table.names):
        bare = header.removeprefix(f"{entity}/")
        if label := bare if bare in wanted else by_folded.get(fold(bare)):
            require(label not in found, f"the column {header!r} is there twice")
            found[label] = index
        elif not _RECORDED.fullmatch(header):
            if _OF_A_MODEL.fullmatch(fold(header)):
                raise unknown("column", header, wanted)
            unused.append(header)
    if unused:
        log.warning("%s: these unknown columns are left aside: %s", name, ", ".join(map(repr, unused)))
    return found


def _in_time(times: np.ndarray, rows: np.ndarray, table: NumberTable) -> np.ndarray:
    """Rows may arrive twice, or a little out of order."""
    if len(rows) < 2:
        return rows
    steps = np.diff(times[rows])
    period = float(np.median(np.abs(steps[steps != 0]))) if steps.any() else 0.0
    require(0 < period <= _SLOWEST, f"its rows are {period:g} apart in time, which must be in seconds")
    if steps.min() < -20 * period:
        line = table.lines[rows[steps.argmin() + 1]]
        raise ConfigError(
            f"its time jumps back at line {line}. Give each recording a file, or an `episode`, of its own."
        )
    return rows[np.unique(times[rows], return_index=True)[1]]


def _normalize_quaternions(states: np.ndarray, space: StateSpace, lines: np.ndarray) -> None:
    for columns, _ in space.quaternions:
        lengths = np.linalg.norm(states[:, columns], axis=1, keepdims=True)
        for row in np.flatnonzero(np.abs(lengths - 1) > 0.1):
            raise ConfigError(
                f"line {lines[row]}: {space.columns[columns.start][:-2]} has the length {lengths[row, 0]:.3g}"
            )
        states[:, columns] /= lengths


def _require_radians(item: Log, scene: Scene, space: StateSpace) -> None:
    model, controls = scene.model, control_columns(scene)
    for joint in np.flatnonzero(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE):
        name, angles = short_name(scene, model.joint(joint).name), item.states[:, model.jnt_qposadr[joint]]
        if np.isfinite(angles).sum() < _FEWEST_ROWS:
            continue
        largest, limit = np.nanquantile(np.abs(angles), 0.98), np.abs(model.jnt_range[joint]).max()
        if model.jnt_limited[joint] and largest > 1.5 * limit + 0.5:
            _refuse_degrees(f"{name}.pos", f"it reaches {largest:.4g}, and the joint's range {limit:.3g}")
        speeds = item.states[:, space.nq + model.jnt_dofadr[joint]]
        _compare(f"{name}.vel", (speeds[1:] + speeds[:-1]) / 2, f"{name}.pos", np.diff(angles) / np.diff(item.times))
        for servo in [x for x in scene.actuators if x.joint == joint and x.control == "position"]:
            targets = (item.controls[:, servo.columns[0]] - servo.ctrl_zero) / servo.ctrl_per_unit
            _compare(controls[servo.columns[0]], targets, f"{name}.pos", angles)


def wound_up_hinges(logs: list[Log], model: mujoco.MjModel) -> np.ndarray:
    """The dofs of the hinges without limits, if any of them goes beyond a full turn, as wheels and degrees do."""
    endless = (model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE) & ~model.jnt_limited
    beyond = any((np.abs(item.states[:, model.jnt_qposadr[endless]]) > 2 * np.pi).any() for item in logs)
    return model.jnt_dofadr[endless & beyond].astype(int)


def _compare(name: str, values: np.ndarray, other_name: str, others: np.ndarray) -> None:
    """Two columns that should be about equal."""
    known = np.isfinite(values + others)
    values, others = values[known], others[known]
    if (product := values @ others) > 0.7 * np.linalg.norm(values) * np.linalg.norm(others) and product:
        ratio = float(np.linalg.norm(values) / np.linalg.norm(others))
        for larger, smaller, factor in ((name, other_name, ratio), (other_name, name, 1 / ratio)):
            if _DEGREES[0] < factor < _DEGREES[1]:
                _refuse_degrees(larger, f"it is {factor:.0f} times what {smaller} gives")


def _refuse_degrees(column: str, reason: str) -> None:
    raise ConfigError(f"{column} looks like degrees, and must be in radians: {reason}")

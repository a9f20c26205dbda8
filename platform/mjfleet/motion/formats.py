"""Turns the columns of a CSV, NPZ or Parquet file into clips, as the settings say."""

import logging
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mjfleet.errors import ConfigError, fold, require, within
from mjfleet.motion.cfg import METRES, USUAL_FPS, MotionCfg
from mjfleet.motion.clip import Clip
from mjfleet.motion.skeleton import Skeleton
from mjfleet.tables import NumberTable, read_table

log = logging.getLogger(__name__)

SUFFIXES = (".csv", ".tsv", ".npz", ".parquet")
_ROOT_COLUMNS = (*(f"root.pos.{axis}" for axis in "xyz"), *(f"root.quat.{axis}" for axis in "wxyz"))
_SAME_RATE = 0.01  # relative
_LONGEST_GAP = 0.25  # s between rows, beyond which a straight line would be a motion of our own


@dataclass(frozen=True)
class ReadClip:
    """A clip, with what its file left open, and what it stores twice."""

    clip: Clip
    names_joints: bool = False
    fixes_quaternion: bool = True
    has_times: bool = True
    body_pos: np.ndarray | None = None
    joint_vel: np.ndarray | None = None

    @property
    def confirmed_by_bodies(self) -> bool:
        """Whether it stores bodies besides the root, which leave no doubt about the orders."""
        return self.body_pos is not None and self.body_pos.shape[1] > 1


def read_file(path: Path, name: str, cfg: MotionCfg, skeleton: Skeleton) -> list[ReadClip]:
    if path.suffix.lower() == ".npz":
        return [_from_npz(path, name, cfg, skeleton)]
    return from_table(read_table(path), name, cfg, skeleton)


def from_table(table: NumberTable, name: str, cfg: MotionCfg, skeleton: Skeleton) -> list[ReadClip]:
    """A recorded table gives a clip for each of its episodes."""
    header = {fold(label).removeprefix(f"{fold(skeleton.entity)}/"): n for n, label in enumerate(table.names or ())}
    joints = [header.get(fold(f"{joint}.pos"), header.get(fold(joint))) for joint in skeleton.joint_names]
    if all(index is None for index in joints):
        return [_from_bare_columns(table, name, cfg, skeleton)]
    missing = [joint for joint, index in zip(skeleton.joint_names, joints, strict=True) if index is None]
    require(not missing, f"it has no column for the joints {', '.join(missing)}")
    labels = [fold(label) for label in table.names or ()]
    require(all(labels.count(labels[n or 0]) == 1 for n in joints), f"{max(labels, key=labels.count)!r} is there twice")
    require(cfg.joints is None, "its header names the joints, so leave motion.joints out")
    root, named = _root_columns(table, header, joints, skeleton)
    require(cfg.quaternion is None or not named, "its header names the quaternion's parts: leave motion.quaternion out")
    values = _complete(table, [*root, *(index or 0 for index in joints)])
    timed = "time" in header
    times = _complete(table, [header["time"]])[:, 0] if timed else np.arange(len(values)) / (cfg.fps or USUAL_FPS)
    episodes = _complete(table, [header["episode"]])[:, 0] if "episode" in header else np.zeros(len(values))
    clips = []
    for episode in (numbers := np.unique(episodes)):
        rows = np.flatnonzero(episodes == episode)
        _require_steady(times[rows], np.asarray(table.lines)[rows], cfg)
        label = f"{name}#{episode:g}" if len(numbers) > 1 else name
        clip = _clip(label, times[rows], values[rows], cfg, skeleton, "wxyz" if named else cfg.quaternion)
        clips.append(ReadClip(clip, names_joints=True, fixes_quaternion=named, has_times=timed))
    return clips


def _root_columns(
    table: NumberTable, header: dict[str, int], joints: list[int | None], skeleton: Skeleton
) -> tuple[list[int], bool]:
    """And whether they were found by name. If not, they are the seven that are left."""
    if not skeleton.floating or all(label in header for label in _ROOT_COLUMNS):
        return [header[label] for label in _ROOT_COLUMNS[: 7 * skeleton.floating]], True
    known = {*joints, header.get("time"), header.get("episode")}
    others = [index for index in range(len(table.columns)) if index not in known]
    partly_named = any(label in header for label in _ROOT_COLUMNS)
    missing = ", ".join(label for label in _ROOT_COLUMNS if label not in header)
    require(len(others) == 7 and not partly_named, f"{skeleton.entity} floats, and the header lacks {missing}")
    return others, False


def _from_bare_columns(table: NumberTable, name: str, cfg: MotionCfg, skeleton: Skeleton) -> ReadClip:
    count, joints = len(table.columns), len(skeleton.joint_names)
    if count != (needed := 7 * skeleton.floating + joints):
        root = "3 for the root's position, 4 for its quaternion, and " * skeleton.floating
        hint = ""
        if (np.diff(table.numbers(0)) > 0).all() and count == needed + 1:
            hint = " Its first column counts up, like a time or an index: remove it."
        elif table.names:
            hint = f" Its header names none of the joints, such as {skeleton.joint_names[0]!r}."
        raise ConfigError(f"it has {count} columns, and {skeleton.entity} needs {needed}: {root}{joints} joints.{hint}")
    if table.names:
        log.warning("%s: its header names none of the model's joints, so the columns go by their order.", name)
    values = _complete(table, list(range(count)))
    times = np.arange(len(values)) / (cfg.fps or USUAL_FPS)
    return ReadClip(_clip(name, times, values, cfg, skeleton, cfg.quaternion), fixes_quaternion=False, has_times=False)


def _from_npz(path: Path, name: str, cfg: MotionCfg, skeleton: Skeleton) -> ReadClip:
    wanted = ("fps", "joint_pos", "joint_vel", "body_pos_w", "body_quat_w")
    try:
        with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as archive:
            arrays, keys = {key: archive[key].astype(float) for key in wanted if key in archive}, archive.files
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ConfigError(f"it is no NPZ file of numbers: {error}") from error
    for key in ("joint_pos", "body_pos_w", "body_quat_w")[: 3 if skeleton.floating else 1]:
        require(key in arrays, f"it has no array {key!r}, but {', '.join(keys) or 'none at all'}")
    frames, joints = len(np.atleast_1d(arrays["joint_pos"])), len(skeleton.joint_names)
    shapes = {"joint_pos": (joints,), "joint_vel": (joints,), "body_pos_w": (None, 3), "body_quat_w": (None, 4)}
    for key in [key for key in shapes if key in arrays]:
        shape, expected = arrays[key].shape, (frames, *shapes[key])
        fits = len(shape) == len(expected) and all(a == (b or max(a, 1)) for a, b in zip(shape, expected, strict=True))
        needs = ", ".join(str(size or "bodies") for size in expected)
        require(fits, f"{key} has the shape {shape}, and {skeleton.entity} with its {joints} joints needs ({needs})")
        require(np.isfinite(arrays[key]).all(), f"{key} holds NaN or infinity")
    fps = arrays.get("fps", np.array(cfg.fps or USUAL_FPS)).ravel()
    require(len(fps) == 1 and 0 < fps[0] < np.inf, f"its fps must be one positive number, not {fps.tolist()}")
    times = np.arange(frames) / fps[0]
    _require_steady(times, np.arange(frames), cfg)
    root = [arrays[key][:, 0] for key in ("body_pos_w", "body_quat_w") if skeleton.floating]
    clip = _clip(name, times, np.hstack([*root, arrays["joint_pos"]]), cfg, skeleton, cfg.quaternion)
    read = ReadClip(clip, has_times="fps" in arrays)
    if "body_pos_w" in arrays:
        lift = [0, 0, cfg.height_offset * skeleton.floating]
        read = replace(read, body_pos=arrays["body_pos_w"] * METRES[cfg.length_unit] + lift)
    return replace(read, joint_vel=_joints(arrays["joint_vel"], cfg, skeleton)) if "joint_vel" in arrays else read


def _clip(
    name: str, times: np.ndarray, values: np.ndarray, cfg: MotionCfg, skeleton: Skeleton, quaternion: str | None
) -> Clip:
    """From a row of root and joints for each frame, in the file's order and units."""
    require(len(values) >= 3, f"a clip needs at least 3 frames, and it has {len(values)}")
    root, joints = np.split(values, [7 * skeleton.floating], axis=1)
    if skeleton.floating:
        norms = np.linalg.norm(quat := root[:, 3:], axis=1, keepdims=True)
        worst = int(np.abs(norms - 1).argmax())
        require(
            abs(norms[worst, 0] - 1) < 0.02,
            f"the root's quaternion has the length {norms[worst, 0]:.3g} in frame {worst}, and not 1. The columns must "
            "be a position, a quaternion and the joints, in that order.",
        )
        pos = root[:, :3] * METRES[cfg.length_unit] + [0, 0, cfg.height_offset]
        root = np.hstack([pos, np.roll(quat / norms, int(quaternion == "xyzw"), axis=1)])
    return Clip(name, times - times[0], root, _joints(joints, cfg, skeleton))


def _joints(columns: np.ndarray, cfg: MotionCfg, skeleton: Skeleton) -> np.ndarray:
    with within("motion.joints"):
        values = columns[:, np.argsort(skeleton.joint_order(cfg.joints or "model"))]
    return values * np.where(skeleton.hinges, np.pi / 180 if cfg.angle_unit == "deg" else 1, METRES[cfg.length_unit])


def _complete(table: NumberTable, indices: list[int]) -> np.ndarray:
    values = np.column_stack([table.numbers(index) for index in indices])
    for row, column in np.argwhere(~np.isfinite(values)):
        raise ConfigError(f"{table.place(row, indices[column])} has no value")
    return values


def _require_steady(times: np.ndarray, lines: np.ndarray, cfg: MotionCfg) -> None:
    gaps = np.diff(times)
    for row in np.flatnonzero((gaps <= 0) | (gaps > _LONGEST_GAP)):
        raise ConfigError(
            f"line {lines[row + 1]}: the time goes from {times[row]:g} to {times[row + 1]:g}. It must be in seconds, "
            f"and rise by at most {_LONGEST_GAP} in a frame."
        )
    if cfg.fps and len(gaps):
        fps = 1 / gaps.mean()
        require(abs(fps / cfg.fps - 1) < _SAME_RATE, f"its frame rate is {fps:.4g}, and motion.fps says {cfg.fps:g}")

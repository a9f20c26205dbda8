"""From the settings to a task's clips."""

import hashlib
import logging
from collections.abc import Mapping
from pathlib import Path

from mjfleet.config import import_callable, resolve_params
from mjfleet.errors import ConfigError, require, within
from mjfleet.motion.cfg import MotionCfg
from mjfleet.motion.checks import checked
from mjfleet.motion.clip import Clip, Motion
from mjfleet.motion.formats import SUFFIXES, ReadClip, from_table, read_file
from mjfleet.motion.skeleton import Skeleton
from mjfleet.tables import NumberTable

log = logging.getLogger(__name__)


def load_motion(cfg: MotionCfg, skeleton: Skeleton, stored: Motion | None = None) -> Motion | None:
    """A checkpoint's clips are used as they are, unless the settings ask for others."""
    if stored is not None and (not cfg.given or stored.reading == cfg.reading()):
        if cfg.file and Path(cfg.file).expanduser().exists() and _sha256(_files(cfg.file)) != stored.files_sha256:
            log.warning("%s has changed. The checkpoint's clips are used: give new ones another name.", cfg.file)
        return stored
    if not cfg.given:
        return None
    files = _files(cfg.file) if cfg.file else {}
    clips: list[Clip] = []
    for name, path in files.items():
        with within(f"motion.file: {path}"):
            clips += _checked(read_file(path, name, cfg, skeleton), cfg, skeleton)
    if not files:
        with within("motion.func"):
            clips = _checked(_generated(cfg, skeleton), cfg, skeleton)
    names = skeleton.entity, skeleton.body_names[0], skeleton.joint_names
    return Motion(*names, tuple(clips), cfg.reading(), _sha256(files))


def _checked(reads: list[ReadClip], cfg: MotionCfg, skeleton: Skeleton) -> list[Clip]:
    clips = []
    for read in reads:
        with within(read.clip.name if len(reads) > 1 else ""):
            clips.append(checked(read, cfg, skeleton))
    return clips


def _generated(cfg: MotionCfg, skeleton: Skeleton) -> list[ReadClip]:
    func = cfg.func if callable(cfg.func) else import_callable(str(cfg.func))
    columns = func(**resolve_params(func, cfg.params, positional=0))
    require(isinstance(columns, Mapping), f"it must return columns by name, not {type(columns).__name__}")
    return from_table(NumberTable.of(columns), getattr(func, "__name__", "clip"), cfg, skeleton)


def _files(location: str) -> dict[str, Path]:
    """By the names of their clips."""
    path = Path(location).expanduser()
    require(path.exists(), f"motion.file: {path} does not exist")
    if not path.is_dir():
        require(path.suffix.lower() in (*SUFFIXES, ".txt"), f"motion.file: {path} must end in {', '.join(SUFFIXES)}")
        return {path.stem: path}
    found = sorted(file.relative_to(path) for file in path.rglob("*") if file.suffix.lower() in SUFFIXES)
    found = [file for file in found if not any(part.startswith((".", "~$", "__MACOSX")) for part in file.parts)]
    require(found, f"motion.file: {path} holds no {', '.join(SUFFIXES)} file")
    stems = [file.with_suffix("") for file in found]
    names = [(stem if stems.count(stem) == 1 else file).as_posix() for stem, file in zip(stems, found, strict=True)]
    return {name: path / file for name, file in zip(names, found, strict=True)}


def _sha256(files: Mapping[str, Path]) -> str:
    digest = hashlib.sha256()
    for path in files.values():
        try:
            digest.update(path.read_bytes())
        except OSError as error:
            raise ConfigError(f"motion.file: cannot read {path}: {error.strerror}") from error
    return digest.hexdigest()

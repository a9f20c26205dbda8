"""Finds the files that a model names."""

import hashlib
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import mujoco

from mjfleet.errors import ConfigError, fold, require


def locate(name: str, places: Iterable[Path]) -> Path:
    """The first of `places` that exists. `name` is what the model calls the file."""
    tried = list(dict.fromkeys(Path(str(place).replace("\\", "/")).absolute() for place in places))
    for path in tried:
        if path.is_file():
            return path
    for path in tried:
        if (found := _spelled_otherwise(path)) and found.is_file():
            return found
    raise ConfigError(f"the model needs the file {name!r}, which is not at {' or '.join(map(str, tried))}")


def locate_assets(spec: mujoco.MjSpec) -> None:
    """Make asset paths absolute, so that they hold in a scene with models from other folders."""
    inline = set(spec.assets)
    for mesh in spec.meshes:
        if not mesh.name:
            mesh.name = Path(mesh.file).stem
    for setting, assets in [("meshdir", [*spec.meshes, *spec.hfields]), ("texturedir", spec.textures)]:
        for asset in assets:
            # A mesh of an attached model keeps that model's settings.
            folder = getattr(asset.compiler if isinstance(asset, mujoco.MjsMesh) else spec, setting)
            if asset.file and not {asset.file, f"{folder}/{asset.file}", Path(asset.file).name} & inline:
                asset.file = str(_fetched(locate(asset.file, [Path(spec.modelfiledir, folder, asset.file)])))


def scratch_folder(content: bytes) -> Path:
    """A folder for what is made of this content. It lasts as long as the process."""
    folder = Path(_scratch().name, hashlib.sha256(content).hexdigest()[:16])
    folder.mkdir(exist_ok=True)
    return folder


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="mjfleet-")


def _spelled_otherwise(path: Path) -> Path | None:
    """Windows and macOS ignore the case of names, so models made there often get it wrong."""
    if path.exists():
        return path
    folder = _spelled_otherwise(path.parent)
    if folder is None or not folder.is_dir():
        return None
    if (folder / path.name).exists():
        return folder / path.name
    alike = sorted(entry for entry in folder.iterdir() if fold(entry.name) == fold(path.name))
    require(len(alike) < 2, f"{path} may mean {' or '.join(entry.name for entry in alike)}; correct its case")
    return alike[0] if alike else None


def _fetched(path: Path) -> Path:
    with path.open("rb") as file:
        is_pointer = file.read(32).startswith(b"version https://git-lfs")
    require(not is_pointer, f"{path} is a Git LFS pointer. Run `git lfs pull`.")
    return path

"""Finds the files that a model names."""

import hashlib
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path, PureWindowsPath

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

    def absolute(file: str, folder: str) -> str:
        if not file or {file, f"{folder}/{file}", Path(file).name} & inline:
            return file
        name = PureWindowsPath(file).name if spec.strippath else file  # which takes either slash
        return str(_fetched(locate(file, [Path(spec.modelfiledir, folder, name)])))

    for mesh in spec.meshes:
        mesh.name = mesh.name or Path(mesh.file).stem
    # An asset of an attached model keeps that model's settings.
    for asset in [*spec.meshes, *spec.hfields, *spec.skins]:
        asset.file = absolute(asset.file, asset.compiler.meshdir)
    for texture in spec.textures:
        texture.file = absolute(texture.file, texture.compiler.texturedir)
        texture.cubefiles = [absolute(file, texture.compiler.texturedir) for file in texture.cubefiles]
    spec.strippath = False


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

"""Finds the files that a model names, and puts meshes in the form that MuJoCo reads."""

import hashlib
import re
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import mujoco
import numpy as np

from mjfleet.errors import ConfigError, fold, require
from mjfleet.text import read_text

_STL_HEADER = 84  # bytes, of which the last four count the faces
_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", 9), ("attribute", "<u2")])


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
                asset.file = str(_readable(locate(asset.file, [Path(spec.modelfiledir, folder, asset.file)])))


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


def _readable(path: Path) -> Path:
    """The file itself, or a converted copy. MuJoCo reads no text STL, and loses an OBJ's line to a byte-order mark."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(_STL_HEADER)
    require(not head.startswith(b"version https://git-lfs"), f"{path} is a Git LFS pointer. Run `git lfs pull`.")
    binary_size = _STL_HEADER + _STL_FACE.itemsize * int.from_bytes(head[-4:], "little")
    if suffix == ".stl" and path.stat().st_size != binary_size and b"solid" in head.replace(b"\0", b"").lower()[:12]:
        content = _binary_stl(path)
    elif suffix == ".obj" and (not head[:1].isascii() or 0 in head):
        content = read_text(path).encode()
    else:
        return path
    (copy := scratch_folder(content) / path.name).write_bytes(content)
    return copy


def _binary_stl(path: Path) -> bytes:
    try:
        corners = np.array(re.findall(r"(?im)^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)", read_text(path)), dtype=float)
        faces = np.zeros(len(corners) // 3, _STL_FACE)
        faces["corners"] = corners.reshape(-1, 9)
    except ValueError as error:
        raise ConfigError(f"{path} is a damaged STL file: {error}") from error
    return len(faces).to_bytes(4, "little").rjust(_STL_HEADER, b"\0") + faces.tobytes()

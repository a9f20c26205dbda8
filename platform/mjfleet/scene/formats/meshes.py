"""Puts mesh files in the form that MuJoCo reads."""

import logging
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mjfleet.errors import ConfigError, require
from mjfleet.scene.formats.files import scratch_folder
from mjfleet.text import read_text

CONVERTED_SUFFIXES = (".dae", ".glb", ".gltf", ".ply")
MESH_SUFFIXES = (".obj", ".stl", ".msh", *CONVERTED_SUFFIXES)
UNSTATED_RGBA = (0.5, 0.5, 0.5, 1.0)  # of a geom

_STL_HEADER = 84  # bytes, of which the last four count the faces
_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_MAX_STL_FACES = 200_000  # MuJoCo's limit

Colour = tuple[float, ...]
"""Red, green, blue and opacity from 0 to 1. Empty where a file states none."""


@dataclass(frozen=True)
class Piece:
    """The faces of a mesh that have one colour."""

    file: Path
    colour: Colour


def readable(path: Path) -> Path:
    """The file itself, or a converted copy."""
    return _readable(path, path.stat().st_mtime_ns)


def coloured_pieces(path: Path) -> list[Piece]:
    """A converted file, in pieces: a geom has one colour only."""
    return _coloured_pieces(path, path.stat().st_mtime_ns)


def thickened(path: Path, thickness: float) -> Path:
    """A flat mesh as a plate. `thickness` is in the file's unit."""
    triangles = np.concatenate(list(_triangles_by_colour(path).values()))
    corners = triangles.reshape(-1, 3)
    _, extents, axes = np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)
    require(
        extents[1] > 1e-6 * extents[0], f"the mesh {path} has no area, and cannot collide. Remove it from the model."
    )
    offset = axes[2] * thickness / 2
    return _write_obj(path.stem, np.concatenate([triangles + offset, triangles[:, ::-1] - offset]))


@cache
def _readable(path: Path, changed_at: int) -> Path:
    suffix = path.suffix.lower()
    require(suffix in MESH_SUFFIXES, f"cannot read the mesh {path}. Convert it to one of {', '.join(MESH_SUFFIXES)}.")
    if suffix in CONVERTED_SUFFIXES:
        return _write_obj(path.stem, np.concatenate(list(_triangles_by_colour(path).values())))
    with path.open("rb") as file:
        head = file.read(_STL_HEADER)
    if suffix == ".stl":
        return _readable_stl(path, head)
    if suffix == ".obj" and (not head[:1].isascii() or 0 in head):  # MuJoCo loses a line to a byte-order mark
        return _write(path.name, read_text(path).encode())
    return path


@cache
def _coloured_pieces(path: Path, changed_at: int) -> list[Piece]:
    return [Piece(_write_obj(path.stem, triangles), colour) for colour, triangles in _triangles_by_colour(path).items()]


def _readable_stl(path: Path, head: bytes) -> Path:
    count = int.from_bytes(head[-4:], "little")
    surplus = path.stat().st_size - _STL_HEADER - _STL_FACE.itemsize * count
    if not surplus and 1 < count <= _MAX_STL_FACES:
        return path
    if surplus < 0 and b"solid" in head.replace(b"\0", b"").lower()[:12]:
        corners = re.findall(r"(?im)^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)", read_text(path))
        try:
            triangles = np.array(corners, dtype=float).reshape(-1, 3, 3)
        except ValueError as error:
            raise ConfigError(f"{path} is a damaged STL file: {error}") from error
    else:
        require(surplus >= 0, f"{path} is a damaged STL file: it is too short for its {count} faces")
        triangles = np.fromfile(path, _STL_FACE, count, offset=_STL_HEADER)["corners"]
    require(len(triangles), f"{path} holds no faces")
    return _write_obj(path.stem, triangles)


def _triangles_by_colour(path: Path) -> dict[Colour, np.ndarray]:
    """(faces, 3, 3), with the file's nodes in place and its unit applied. Its axes stay, whichever it calls up."""
    import trimesh  # takes a third of a second, which most models can do without

    logging.getLogger("trimesh").setLevel(logging.ERROR)  # it prints a traceback for each texture that is missing
    try:
        scene: Any = trimesh.load_scene(path, process=False)
    except Exception as error:  # each format's parser has errors of its own
        raise ConfigError(f"cannot read the mesh {path}: {error or type(error).__name__}") from error
    groups: dict[Colour, list[np.ndarray]] = {}
    for node in scene.graph.nodes_geometry:
        transform, name = scene.graph[node]
        mesh = scene.geometry[name]
        if not isinstance(mesh, trimesh.Trimesh) or not len(mesh.faces):
            continue
        metres = trimesh.units.unit_conversion(mesh.units, "meters") if mesh.units else 1.0
        triangles = metres * trimesh.transform_points(mesh.vertices, transform)[mesh.faces]
        mirrored = np.linalg.det(transform) < 0  # which would turn the faces inside out
        groups.setdefault(_colour(mesh.visual), []).append(triangles[:, ::-1] if mirrored else triangles)
    require(groups, f"{path} holds no faces")
    return {colour: np.concatenate(parts) for colour, parts in groups.items()}


def _colour(visual: Any) -> Colour:
    """A texture, or colours on vertices, give their mean."""
    if not visual.defined:
        return ()
    if visual.kind != "texture":
        levels = visual.vertex_colors.mean(axis=0)
    elif image := getattr(visual.material, "baseColorTexture", None):
        levels = np.asarray(image.convert("RGB")).mean(axis=(0, 1))
    else:
        levels = visual.material.main_color
    return (*(np.asarray(levels[:3]) / 255).tolist(), 1.0)  # exporters disagree on which way opacity runs


def _write_obj(stem: str, triangles: np.ndarray) -> Path:
    if len(triangles) == 1:  # MuJoCo wants four vertices
        a, b, c = triangles[0]
        triangles = np.array([[a, b, (b + c) / 2], [a, (b + c) / 2, c]])
    corners = np.ascontiguousarray(triangles.reshape(-1, 3), dtype=np.float32) + np.float32(0)  # -0 becomes 0
    _, first, faces = np.unique(corners.view("V12").ravel(), return_index=True, return_inverse=True)
    vertex_lines = "v %.9g %.9g %.9g\n" * len(first) % tuple(corners[first].ravel().tolist())
    face_lines = "f %d %d %d\n" * len(triangles) % tuple((faces + 1).tolist())
    return _write(f"{stem}.obj", (vertex_lines + face_lines).encode())


def _write(name: str, content: bytes) -> Path:
    copy = scratch_folder(content) / name
    copy.write_bytes(content)
    return copy

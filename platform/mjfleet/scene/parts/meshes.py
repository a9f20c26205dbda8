"""Makes a model's meshes ones that MuJoCo compiles."""

import logging
from pathlib import Path

import mujoco
import numpy as np

from mjfleet.errors import ConfigError
from mjfleet.scene.formats.meshes import CONVERTED_SUFFIXES, UNSTATED_RGBA, Piece, coloured_pieces, readable, thickened
from mjfleet.scene.parts.inertias import weighs
from mjfleet.scene.parts.visuals import is_visual, referenced_names

log = logging.getLogger(__name__)

_SHELL = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
_THICKNESS = 1e-4  # m
_COPIED_SETTINGS = ("type", "pos", "quat", "alt", "group", "contype", "conaffinity")


def convert_meshes(spec: mujoco.MjSpec) -> None:
    """Convert the meshes that the spec still has. That is slow, so physics strips its visuals first."""
    referenced = referenced_names(spec)
    users: dict[str, list[mujoco.MjsGeom]] = {}
    for geom in spec.geoms:
        users.setdefault(geom.meshname, []).append(geom)
    for mesh in spec.meshes:
        if not Path(mesh.file).is_absolute():  # the spec holds it
            continue
        geoms = users.get(mesh.name, [])
        if all(is_visual(geom, referenced) for geom in geoms) and mesh.name not in referenced["mesh"]:
            _convert_visual(spec, mesh, geoms)
        else:
            _set_file(mesh, readable(Path(mesh.file)))


def mend_flat_meshes(spec: mujoco.MjSpec) -> None:
    """Let meshes without a volume collide, where no mass is computed from them."""
    weighed = {geom.meshname for geom in spec.geoms if weighs(geom)}
    for mesh in spec.meshes:
        if Path(mesh.file).is_absolute() and mesh.name not in weighed and not _collides_alone(mesh):
            mesh.inertia = _SHELL
            if not _collides_alone(mesh):
                _set_file(mesh, thickened(Path(mesh.file), _THICKNESS / np.abs(mesh.scale).max()))
                log.warning("The mesh %r is flat, so it is given a thickness of %g m.", mesh.name, _THICKNESS)


def _collides_alone(mesh: mujoco.MjsMesh) -> bool:
    trial = mujoco.MjSpec()
    trial.add_mesh(name="mesh", file=mesh.file, scale=mesh.scale, inertia=mesh.inertia)
    trial.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_MESH, meshname="mesh")
    try:
        trial.compile()
    except ValueError:
        return False
    return True


def _convert_visual(spec: mujoco.MjSpec, mesh: mujoco.MjsMesh, geoms: list[mujoco.MjsGeom]) -> None:
    """A mesh that is only looked at may be flat. One that cannot be read is left out, as it is from physics."""
    file = Path(mesh.file)
    unpainted = all(not geom.material and np.allclose(geom.rgba, UNSTATED_RGBA) for geom in geoms)
    try:
        keeps_colours = unpainted and file.suffix.lower() in CONVERTED_SUFFIXES
        pieces = coloured_pieces(file) if keeps_colours else [Piece(readable(file), ())]
    except ConfigError as error:
        log.warning("A visual is left out: %s", error)
        for element in (*geoms, mesh):
            spec.delete(element)
        return
    mesh.inertia = _SHELL
    for number, piece in enumerate(pieces):
        piece_mesh = _copy_mesh(spec, mesh, number) if number else mesh
        _set_file(piece_mesh, piece.file)
        for geom in geoms:
            piece_geom = _copy_geom(geom, number) if number else geom
            piece_geom.meshname = piece_mesh.name
            if keeps_colours:
                piece_geom.rgba = piece.colour or UNSTATED_RGBA


def _set_file(mesh: mujoco.MjsMesh, file: Path) -> None:
    if file != Path(mesh.file):
        mesh.file, mesh.content_type = str(file), ""


def _copy_mesh(spec: mujoco.MjSpec, mesh: mujoco.MjsMesh, number: int) -> mujoco.MjsMesh:
    name = f"{mesh.name}:{number}"
    return spec.add_mesh(name=name, scale=mesh.scale, refpos=mesh.refpos, refquat=mesh.refquat, inertia=_SHELL)


def _copy_geom(geom: mujoco.MjsGeom, number: int) -> mujoco.MjsGeom:
    copy = geom.parent.add_geom(name=f"{geom.name}:{number}", mass=0)
    copy.material = ""
    for setting in _COPIED_SETTINGS:
        setattr(copy, setting, getattr(geom, setting))
    if geom.frame is not None:
        copy.set_frame(geom.frame)
    return copy

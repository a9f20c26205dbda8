"""Makes free bodies of mesh files."""

from pathlib import Path

import mujoco

from mjfleet.errors import require
from mjfleet.scene.formats.meshes import MESH_SUFFIXES


def mesh_files(folder: Path) -> dict[str, tuple[Path, ...]]:
    """Each mesh file is a prop, and so is each subfolder, whose meshes are the convex pieces of one shape."""
    require(folder.is_dir(), f"there is no folder at {folder.absolute()}")
    props: dict[str, tuple[Path, ...]] = {}
    for entry in sorted(folder.glob("[!.]*")):
        files = sorted(entry.glob("[!.]*")) if entry.is_dir() else [entry]
        if meshes := tuple(file for file in files if file.suffix.lower() in MESH_SUFFIXES):
            name = entry.name if entry.is_dir() else entry.stem
            require(name not in props, f"two entries of {folder} are both called {name!r}")
            props[name] = meshes
    require(props, f"{folder} has no mesh file: {', '.join(MESH_SUFFIXES)}")
    return props


def mesh_prop(files: tuple[Path, ...], scale: float, density: float) -> mujoco.MjSpec:
    """A body named `prop`, whose frame is that of the mesh files."""
    spec = mujoco.MjSpec()
    body = spec.worldbody.add_body(name="prop")
    body.add_freejoint(name="root")
    for number, file in enumerate(files):
        spec.add_mesh(name=f"piece{number}", file=str(file.absolute()), scale=(scale,) * 3)
        body.add_geom(
            name=f"piece{number}", type=mujoco.mjtGeom.mjGEOM_MESH, meshname=f"piece{number}", density=density
        )
    return spec

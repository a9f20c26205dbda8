"""URDF files, as ROS packages have them."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import mujoco

from mjfleet.errors import ConfigError, require
from mjfleet.scene.formats.files import locate
from mjfleet.scene.formats.meshes import CONVERTED_SUFFIXES, UNSTATED_RGBA
from mjfleet.scene.formats.packages import package_folders

log = logging.getLogger(__name__)

_HIDDEN_GROUP = 3


def read_urdf(path: Path, text: str, packages: Mapping[str, Path]) -> mujoco.MjSpec:
    """Every link stays a body. `packages` has the folders of ROS packages that are not around the file."""
    try:
        robot = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ConfigError(f"cannot read {path}: {error}") from error
    compiler = _child(_child(robot, "mujoco"), "compiler")
    # By default MuJoCo would fuse a fixed base into the world, and lose its name and its mass.
    compiler.attrib |= {"fusestatic": "false", "discardvisual": "false"}
    _drop_repeated_names(robot)
    files = _label_meshes(robot, path.absolute(), compiler.get("meshdir", ""), packages)
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(robot, encoding="unicode"))
    for mesh in spec.meshes:
        mesh.file = str(files[Path(mesh.file).name])
    for geom in spec.geoms:
        if geom.meshname and Path(spec.mesh(geom.meshname).file).suffix.lower() in (".dae", ".glb", ".gltf"):
            geom.rgba = UNSTATED_RGBA  # as in RViz, a mesh's own materials win over the link's
    for body in [body for body in spec.bodies if any(not geom.contype for geom in body.geoms)]:
        for geom in [geom for geom in body.geoms if geom.contype]:
            geom.group = _HIDDEN_GROUP  # or it would be drawn over the link's visuals
    for joint in robot.iterfind("joint[mimic]"):
        _couple(spec, joint.attrib["name"], joint.findall("mimic")[0].attrib)
    return spec


def _child(parent: ElementTree.Element, tag: str) -> ElementTree.Element:
    found = parent.find(tag)
    return ElementTree.SubElement(parent, tag) if found is None else found


def _drop_repeated_names(robot: ElementTree.Element) -> None:
    """URDF lets shapes share a name. MuJoCo does the same, but with a warning for each, and a log file."""
    seen = set()
    for shape in [child for child in robot.iterfind("link/*") if child.tag in ("visual", "collision")]:
        inner_names = [geometry.attrib.pop("name", "") for geometry in shape.iterfind("geometry")]
        name = shape.attrib.pop("name", "") or "".join(inner_names)
        shape.set("name", "" if name in seen else name)  # without any, it would get the name of the shape before
        seen.add(name)


def _label_meshes(
    robot: ElementTree.Element, path: Path, meshdir: str, packages: Mapping[str, Path]
) -> dict[str, Path]:
    """MuJoCo tells meshes apart by their stem, and would take `visual/link.stl` for `collision/link.stl`."""
    labels: dict[tuple[Path, str], str] = {}
    missing = []
    for link in robot.iterfind("link"):
        for shape, mesh in [(child, item) for child in link for item in child.iterfind("geometry/mesh")]:
            name = mesh.get("filename", "")
            try:
                file = locate(name, _places(name, path, meshdir, packages))
            except ConfigError as error:
                if shape.tag != "visual":
                    raise ConfigError(f"{error}{_package_hint(name)}") from error
                link.remove(shape)
                missing.append(f"{error}{_package_hint(name)}")
                continue
            # As a visual, a converted file is split by colour, so it cannot be the mesh that collides too.
            role = shape.tag if file.suffix.lower() in CONVERTED_SUFFIXES else ""
            namesakes = sum(other.stem == file.stem for other, _ in labels)
            mesh.set("filename", labels.setdefault((file, role), f"{file.stem}{'+' * namesakes}{file.suffix}"))
    if missing:
        log.warning("%s: %d visuals are left out. For the first, %s", path.name, len(missing), missing[0])
    return {label: file for (file, _), label in labels.items()}


def _places(name: str, path: Path, meshdir: str, packages: Mapping[str, Path]) -> list[Path]:
    scheme, _, rest = name.rpartition("://")
    if scheme not in ("package", "model"):
        relative = unquote(rest) if scheme else rest
        return [path.parent / meshdir / relative, path.parent / relative, path.parent / meshdir / Path(relative).name]
    package, _, inside = unquote(rest).lstrip("/").partition("/")
    places = [folder / inside for folder in package_folders(package, path, packages)]
    # Last, where MuJoCo's `strippath` looks.
    return places if package in packages else [*places, path.parent / meshdir / Path(inside).name]


def _package_hint(name: str) -> str:
    package = re.match(r"(?:package|model)://+([^/]+)", name)
    return f". If the package is elsewhere, set packages: {{{package[1]}: FOLDER}}" if package else ""


def _couple(spec: mujoco.MjSpec, joint: str, mimic: Mapping[str, str]) -> None:
    """MuJoCo's own reader passes over `<mimic>`."""
    require("joint" in mimic, f"the <mimic> of joint {joint!r} names no joint")
    if spec.joint(joint) is None:  # a fixed joint is no joint here
        return
    if spec.joint(mimic["joint"]) is None:
        log.warning("The joint %r moves freely: it mimics %r, which is fixed or does not exist.", joint, mimic["joint"])
    else:
        equality = spec.add_equality(
            type=mujoco.mjtEq.mjEQ_JOINT, objtype=mujoco.mjtObj.mjOBJ_JOINT, name1=joint, name2=mimic["joint"]
        )
        equality.data[:5] = float(mimic.get("offset", 0)), float(mimic.get("multiplier", 1)), 0, 0, 0

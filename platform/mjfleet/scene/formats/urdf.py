"""URDF files, as ROS packages have them."""

import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import mujoco

from mjfleet.errors import ConfigError, require
from mjfleet.scene.formats.files import locate
from mjfleet.text import read_text

log = logging.getLogger(__name__)

_MESH_SUFFIXES = (".stl", ".obj", ".msh")


def read_urdf(path: Path, packages: Mapping[str, Path]) -> mujoco.MjSpec:
    """Every link stays a body. `packages` has the folders of ROS packages that are not around the file."""
    text = read_text(path)
    macros = "<xacro:" in re.sub(r"(?s)<!--.*?-->", "", text)
    require(not macros, f"{path} has xacro macros. Expand them first: xacro {path.name} > robot.urdf")
    try:
        robot = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ConfigError(f"cannot read {path}: {error}") from error
    compiler = _child(_child(robot, "mujoco"), "compiler")
    # By default MuJoCo would fuse a fixed base into the world, and lose its name and its mass.
    compiler.attrib |= {"fusestatic": "false", "discardvisual": "false"}
    files = _label_meshes(robot, path.absolute(), compiler.get("meshdir", ""), packages)
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(robot, encoding="unicode"))
    for mesh in spec.meshes:
        mesh.file = str(files[Path(mesh.file).name])
    for joint in robot.iterfind("joint[mimic]"):
        _couple(spec, joint.attrib["name"], joint.findall("mimic")[0].attrib)
    return spec


def _child(parent: ElementTree.Element, tag: str) -> ElementTree.Element:
    found = parent.find(tag)
    return ElementTree.SubElement(parent, tag) if found is None else found


def _label_meshes(
    robot: ElementTree.Element, path: Path, meshdir: str, packages: Mapping[str, Path]
) -> dict[str, Path]:
    """MuJoCo tells meshes apart by their stem, and would take `visual/link.stl` for `collision/link.stl`."""
    labels: dict[Path, str] = {}
    dropped = set()
    for link in robot.iterfind("link"):
        for shape, mesh in [(child, item) for child in link for item in child.iterfind("geometry/mesh")]:
            name = mesh.get("filename", "")
            if not name.lower().endswith(_MESH_SUFFIXES):
                require(shape.tag == "visual", f"MuJoCo cannot read the collision mesh {name!r}. Convert it to STL.")
                link.remove(shape)
                dropped.add(Path(name).suffix)
                continue
            file = locate(name, _places(name, path, meshdir, packages))
            namesakes = sum(other.stem == file.stem for other in labels)
            mesh.set("filename", labels.setdefault(file, f"{file.stem}{'+' * namesakes}{file.suffix}"))
    if dropped:
        log.warning("%s: MuJoCo cannot show %s meshes, so those visuals are left out.", path.name, ", ".join(dropped))
    return {label: file for file, label in labels.items()}


def _places(name: str, path: Path, meshdir: str, packages: Mapping[str, Path]) -> list[Path]:
    scheme, _, rest = name.rpartition("://")
    if scheme not in ("package", "model"):
        relative = unquote(rest) if scheme else rest
        return [path.parent / meshdir / relative, path.parent / relative, path.parent / meshdir / Path(relative).name]
    package, _, inside = unquote(rest).partition("/")
    if package in packages:
        return [packages[package] / inside]
    roots = [folder for folder in path.parents if package in (folder.name, _package_name(folder))]
    around = [*path.parents[:3], *(Path(item) for item in _path_list("ROS_PACKAGE_PATH"))]
    around += [Path(item, "share") for item in _path_list("AMENT_PREFIX_PATH")]
    # Last, a package that was copied under another name: the file is in it, or in its `urdf` folder.
    return [root / inside for root in (*roots, *(folder / package for folder in around), *path.parents[:2])]


def _package_name(folder: Path) -> str | None:
    with suppress(OSError, ElementTree.ParseError):
        return ElementTree.parse(folder / "package.xml").findtext("name")
    return None


def _path_list(variable: str) -> list[str]:
    return [item for item in os.environ.get(variable, "").split(os.pathsep) if item]


def _couple(spec: mujoco.MjSpec, joint: str, mimic: Mapping[str, str]) -> None:
    """MuJoCo's own reader passes over `<mimic>`."""
    require("joint" in mimic, f"the <mimic> of joint {joint!r} names no joint")
    if spec.joint(joint) is not None:  # a fixed joint is no joint here
        equality = spec.add_equality(
            type=mujoco.mjtEq.mjEQ_JOINT, objtype=mujoco.mjtObj.mjOBJ_JOINT, name1=joint, name2=mimic["joint"]
        )
        equality.data[:5] = float(mimic.get("offset", 0)), float(mimic.get("multiplier", 1)), 0, 0, 0

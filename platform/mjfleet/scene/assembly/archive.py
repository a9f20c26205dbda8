"""Writes a scene as a zip file that MuJoCo opens anywhere."""

import zipfile
from pathlib import Path
from xml.etree import ElementTree

import mujoco


def write_zip(spec: mujoco.MjSpec, model: mujoco.MjModel, path: Path) -> None:
    """`MjSpec.to_zip` would leave out the assets that were read from disk."""
    key = spec.key("init")
    key.time = model.key("init").time[0]
    for part in ("qpos", "qvel", "act", "ctrl"):
        setattr(key, part, getattr(model.key("init"), part))
    root = ElementTree.fromstring(spec.to_xml())
    _write_inertias_in_full(root, model)
    _correct_looks(root)
    inline = {Path(name).name: content for name, content in spec.assets.items()}
    files = [(asset, name) for asset in root.iterfind("asset/*") for name in asset.attrib if name.startswith("file")]
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, (asset, attribute) in enumerate(files):
            source = Path(asset.attrib[attribute])
            entry = f"{number}_{source.name}"  # two entities may each bring a file called base.stl
            asset.set(attribute, entry)
            archive.writestr(entry, source.read_bytes() if source.is_absolute() else inline[source.name])
        archive.writestr("scene.xml", ElementTree.tostring(root, encoding="unicode"))


def _write_inertias_in_full(root: ElementTree.Element, model: mujoco.MjModel) -> None:
    """MuJoCo writes six digits, and zero for a tiny moment. It then refuses some of these inertias itself."""
    for element in root.iterfind(".//body[@name][inertial]"):
        body = model.body(element.attrib["name"])
        values = {"pos": body.ipos, "quat": body.iquat, "mass": body.mass, "diaginertia": body.inertia}
        element.findall("inertial")[0].attrib = {key: " ".join(map(repr, row.tolist())) for key, row in values.items()}


def _correct_looks(root: ElementTree.Element) -> None:
    """What MuJoCo writes, and then cannot read."""
    for texture in root.iterfind("asset/texture[@gridlayout]"):
        rows, columns = map(int, texture.get("gridsize", "1 1").split())
        texture.set("gridlayout", texture.attrib["gridlayout"][: rows * columns])
    for element in (*root.iterfind(".//default/site"), *root.iterfind(".//default/tendon")):
        element.attrib.pop("material", None)  # it lacks the entity's prefix, and the colours are on the elements

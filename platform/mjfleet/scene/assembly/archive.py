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
    inline = {Path(name).name: content for name, content in spec.assets.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, asset in enumerate(root.iterfind("asset/*[@file]")):
            source = Path(asset.attrib["file"])
            # Numbered, since two entities may each bring a file called base.stl.
            asset.set("file", f"{number}_{source.name}")
            archive.writestr(asset.attrib["file"], source.read_bytes() if source.is_absolute() else inline[source.name])
        archive.writestr("scene.xml", ElementTree.tostring(root, encoding="unicode"))

"""MJCF files, with what they include."""

import html
import re
from pathlib import Path

import mujoco

from mjfleet.errors import ConfigError, require
from mjfleet.scene.formats.files import locate
from mjfleet.text import read_text

# Comments are matched too, so that a tag inside one is passed over. An XML parser would be stricter than MuJoCo's.
_REFERENCE = re.compile(r"""<!--.*?-->|<(include|model)(\s[^>]*?\bfile\s*=\s*|\sfile\s*=\s*)(["'])(.*?)\3""", re.DOTALL)


def read_mjcf(path: Path) -> mujoco.MjSpec:
    """MuJoCo knows UTF-8 and `.xml` only, so it is handed decoded copies. Their lines keep their numbers."""
    files: dict[str, bytes] = {}
    main = _gather(path.absolute(), path.absolute().parent, files, ())
    try:
        return mujoco.MjSpec.from_file(main, include=files)
    except ValueError as error:
        # Of a mistake in an included file MuJoCo tells neither file nor line, until that file is read alone.
        for name in files if "line 0" in str(error) else ():
            alone = {**files, name: files[name].replace(b"mujocoinclude", b"mujoco")}
            try:
                mujoco.MjSpec.from_file(name, include=alone)
            except ValueError as own:
                if str(own).splitlines()[0] == str(error).splitlines()[0]:
                    raise ConfigError(f"cannot read {name}: {str(own).strip()}") from error
        raise


def _gather(path: Path, home: Path, files: dict[str, bytes], chain: tuple[Path, ...]) -> str:
    """Add a file and all that it refers to, and return the name of its copy. `home` is the main file's folder."""
    require(path.resolve() not in chain, f"{path} includes itself")

    def follow(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        name = html.unescape(match[4])
        target = locate(name, [home / name, path.parent / name])
        copy = _gather(target, home if match[1] == "include" else target.parent, files, (*chain, path.resolve()))
        if match[1] == "model":
            _anchor(copy, files)
        return f'<{match[1]}{match[2]}"{html.escape(copy)}"'

    text = _REFERENCE.sub(follow, read_text(path))
    name = str(path if path.suffix == ".xml" else path.with_name(f"{path.name}.xml"))
    files[name] = text.encode()
    return name


def _anchor(name: str, files: dict[str, bytes]) -> None:
    """An attached model's assets are relative to its own folder, which a spec does not tell."""
    spec = mujoco.MjSpec.from_file(name, include=files)
    meshes, textures = (html.escape(str(Path(name).parent / folder)) for folder in (spec.meshdir, spec.texturedir))
    body, end, rest = files[name].rpartition(b"</mujoco>")
    files[name] = body + f'<compiler meshdir="{meshes}" texturedir="{textures}"/>'.encode() + end + rest

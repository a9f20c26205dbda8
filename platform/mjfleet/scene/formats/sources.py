"""From a model's config to its spec."""

import inspect
import logging
import re
import zipfile
from pathlib import Path

import mujoco

from mjfleet.errors import ConfigError, require, unknown
from mjfleet.scene.cfg import ModelCfg
from mjfleet.scene.formats.files import locate_assets, scratch_folder
from mjfleet.scene.formats.mjcf import read_mjcf
from mjfleet.scene.formats.urdf import read_urdf
from mjfleet.scene.formats.xacro import expand, has_macros
from mjfleet.text import read_text

MAX_UNZIPPED = 8 * 2**30  # bytes

log = logging.getLogger(__name__)


def read_model(source: ModelCfg) -> mujoco.MjSpec:
    """A spec of the caller's own, whose assets have absolute paths."""
    if source.spec_fn is None:
        spec = _read_file(source.file or _menagerie_file(str(source.menagerie)), source)
    else:
        try:
            inspect.signature(source.spec_fn).bind(**source.params)
        except TypeError as error:
            raise ConfigError(f"params do not fit spec_fn: {error}") from error
        spec = source.spec_fn(**source.params)
        require(isinstance(spec, mujoco.MjSpec), f"spec_fn must return an MjSpec, not {type(spec).__name__}")
        spec = spec.copy()  # the function may hand out the same spec every time
    locate_assets(spec)
    if len(spec.bodies) == 1 and spec.geoms:  # scenery, all in the world. An entity needs a root.
        spec.worldbody.add_body(name="_root")
    return spec


def _read_file(path: Path, source: ModelCfg) -> mujoco.MjSpec:
    require(path.is_file(), f"there is no model file at {path.absolute()}")
    main = _unzip(path) if path.suffix.lower() == ".zip" else path
    tag = _root_tag(main)
    require(tag in ("mujoco", "robot"), f"{path} is neither MJCF nor URDF: it starts with no <mujoco> or <robot>")
    require(tag == "robot" or not source.packages, "packages are for a URDF file")
    text = read_text(main)
    if tag == "robot" and has_macros(main, text):
        text = expand(main, text, source.xacro_args, source.packages)
    else:
        require(not source.xacro_args, f"xacro_args are for a URDF file with xacro macros, and {path} is none")
    try:
        return read_urdf(main, text, source.packages) if tag == "robot" else read_mjcf(main)
    except ConfigError:
        raise
    except ValueError as error:
        raise ConfigError(f"cannot read {path}: {str(error).strip()}") from error


def _root_tag(path: Path) -> str | None:
    found = re.search(r"<(\w+)", re.sub(r"(?s)<!--.*?-->", "", read_text(path)))
    return found[1] if found else None


def _unzip(path: Path) -> Path:
    """The archive's model: its topmost `scene.xml`, or else its one topmost model that no other names."""
    folder = scratch_folder(path.read_bytes())
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            require(size <= MAX_UNZIPPED, f"{path} unpacks to {size / 2**30:.0f} GiB, beyond {MAX_UNZIPPED >> 30} GiB")
            archive.extractall(folder)
    except (zipfile.BadZipFile, RuntimeError, OSError) as error:
        raise ConfigError(f"cannot unpack {path}: {error}") from error
    files = [file for file in sorted(folder.rglob("[!.]*")) if file.suffix.lower() in (".xml", ".mjcf", ".urdf")]
    texts = {file: read_text(file) for file in files if _root_tag(file) in ("mujoco", "robot")}
    named = {Path(name).name for text in texts.values() for name in re.findall(r"""file\s*=\s*["'](.*?)["']""", text)}
    models = [file for file in texts if file.name not in named]
    require(models, f"{path} holds no MJCF or URDF model")
    models = [file for file in models if len(file.parts) == min(len(other.parts) for other in models)]
    models = [file for file in models if file.name == "scene.xml"] or models
    names = ", ".join(str(file.relative_to(folder)) for file in models)
    require(len(models) == 1, f"{path} holds several models: {names}. Unpack it, and name one.")
    return models[0]


def _menagerie_file(name: str) -> Path:
    """`ROBOT` is its model without a floor, and `ROBOT/ENTRY` another of its files."""
    import mujoco_menagerie as menagerie

    robot_name, _, entry = name.removesuffix(".xml").partition("/")
    if robot_name not in menagerie.names():
        raise unknown("Menagerie model", robot_name, menagerie.names())
    robot = menagerie.get(robot_name)
    if entry and entry not in robot.entry_names:
        raise unknown(f"file of {robot_name}", entry, robot.entry_names)
    try:
        file = robot.xml(entry or robot.default_model)
    except (menagerie.MenagerieError, OSError) as error:
        raise ConfigError(
            f"cannot get {robot_name} from MuJoCo Menagerie: {error}\nTo use a local copy, set MENAGERIE_ROOT to "
            f"the folder that holds {robot_name}/, or give the model as `file`."
        ) from error
    if not file.exists() and len(others := list(file.parent.glob("*.xml"))) == 1:  # a local copy may rename its model
        log.warning("%s has no %s, so its only model is used: %s.", file.parent, file.name, others[0].name)
        return others[0]
    return file

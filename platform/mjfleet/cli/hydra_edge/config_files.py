"""Where Hydra finds a user's configs, and how it reads them."""

import re
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata, util
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from mjfleet.errors import ConfigError, require
from mjfleet.text import read_text

_PACKAGE = Path(__file__).parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_SCALARS = {  # YAML 1.2, with underscores. PyYAML's 1.1 reads 010 as 8, 1:30 as 90, and 1e-3 as text.
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "int": rf"[-+]?(?:{_DIGITS}|0x[0-9a-fA-F]+)",
    "float": rf"[-+]?(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?|[-+]?\.(?i:inf)|\.(?i:nan)",
    "merge": "<<",
}

Edit = Callable[[str, dict[str, Any]], None]
"""Changes the content of a config file, given its path among the configs."""


def is_yaml(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def config_folders(own: Sequence[str | Path]) -> list[Path]:
    """A user's folders, then the `conf` folder of each installed task package. An earlier one wins."""
    for folder in own:
        require(Path(folder).expanduser().is_dir(), f"--config-dir: there is no folder at {folder}")
    folders = [Path(folder).expanduser().absolute() for folder in own]
    for point in metadata.entry_points(group="mjfleet.tasks"):
        found = util.find_spec(point.module)
        roots = (found.submodule_search_locations or [str(Path(str(found.origin)).parent)]) if found else ()
        folders += [Path(root, "conf") for root in roots if Path(root, "conf").is_dir()]
    return folders


def add_import_paths(folders: Sequence[Path]) -> None:
    """So that a user's modules can sit beside their configs. They come last, and so shadow nothing."""
    sys.path += [path for path in dict.fromkeys(map(str, (Path.cwd(), *folders))) if path not in sys.path]


def chosen_files(folders: Sequence[Path], choices: Mapping[str, Any]) -> list[tuple[Path, Path]]:
    """The user's files among Hydra's choice for each group, each after the folder that it is in. The task is first."""
    chosen = []
    for key in sorted(choices, key=lambda key: key != "task"):
        group = key.partition("@")[0]
        found = [(folder, file) for folder in folders if (file := _config_file(folder / group / str(choices[key])))]
        chosen += found[:1]
    return chosen


@contextmanager
def searching(folders: Sequence[Path], edit: Edit | None = None) -> Iterator[None]:
    """Have Hydra look in these before the shipped configs. Its own --config-dir would come after them."""
    Plugins.instance().register(_Source)
    Plugins.instance().register(_SearchPath)
    before = _SearchPath.folders, _Source.edits
    _SearchPath.folders, _Source.edits = folders, [edit] if edit else []
    try:
        yield
    finally:
        _SearchPath.folders, _Source.edits = before


class _SearchPath(SearchPathPlugin):
    folders: ClassVar[Sequence[Path]] = ()

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.prepend("user", f"{_Source.scheme()}://{folder}", SearchPathQuery(provider="main"))


class _Source(ConfigSource):
    """Hydra's own knows plain UTF-8 only, and misses a package header that follows anything else."""

    edits: ClassVar[list[Edit]] = []

    @staticmethod
    def scheme() -> str:
        return "mjfleet"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        entries = list(Path(self.path, config_path).glob("[!._]*"))
        groups = [entry.name for entry in entries if entry.is_dir() and results_filter != ObjectType.CONFIG]
        configs = [entry.stem for entry in entries if is_yaml(entry) and results_filter != ObjectType.GROUP]
        return sorted({*groups, *configs})

    def load_config(self, config_path: str) -> ConfigResult:
        if (file := self._file(config_path)) is None:
            raise ConfigLoadError(f"Config not found: {config_path}")
        text = read_text(file)
        content = _parse(text, file)
        require(
            "mode" not in (content.get("hydra") or {}) and "hydra/launcher" not in str(content.get("defaults")),
            f"{file}: give -m and hydra/launcher on the command line, so that the sweep's folders and Ray are set up",
        )
        for edit in self.edits:
            edit(config_path, content)
        stated = re.search(r"(?m)^\s*#\s*@package\s+(\S+)", text)
        whole = config_path.startswith(("task/", "experiment/")) and {"task", "scene"} & content.keys()
        header = {"package": stated[1] if stated else "_global_" if whole else None}
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(content), header)

    def _file(self, config_path: str) -> Path | None:
        return _config_file(Path(self.path, config_path))


def _config_file(wanted: Path) -> Path | None:
    names = {wanted.name, unicodedata.normalize("NFD", wanted.name)}  # macOS has the second in file names
    files = [file for file in wanted.parent.glob("*") if is_yaml(file) and names & {file.name, file.stem}]
    require(len(files) < 2, f"{' and '.join(map(str, files))} have the same name; remove one")
    return files[0] if files else None


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and not key.tag.endswith("merge"):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key {key.value!r} is given twice", key.start_mark)
                seen.add(key.value)
                key.tag = self.DEFAULT_SCALAR_TAG  # a key is a name, even `on` or `1`
        return super().construct_mapping(node, deep)


for _kind, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value, 16 if "x" in node.value else 10))


def _parse(text: str, file: Path) -> dict[str, Any]:
    try:
        # Text that was copied from a page has no-break spaces, which YAML would take for part of a name.
        content = yaml.load(re.sub(r"(?m)[ \t]+$", "", text.replace("\xa0", " ")), _Loader)
    except yaml.YAMLError as error:
        raise ConfigError(f"cannot read {file}: " + str(error).replace('"<unicode string>", ', "")) from error
    require(isinstance(content, dict), f"{file} must hold keys with values")
    return content

"""Expands xacro macros without ROS."""

import re
from collections.abc import Mapping
from pathlib import Path
from unittest import mock

from mjfleet.errors import ConfigError, unknown
from mjfleet.scene.formats.packages import package_folder


class _Arguments(dict[str, str]):
    """Notes the names that xacro asks for, since it passes over a misspelled one."""

    def __init__(self, values: Mapping[str, object]) -> None:
        super().__init__({name: _spelled(value) for name, value in values.items()})
        self.asked: set[str] = set()

    def __contains__(self, name: object) -> bool:
        self.asked.add(str(name))
        return super().__contains__(name)

    def __getitem__(self, name: str) -> str:
        self.asked.add(name)
        return super().__getitem__(name)


def has_macros(path: Path, text: str) -> bool:
    """An expanded file often still declares the namespace, so that alone does not tell."""
    return path.suffix.lower() == ".xacro" or "<xacro:" in re.sub(r"(?s)<!--.*?-->", "", text)


def expand(path: Path, text: str, arguments: Mapping[str, object], packages: Mapping[str, Path]) -> str:
    """The plain text of the xacro file at `path`. `$(find NAME)` looks where `package://NAME` does."""
    try:
        import xacro
        import xacrodoc
    except ImportError as error:
        raise ConfigError(f"{path} has xacro macros, which need an extra: pip install 'mjfleet[xacro]'") from error

    found: dict[str, str] = {}

    def find(package: str) -> str:
        return found.setdefault(package, package_folder(package, path.absolute(), packages).as_posix())

    values = _Arguments(arguments)
    xacro.init_stacks(str(path.absolute()))  # includes are relative to the file
    try:
        with mock.patch.object(xacrodoc.packages, "get_path", find):  # its own search needs a package.xml
            document = xacrodoc.XacroDoc.from_string(text.strip(), subargs=values, resolve_packages=False)
    except Exception as error:  # a macro's expressions are Python, and may raise anything
        hint = "Arguments go in xacro_args: {NAME: VALUE}."
        if found:
            hint += f" Packages were taken to be at {found}; to correct that, set packages: {{NAME: FOLDER}}."
        raise ConfigError(f"cannot expand {path}: {error}\n{hint}") from error
    for name in arguments:
        if name not in values.asked:
            raise unknown(f"xacro argument of {path.name}", name, sorted(values.asked))
    return str(document.dom.toxml())


def _spelled(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)

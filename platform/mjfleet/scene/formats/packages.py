"""Finds ROS packages without ROS."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree


def package_folders(package: str, path: Path, stated: Mapping[str, Path]) -> list[Path]:
    """Where a package that the file at `path` names may be, the likeliest first."""
    if package in stated:
        return [stated[package].absolute()]
    roots = [folder for folder in path.parents if package in (folder.name, _package_name(folder))]
    around = [*path.parents[:4], *(Path(item) for item in _path_list("ROS_PACKAGE_PATH"))]
    around += [Path(item, "share") for item in _path_list("AMENT_PREFIX_PATH")]
    # Last, a package that was copied under another name: the file is in it, or in its `urdf` folder.
    return [*roots, *(folder / package for folder in around), *path.parents[:2]]


def package_folder(package: str, path: Path, stated: Mapping[str, Path]) -> Path:
    """The likeliest folder, where no file inside it is known that would tell."""
    if package in stated:
        return stated[package].absolute()
    for folder in package_folders(package, path, stated):
        if folder.is_dir() and package in (folder.name, _package_name(folder)):
            return folder
    return path.parent.parent if path.parent.name in ("urdf", "xacro", "robots") else path.parent


def _package_name(folder: Path) -> str | None:
    with suppress(OSError, ElementTree.ParseError):
        return ElementTree.parse(folder / "package.xml").findtext("name")
    return None


def _path_list(variable: str) -> list[str]:
    return [item for item in os.environ.get(variable, "").split(os.pathsep) if item]

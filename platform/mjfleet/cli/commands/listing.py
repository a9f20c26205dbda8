"""`mjfleet list`. It imports neither torch nor MuJoCo, so that it is quick."""

import re
from collections.abc import Sequence
from pathlib import Path

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.config_files import CONF, config_folders, is_yaml
from mjfleet.errors import ConfigError, require, unknown
from mjfleet.text import read_text


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    require(not parsed.overrides, "list takes the names of groups, such as `mjfleet list task`")
    groups: dict[str, dict[str, Path]] = {"task": {}}
    for folder in [*config_folders(parsed.config_dirs), CONF]:
        for file in sorted(folder.glob("*/[!.]*")):
            if is_yaml(file) and (CONF / file.parent.name).is_dir():
                groups.setdefault(file.parent.name, {}).setdefault(file.stem, file)
    for group in set(parsed.flags) - groups.keys():
        raise unknown("group", group, groups)
    width = max(len(f"{group}={name}") for group, files in groups.items() for name in files)
    for group in parsed.flags or groups:
        for name, file in groups[group].items():
            print(f"{f'{group}={name}':{width}}  {_summary(file)}".rstrip())
        print()


def _summary(file: Path) -> str:
    """The first sentence of the comment that a file starts with."""
    try:
        comment = re.match(r"(?:#.*\n)*", read_text(file))
    except ConfigError as error:
        return str(error)
    lines = [line.lstrip("# ") for line in (comment[0] if comment else "").splitlines() if "@package" not in line]
    return re.split(r"(?<=\.) ", " ".join(lines))[0]

"""Finds the files that a config's scene and motion name, and notes where they are, for later commands."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from mjfleet.cli.hydra_edge.config_files import chosen_files
from mjfleet.text import read_text


def locate_files(
    config: dict[str, Any], folders: Sequence[Path], choices: Mapping[str, Any], overrides: Sequence[str]
) -> None:
    """A path in a config file is first looked for beside it. One on the command line is the shell's."""
    typed = set(typed_keys(overrides))
    configs = chosen_files(folders, choices)
    for key, node, name in [item for part in ("scene", "motion") for item in _file_entries(config.get(part), part)]:
        value = node[name]
        stating_first = sorted(configs, key=lambda item: value not in read_text(item[1]))
        beside = [place for folder, file in stating_first for place in (folder, file.parent)]
        places = [Path.cwd(), *beside, *folders] if key in typed else [*beside, Path.cwd(), *folders]
        found = next((path for place in places if (path := place / value).exists()), None)
        if found and not Path(value).is_absolute():  # a job's directory is another one each time
            node[name] = os.path.relpath(found) if "working_dir_files" in found.parts else str(found)


def _file_entries(node: Any, path: str) -> Iterator[tuple[str, dict[str, Any], str]]:
    """For each value that may name a file: its dotted key, the mapping that holds it, and its name in there."""
    holds_files = path.rpartition(".")[2] in ("variants", "folder", "packages")
    for name, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, str) and (name == "file" or holds_files):
            yield f"{path}.{name}", node, name
        elif name not in ("params", "xacro_args"):
            yield from _file_entries(value, f"{path}.{name}")


def typed_keys(overrides: Sequence[str]) -> Iterator[str]:
    def leaves(key: str, value: Any) -> Iterator[str]:
        yield key
        for name, child in value.items() if isinstance(value, dict) else ():
            yield from leaves(f"{key}.{name}", child)

    for override in OverridesParser.create().parse_overrides(list(overrides)):
        yield from leaves(override.key_or_group, override.value())

"""Command lines that mjfleet prints for people to paste."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from mjfleet.config import noting_imports, own_modules

_config_dirs: ContextVar[Sequence[str]] = ContextVar("config_dirs", default=())


@contextmanager
def printing_for(config_dirs: Sequence[str]) -> Iterator[None]:
    """In this block, commands get the user's folders, and trust the modules that the config has imported."""
    token = _config_dirs.set(config_dirs)
    try:
        with noting_imports():
            yield
    finally:
        _config_dirs.reset(token)


def program() -> list[str]:
    """The words by which this user starts mjfleet."""
    if wrapper := os.environ.get("MJFLEET_PROGRAM"):  # scripts/run
        return [wrapper]
    script, on_path = Path(sys.executable).with_name("mjfleet"), shutil.which("mjfleet")
    if not script.exists():
        return [sys.executable, "-m", "mjfleet"]
    return ["mjfleet"] if on_path and script.samefile(on_path) else [str(script)]


def command_line(command: str, *flags: str, **settings: object) -> str:
    """Keys are written with `__` for a dot. Values stay text for both the shell and Hydra."""
    overrides = []
    for key, value in settings.items():
        text = str(value)
        if "${" in text or text.startswith(("[", '"', "'")):  # the command quotes any other path itself
            text = quoted(text)
        overrides.append(f"{key.replace('__', '.')}={text}")
    restores = bool({"checkpoint", "evaluation"} & settings.keys())
    if restores or command == "train":
        folders = [folder for folder in _config_dirs.get() if folder not in flags]
        flags += tuple(word for folder in folders for word in ("--config-dir", folder))
    if restores and (modules := own_modules()):
        overrides.append(f"trust=[{','.join(modules)}]")
    return shlex.join([*program(), command, *flags, *overrides])


def quoted(text: str) -> str:
    """A value for an override that Hydra takes literally."""
    return '"' + text.replace("${", "\\${").replace('"', '\\"') + '"'

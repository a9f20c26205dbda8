"""Command lines that mjfleet prints for people to paste."""

import shlex


def command_line(command: str, *flags: str, **settings: object) -> str:
    """Keys are written with `__` for a dot. Values stay text for both the shell and Hydra."""
    overrides = []
    for key, value in settings.items():
        text = str(value)
        if "${" in text or text.startswith(("[", '"', "'")):  # the command quotes any other path itself
            text = quoted(text)
        overrides.append(f"{key.replace('__', '.')}={text}")
    return shlex.join(["mjfleet", command, *flags, *overrides])


def quoted(text: str) -> str:
    """A value for an override that Hydra takes literally."""
    return '"' + text.replace("${", "\\${").replace('"', '\\"') + '"'

"""The file that a command's `out` names."""

from pathlib import Path

from mjfleet.errors import ConfigError, require


def output_file(name: str, *suffixes: str) -> Path:
    """Checked, with its folder made."""
    path = Path(name).expanduser()
    kinds = " or ".join(suffixes)
    require(path.suffix.lower() in suffixes and not path.is_dir(), f"out must name a {kinds} file, not {name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"out: cannot make the folder {path.parent}: {error.strerror}") from error
    return path

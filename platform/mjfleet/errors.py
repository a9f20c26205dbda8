"""The errors that users are meant to read."""

import math
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches


class ConfigError(ValueError):
    """Bad input. The message names the key or file, and the fix."""


class RunError(RuntimeError):
    """A well-configured run that cannot go on."""


def unknown(what: str, name: object, choices: Iterable[str]) -> ConfigError:
    """The error for a name that is not among `choices`, with the nearest matches."""
    known = list(choices)
    folded = {fold(choice): choice for choice in known}
    if near := [folded[match] for match in get_close_matches(fold(str(name)), folded, n=3)]:
        hint = f"Did you mean {' or '.join(map(repr, near))}?"
    elif known:
        hint = f"Choose from: {', '.join(known[:24])}{', ...' if len(known) > 24 else ''}."
    else:
        hint = "There is none to choose from."
    return ConfigError(f"unknown {what} {name!r}. {hint}")


def fold(name: str) -> str:
    """Without case, and with accents as letters of their own."""
    return unicodedata.normalize("NFD", name).casefold()


def require(condition: object, message: str) -> None:
    """Refuse a config unless `condition` holds."""
    if not condition:
        raise ConfigError(message)


def require_positive(cfg: object, *names: str) -> None:
    """Refuse a config unless each of these fields is None, or finite and above zero."""
    for name in names:
        value = getattr(cfg, name)
        require(value is None or 0 < value < math.inf, f"{name} must be positive")


class within:
    """Prefixes the config errors raised in a `with` block with the key that they belong to."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, ConfigError) and self.key:
            error.args = (f"{self.key}: {error}",)

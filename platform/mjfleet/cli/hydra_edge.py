"""Runs Hydra, and hands on plain data. Nothing else in mjfleet needs Hydra."""

import dataclasses
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from mjfleet.config import plain
from mjfleet.errors import ConfigError, unknown

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"

# A run has its own folder and logging, so Hydra's are switched off.
_QUIET = ("hydra.run.dir=.", "hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none")


def launch(schema: type, config_name: str, arguments: Sequence[str], job: Callable[[dict[str, Any]], Any]) -> None:
    """Run `job` on the config that the command line composes, or on each one of a sweep."""
    _register(schema)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra would otherwise swallow the error and exit with 1

    def run(config: DictConfig) -> Any:
        return job(_resolve(config))

    flags, overrides = _split(arguments)
    argv, sys.argv = sys.argv, ["mjfleet", *flags, *_QUIET, *overrides]
    try:
        with _hydra_errors(schema, config_name, overrides):
            hydra.main(str(CONF), config_name, version_base="1.3")(run)()
    finally:
        sys.argv = argv


def compose(schema: type, config_name: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The config for some overrides, for use from Python."""
    _register(schema)
    with (
        _hydra_errors(schema, config_name, overrides),
        hydra.initialize_config_dir(str(CONF), version_base="1.3"),
    ):
        return _resolve(hydra.compose(config_name, list(overrides)))


def _register(schema: type) -> None:
    """The dataclass gives Hydra the keys and defaults. Values are checked when `config.build` makes it."""
    ConfigStore.instance().store(name="schema", node=plain(schema()))


def _resolve(config: DictConfig) -> dict[str, Any]:
    resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return resolved


def _split(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's parser takes overrides only in one run, with no flag among them."""
    overrides = [item for item in arguments if not item.startswith("-") and re.match(r"~|[^=\s]+=", item)]
    return [item for item in arguments if item not in overrides], overrides


@contextmanager
def _hydra_errors(schema: type, config_name: str, overrides: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        raise unknown(group or "config", name, error.options or ()) from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        if found := re.match(r"Could not override '([\w.]+)'", str(error)):
            raise _unknown_key(found[1], schema, config_name, overrides) from error
        cause = f"\n{error.__cause__}" if error.__cause__ else ""
        raise ConfigError(f"{str(error).strip()}{cause}") from error


def _unknown_key(key: str, schema: type, config_name: str, overrides: Sequence[str]) -> ConfigError:
    groups = [folder.name for folder in CONF.iterdir() if folder.is_dir()]
    choices = [item for item in overrides if item.partition("=")[0] in groups and "," not in item]
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            known = OmegaConf.to_container(hydra.compose(config_name, choices))
    except (HydraException, ValueError):  # the choices may be in a folder of the user's
        known = dataclasses.asdict(schema())
    return ConfigError(f"{unknown('key', key, [*groups, *_keys(known)])} To add a new key, write +{key}=VALUE.")


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for name, child in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{name}"
        yield from _keys(child, f"{prefix}{name}.")

"""Runs Hydra, and hands on plain data."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from mjfleet.cli.hydra_edge.algorithms import DefaultAlgorithmSettings, is_another_algorithm, open_algorithm_keys
from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.config_files import CONF, add_import_paths, config_folders, searching
from mjfleet.cli.hydra_edge.scene_files import locate_files
from mjfleet.commands import printing_for
from mjfleet.config import has_key
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.randomization.cfg import RangesCfg
from mjfleet.errors import ConfigError, RunError, require, unknown
from mjfleet.scene.cfg import SceneCfg

# A run has its own folder and logging, so Hydra's are switched off.
_QUIET = ("hydra.run.dir=.", "hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none")
_SECRETS = ("WANDB_API_KEY", "RAY_AUTH_TOKEN")


def launch(base: Mapping[str, Any], name: str, arguments: Arguments, job: Callable[[dict[str, Any]], Any]) -> None:
    """Run `job` on the config that the command line composes over `base`, or on each one of a sweep."""
    _register(base)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra would otherwise swallow the error and exit with 1
    folders, in_sweep, held = config_folders(arguments.config_dirs), arguments.sweeps, list[Exception]()

    def run(config: DictConfig) -> Any:
        try:
            with printing_for(arguments.config_dirs):
                return job(_resolve(base, config, folders, HydraConfig.get()))
        except (ConfigError, RunError) as error:
            if in_sweep:  # its other jobs go on, and Hydra names the one that failed
                raise
            held.append(error)  # Hydra would print a line of its own before ours
            return None

    argv, overrides = sys.argv, open_algorithm_keys(base, arguments.overrides)
    try:
        with ExitStack() as scope:
            scope.enter_context(searching(folders))
            scope.enter_context(_hydra_errors(lambda: _known_keys(base, name, arguments.overrides)))
            printing = {"--cfg", "-c"} & set(arguments.flags) and not in_sweep
            if printing and is_another_algorithm(base, _compose(name, overrides)[0]):
                overrides = scope.enter_context(_without_default_algorithm(base, folders, overrides))
            sys.argv = ["mjfleet", *arguments.flags, *_QUIET, *overrides]
            hydra.main(str(CONF), name, version_base="1.3")(run)()
    finally:
        sys.argv = argv
    if held:
        raise held[0]


def compose(base: Mapping[str, Any], name: str, arguments: Arguments) -> dict[str, Any]:
    """The config for some overrides, for use from Python."""
    _register(base)
    folders = config_folders(arguments.config_dirs)
    with searching(folders), _hydra_errors(lambda: _known_keys(base, name, arguments.overrides)):
        config, about = _compose(name, open_algorithm_keys(base, arguments.overrides))
        return _resolve(base, config, folders, about)


def sweeper_settings(base: Mapping[str, Any], name: str, arguments: Arguments) -> dict[str, Any]:
    """`hydra.sweeper`, as the command line and the files that all jobs share set it."""
    _register(base)
    folders, swept = config_folders(arguments.config_dirs), arguments.swept
    groups = {group.name for folder in (*folders, CONF) for group in folder.iterdir() if group.is_dir()}
    starts = ("hydra.", "hydra/", *(f"{group}=" for group in groups))
    shared = [item for item in arguments.overrides if item.lstrip("+").startswith(starts) and item not in swept]
    with searching(folders), _hydra_errors(lambda: _known_keys(base, name, shared)):
        settings: Any = OmegaConf.to_container(_compose(name, open_algorithm_keys(base, shared))[1].sweeper)
    return dict(settings)


def _compose(name: str, overrides: Sequence[str]) -> tuple[DictConfig, DictConfig]:
    """The config, and Hydra's own. Also works inside a program that uses Hydra itself."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            config = hydra.compose(name, list(overrides), return_hydra_config=True)
        with open_dict(config):
            return config, config.pop("hydra")
    finally:
        GlobalHydra.instance().hydra = outer


def _register(base: Mapping[str, Any]) -> None:
    """`base` gives Hydra the keys and defaults. Values are checked when `config.build` makes dataclasses of them."""

    def literal(node: Any) -> Any:
        """It may come from a checkpoint, whose text must not be taken for an interpolation."""
        if isinstance(node, Mapping):
            return {key: literal(value) for key, value in node.items()}
        if isinstance(node, list):
            return [literal(value) for value in node]
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node

    ConfigStore.instance().store(name="schema", node=literal(base))


@contextmanager
def _without_default_algorithm(
    base: Mapping[str, Any], folders: Sequence[Path], overrides: Sequence[str]
) -> Iterator[list[str]]:
    """In this block, configs compose without PPO's keys and settings. It gives the overrides to use there."""
    bare, settings = {**base, "algo": {}}, DefaultAlgorithmSettings(base)
    _register(bare)
    try:
        with searching([*folders, CONF], settings.drop):
            yield open_algorithm_keys(bare, overrides)
    finally:
        _register(base)
    settings.report()


def _resolve(base: Mapping[str, Any], config: DictConfig, folders: Sequence[Path], about: Any) -> dict[str, Any]:
    """`about` is Hydra's own config, which tells how this one was composed."""
    if is_another_algorithm(base, config):
        with _without_default_algorithm(base, folders, about.overrides.task) as overrides:
            config.algo = _compose(about.job.config_name, overrides)[0].algo
    add_import_paths(folders)
    resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for name in _SECRETS:
        secret = os.environ.get(name, "")
        require(
            len(secret) < 8 or secret not in repr(resolved), f"the config holds the value of {name}, and would be saved"
        )
    locate_files(resolved, folders, about.runtime.choices, about.overrides.task)
    return resolved


@contextmanager
def _hydra_errors(known_keys: Callable[[], list[str]] = list) -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        raise unknown(group or "config", name, error.options or ()) from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        if found := re.match(r"Could not override '([\w.]+)'", str(error)):
            raise ConfigError(f"{unknown('key', found[1], known_keys())} {_how_to_add(found[1])}".strip()) from error
        cause = f"\n{error.__cause__}" if error.__cause__ else ""
        raise ConfigError(f"{str(error).strip()}{cause}") from error


def _how_to_add(key: str) -> str:
    if key == "checkpoint":
        return "To go on from a run, give train.init_from=RUN, or run.dir=RUN run.resume=true."
    section, *path = key.split(".")
    kind = {"task": EnvCfg, "scene": SceneCfg, "randomization": RangesCfg}.get(section)
    return f"To add a new key, write +{key}=VALUE." if kind and has_key(kind, path) else ""


def _known_keys(base: Mapping[str, Any], name: str, overrides: Sequence[str]) -> list[str]:
    def keys(node: Any, prefix: str) -> Iterator[str]:
        for key, child in node.items() if isinstance(node, Mapping) else ():
            yield f"{prefix}{key}"
            yield from keys(child, f"{prefix}{key}.")

    groups = [folder.name for folder in CONF.iterdir() if folder.is_dir()]
    choices = [item for item in overrides if item.partition("=")[0] in groups and "," not in item]
    try:
        return [*groups, *keys(OmegaConf.to_container(_compose(name, choices)[0]), "")]
    except HydraException:
        return [*groups, *keys(base, "")]

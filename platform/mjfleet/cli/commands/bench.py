"""`mjfleet bench`."""

import json
import platform
import re
import textwrap
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import torch
import yaml

from mjfleet.bench.layers import layers
from mjfleet.bench.primitives import primitives
from mjfleet.bench.scale import drivers_to_compare, scale
from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.schema import COMPOSING_KEYS, TrainCommand, build_task
from mjfleet.cli.outputs import output_file
from mjfleet.cli.tables import print_table
from mjfleet.config import build, plain
from mjfleet.errors import require
from mjfleet.fleet.planning.machine import usable_cores
from mjfleet.storage.files import write_atomically
from mjfleet.training.driver import Driver
from mjfleet.training.run import package_versions

_KEYS = (*COMPOSING_KEYS, "backend", "fleet", "algo", "preset", "seed")
_COLUMNS = ("figure", "median", "quartiles", "unit")


@dataclass(frozen=True)
class BenchCommand(TrainCommand):
    suites: tuple[Literal["layers", "primitives", "scale"], ...] = ("layers",)
    turns: int = 20
    warm_up: int = 50
    """Iterations of training before `layers`, so that worlds behave as they do for most of a run."""
    out: str | None = None
    """A JSON or Markdown file for the figures. With a GPU, it is by default a new `bench-TIME.md`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.suites and min(self.turns, self.warm_up) >= 1, "give at least one suite, turn and warm_up")
        require(not self.fleet.balance_every, "fleet.balance_every would move worlds between the timings")


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    parsed.only("bench", (*_KEYS, "suites", "turns", "warm_up", "out"))
    require(not parsed.sweeps, "-m is for training; time one config at a time")
    launch(plain(BenchCommand()), "train", parsed, _job)


def _job(config: dict[str, Any]) -> None:
    cfg = build(BenchCommand, config)
    out, task = output_file(cfg.out, ".json", ".md") if cfg.out else None, build_task(cfg)
    driver, pair = Driver(task, cfg), drivers_to_compare(task, cfg) if "scale" in cfg.suites else None
    actors, hardware, figures = driver.fleet.actors, _hardware(), []
    if out is None and any(actor.backend.device == "cuda" for actor in actors):
        out = Path(time.strftime("bench-%Y%m%d-%H%M%S.md"))
    backends = " and ".join(dict.fromkeys(f"{actor.backend.name} on {actor.backend.device}" for actor in actors))
    setting = f"{task.name}: {cfg.fleet.num_envs} worlds in {len(actors)} shards, {backends}"
    print(f"{setting}. Driver: {hardware}. Leave the machine idle.", flush=True)
    if "layers" in cfg.suites:
        with driver.fleet:
            for _ in range(cfg.warm_up):
                driver.iterate()
            figures += layers(driver, cfg.turns)
    if "primitives" in cfg.suites:
        figures += primitives(driver.task, actors[0].backend, cfg.turns)
    if pair:
        figures += scale(pair[0], pair[1], cfg.turns)
    rows = [(f.name, _number(f.median), f"{_number(f.low)} to {_number(f.high)}", f.unit) for f in figures]
    print_table(_COLUMNS, rows)
    if out:
        about = {"setting": setting, "hardware": hardware, "versions": package_versions(), "turns": cfg.turns}
        as_json = json.dumps(about | {"figures": list(map(asdict, figures)), "config": config}, indent=2)
        write_atomically(
            out,
            (_markdown(about | {"algo": config["algo"]}, rows) if out.suffix.lower() == ".md" else as_json).encode(),
        )
        print(f"Wrote {out}")


def _markdown(about: dict[str, Any], rows: Sequence[Sequence[str]]) -> str:
    """The settings go in an indented block, where a task's name stays text."""
    settings = textwrap.indent(
        yaml.safe_dump(about, sort_keys=False, allow_unicode=True, default_flow_style=None), "    "
    )
    table = [f"| {' | '.join(row)} |\n" for row in [_COLUMNS, ["---"] * len(_COLUMNS), *rows]]
    return "".join([*table, "\n", settings])


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2f}"


def _hardware() -> str:
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        cpu = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return ", ".join(
        [f"{usable_cores()} cores of {cpu}", *map(torch.cuda.get_device_name, range(torch.cuda.device_count()))]
    )

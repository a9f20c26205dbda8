"""Tells the person at the terminal how a run is going."""

import time
from collections.abc import Mapping
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mjfleet.commands import command_line
from mjfleet.reporting.page import FILE_NAME
from mjfleet.storage.folder import is_url
from mjfleet.training.run import Observer, Training

_SECONDS_BETWEEN_LINES = 5.0
_SHOWN = ("metrics/", "terrain/level")


class Progress(Observer):
    """A live panel on a terminal, and plain lines elsewhere."""

    reads_checkpoints = False

    def __init__(self) -> None:
        self._console = Console(markup=False, highlight=False)
        self._live = Live(console=self._console, auto_refresh=False) if self._console.is_terminal else None
        self._last_line = -_SECONDS_BETWEEN_LINES

    def started(self, run: Training) -> None:
        driver, actors = run.driver, run.driver.fleet.actors
        backends = " and ".join(dict.fromkeys(actor.backend.name for actor in actors))
        hosts = (
            f"{len(actors)} {backends} {'inline shard' if run.cfg.fleet.inline else 'actor'}{'s' * (len(actors) > 1)}"
        )
        resumed = f", from iteration {driver.iteration}" if driver.iteration else ""
        print(f"Training {driver.task.cfg.name}: {driver.task.num_envs} worlds on {hosts}{resumed}", flush=True)
        if self._live:
            self._live.start()

    def iterated(self, run: Training, metrics: Mapping[str, float]) -> None:
        done, total = int(metrics["iteration"]), run.driver.last_iteration
        left = (total - done) * metrics["time/elapsed"] / done
        head = f"iteration {done}/{total}  {metrics['env_steps']:,} steps  {metrics['fleet/steps_per_s']:,.0f}/s"
        head += f"  {left // 60:.0f}:{int(left % 60):02d} left"
        shown = {key: f"{metrics[key]:.4g}" for key in ("episode/return", "episode/length")}
        shown |= {key: f"{value:.3f}" for key, value in metrics.items() if key.startswith(_SHOWN)}
        if metrics["fleet/diverged"]:
            shown["fleet/diverged"] = str(metrics["fleet/diverged"])
        if self._live:
            table = Table.grid(padding=(0, 2))
            for key, value in shown.items():
                table.add_row(Text(key, style="dim"), Text(value))
            self._live.update(Group(ProgressBar(total, done, width=60), Text(), Text(head), table), refresh=True)
        elif done == total or time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            print(
                head,
                *(f"{key.split('/', 1)[1]} {value}" for key, value in shown.items()),
                sep="  ",
                flush=True,
            )

    def ended(self, run: Training, summary: Mapping[str, Any]) -> None:
        if self._live:
            self._live.stop()
        location, done = run.folder.location, summary["iterations"]
        print(f"Run {summary['status']} at iteration {done}. It is in {location}")
        if (run.folder.path / FILE_NAME).is_file():
            print(f"Its curves are in {location}/{FILE_NAME}")
        if summary["status"] == "finished":
            print(
                "Next:", *(command_line(name, checkpoint=location) for name in ("play", "eval", "export")), sep="\n  "
            )
        elif is_url(location):
            print("To continue, run the same command with run.resume=true.")
        elif done:
            flags = ("--config-dir", location, "--config-name", "config")
            print(f"Continue with:\n  {command_line('train', *flags, run__resume='true')}")

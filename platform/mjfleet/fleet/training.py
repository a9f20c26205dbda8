"""A training run from start to end: its folder, its checkpoints, and how it stops."""

import logging
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import Any

from mjfleet.config import plain
from mjfleet.env.cfg import EnvCfg
from mjfleet.fleet.cfg import TrainingCfg
from mjfleet.fleet.driver import Driver
from mjfleet.fleet.run_folder import RunFolder
from mjfleet.learn.checkpoint import Checkpoint
from mjfleet.learn.networks import host_weights, weights_sha256

log = logging.getLogger(__name__)

_PACKAGES = ("mjfleet", "mujoco", "mujoco-uni-runtime", "mujoco-warp", "warp-lang", "ray", "torch", "numpy")


class Observer:
    """Follows a run. Override what you need."""

    def started(self, run: "Training") -> None:
        """The config is accepted and the folder exists. No actor runs yet."""

    def iterated(self, run: "Training", metrics: Mapping[str, float]) -> None:
        pass

    def ended(self, run: "Training", summary: Mapping[str, Any]) -> None:
        """Called however the run ends."""


class Training:
    """`config` is the plain data that `task` and `cfg` were built from, if any, for the record."""

    def __init__(self, task: EnvCfg, cfg: TrainingCfg, config: dict[str, Any] | None = None) -> None:
        self.cfg, self.config = cfg, config
        self.folder = RunFolder(cfg.run, task.name)
        self.driver = Driver(task, cfg)
        self.metrics: Mapping[str, float] = {}
        if cfg.run.resume and (saved := self.folder.checkpoints()):
            self.driver.resume(Checkpoint.load(saved[-1]))
        self._saved = self.driver.iteration

    def run(self, observers: Sequence[Observer] = ()) -> dict[str, Any]:
        """Train, and return the summary. Ctrl-C and SIGTERM end the run after the round, with a checkpoint."""
        driver, status = self.driver, "failed"
        self.folder.open(self.config or plain(self.cfg), driver.iteration)
        try:
            for observer in observers:
                observer.started(self)
            with driver.fleet, _stop_requests() as stop:
                driver.start()
                self.folder.write_json("fleet.json", driver.fleet.describe())
                while driver.iteration < self.cfg.train.iterations and not stop.is_set():
                    self.metrics = driver.iterate()
                    self.folder.log(self.metrics)
                    if driver.iteration % self.cfg.train.checkpoint_every == 0:
                        self._save()
                    for observer in observers:
                        observer.iterated(self, self.metrics)
                self._save()
            status = "finished" if driver.iteration >= self.cfg.train.iterations else "interrupted"
        except KeyboardInterrupt:
            status = "interrupted"
        finally:
            summary = self._summary(status)
            self.folder.write_json("summary.json", summary)
            for observer in observers:
                observer.ended(self, summary)
        return summary

    def _save(self) -> None:
        if self.driver.iteration > self._saved:
            self.folder.save(self.driver.checkpoint(self.config))
            self._saved = self.driver.iteration

    def _summary(self, status: str) -> dict[str, Any]:
        return {
            "status": status,
            "iterations": self.driver.iteration,
            "env_steps": self.driver.env_steps,
            "weights_sha256": weights_sha256(host_weights(self.driver.learner.policy)),
            "actor_restarts": 0,
            "versions": {name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)},
        }


def train(task: EnvCfg, cfg: TrainingCfg | None = None, observers: Sequence[Observer] = ()) -> dict[str, Any]:
    """Train on a task that was assembled in Python, and return the run's summary."""
    return Training(task, cfg or TrainingCfg()).run(observers)


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """The first SIGINT or SIGTERM sets the event. A second one interrupts at once."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()
        log.warning("Stopping after this round, with a checkpoint. Interrupt again to stop without one.")

    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in signals}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

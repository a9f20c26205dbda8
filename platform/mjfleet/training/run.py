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
from mjfleet.errors import RunError
from mjfleet.learn.nn.networks import host_weights
from mjfleet.learn.policy import weights_sha256
from mjfleet.reporting.page import RunReport
from mjfleet.storage.run_folder import RunFolder, newest_checkpoint
from mjfleet.training.cfg import TrainingCfg
from mjfleet.training.checkpoints import CheckpointWriter
from mjfleet.training.driver import Driver
from mjfleet.training.resuming import take_weights

log = logging.getLogger(__name__)

_PACKAGES = ("mjfleet", "mujoco", "mujoco-uni-runtime", "mujoco-warp", "warp-lang", "ray", "torch", "numpy")


class Observer:
    """Follows a run, and may steer it through `run.driver`. Override what you need."""

    reads_checkpoints = True
    """Whether `iterated` must wait until a checkpoint that is due is written and uploaded."""

    def started(self, run: "Training") -> None:
        """The config is accepted and the folder exists. No actor runs yet."""

    def measure(self, run: "Training") -> Mapping[str, float]:
        """More metrics for the iteration that has just ended."""
        return {}

    def iterated(self, run: "Training", metrics: Mapping[str, float]) -> None:
        """The iteration is logged, and checkpointed if one was due."""

    def ended(self, run: "Training", summary: Mapping[str, Any]) -> None:
        """Called however the run ends."""


class Training:
    """`config` is the plain data that `task` and `cfg` were built from, if any, for the record."""

    def __init__(self, task: EnvCfg, cfg: TrainingCfg, config: dict[str, Any] | None = None) -> None:
        self.cfg, self.config = cfg, config
        self.folder = RunFolder(cfg.run, task.name)
        stored = self.folder.peek() if cfg.run.resume else None
        self.driver = Driver(task, cfg, stored)
        self._origin = None
        if cfg.train.init_from is not None and stored is None:
            self._origin = take_weights(str(cfg.train.init_from), self.driver.learner, cfg, self.driver.task.interface)
        self.metrics: dict[str, float] = {}
        """The last iteration's."""
        self._checkpoints = CheckpointWriter(self.folder)
        self._report = RunReport(self.folder)
        self._shards: list[dict[str, Any]] = []

    def run(self, observers: Sequence[Observer] = ()) -> dict[str, Any]:
        """Train, and return the summary. Ctrl-C and SIGTERM end the run after the round, with a checkpoint."""
        with self.folder.claimed():
            self.folder.refuse_to_overwrite()  # again, now that nobody else can be starting one
            if self.cfg.run.resume and (checkpoint := newest_checkpoint(self.folder.path, with_replay=True)):
                self.driver.resume(checkpoint)
                self._checkpoints.saved = checkpoint.iteration
            self.folder.start(self.config or plain(self.cfg), self.driver.iteration)
            if self._origin:
                self.folder.write_json("init_from.json", self._origin)
            self.metrics = self.folder.last_metrics()
            status = "failed"
            try:
                self._report.write()
                for observer in observers:
                    observer.started(self)
                self._train(observers)
                status = "finished" if self.driver.iteration >= self.driver.last_iteration else "interrupted"
            except (KeyboardInterrupt, SystemExit):  # while Ray starts, it turns SIGTERM into SystemExit
                status = "interrupted"
            finally:
                summary = self._summary(status)
                try:
                    self.folder.write_json("summary.json", summary)
                    self._report.write()
                finally:
                    for observer in observers:
                        observer.ended(self, summary)
        return summary

    def _train(self, observers: Sequence[Observer]) -> None:
        driver = self.driver
        with driver.fleet, _stop_requests() as stop:
            try:
                while driver.iteration < driver.last_iteration and not stop.is_set():
                    self._note_shards()
                    self._iterate(observers)
            except Exception:
                try:
                    self._save_last()
                except RunError as error:
                    log.error("No last checkpoint: %s", error)
                raise
            except KeyboardInterrupt:
                self._checkpoints.wait()  # its thread needs the cluster
                raise
            self._note_shards()
            self._save_last()

    def _iterate(self, observers: Sequence[Observer]) -> None:
        metrics = self.driver.iterate()
        try:
            self.driver.divergences.save(self.folder)
            for observer in observers:
                metrics |= observer.measure(self)
        finally:
            self.folder.log(metrics)
            self.metrics = metrics
        if self.driver.iteration % self.cfg.train.checkpoint_every == 0:
            self._report.refresh()
            self._checkpoints.start(self.driver.start_checkpoint(self.config))
        if any(map(_waits_for_checkpoints, observers)):
            self._checkpoints.wait()
        self._checkpoints.check()
        for observer in observers:
            observer.iterated(self, metrics)
        if reason := self.driver.divergences.reason_to_stop():
            raise RunError(reason)

    def _note_shards(self) -> None:
        if (shards := self.driver.fleet.describe()) != self._shards:
            self.folder.write_json("fleet.json", shards)
            self._shards = shards

    def _save_last(self) -> None:
        self._checkpoints.wait()
        # Never ahead of the metrics, which would then have a gap.
        if self._checkpoints.saved < self.driver.iteration == self.metrics.get("iteration"):
            checkpoint = self.driver.checkpoint(self.config)
            self._checkpoints.start(lambda: checkpoint)
            self._checkpoints.wait()

    def _summary(self, status: str) -> dict[str, Any]:
        return {
            "status": status,
            "iterations": self.driver.iteration,
            "env_steps": self.driver.env_steps,
            "weights_sha256": weights_sha256(host_weights(self.driver.learner.policy)),
            "actor_restarts": self.driver.fleet.workers.restarts,
            "versions": package_versions(),
        }


def train(task: EnvCfg, cfg: TrainingCfg | None = None, observers: Sequence[Observer] = ()) -> dict[str, Any]:
    """Train on a task that was assembled in Python, and return the run's summary."""
    return Training(task, cfg or TrainingCfg()).run(observers)


def _waits_for_checkpoints(observer: Observer) -> bool:
    return getattr(observer, "reads_checkpoints", True) and type(observer).iterated is not Observer.iterated


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """The first SIGINT or SIGTERM sets the event. A second Ctrl-C interrupts at once."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()
        log.warning("Stopping after this round, with a checkpoint. Ctrl-C again stops without one.")

    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in signals}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def package_versions() -> dict[str, str]:
    return {name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)}

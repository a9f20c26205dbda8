"""Writes checkpoints while the fleet goes on."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from mjfleet.fleet.store import Lost
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.run_folder import RunFolder

log = logging.getLogger(__name__)


class CheckpointWriter:
    """A thread gathers, writes and uploads one at a time. Its errors are raised by the next call."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._thread = folder, ThreadPoolExecutor(1, "checkpoints")
        self.saved = 0
        """The iteration of the newest that is in the local folder."""
        self._written: Future[None] | None = None
        self._uploaded: Future[bool] | None = None

    def start(self, gather: Callable[[], Checkpoint]) -> None:
        """It waits for the one before, so that a slow store cannot make them pile up."""
        self.wait()
        self._written = self._thread.submit(self._write, gather)
        self._uploaded = self._thread.submit(self._folder.sync)

    def check(self) -> None:
        """Raise what went wrong in writing, if that is over."""
        if self._written and self._written.done():
            written, self._written = self._written, None
            written.result()

    def wait(self) -> None:
        """Until the last one is written and uploaded."""
        if self._uploaded:
            self._uploaded.result()
        self.check()

    def _write(self, gather: Callable[[], Checkpoint]) -> None:
        try:
            checkpoint = gather()
        except Lost:
            log.warning("A checkpoint is left out, since nodes were lost while its data was gathered.")
            return
        self._folder.save(checkpoint)
        self.saved = checkpoint.iteration

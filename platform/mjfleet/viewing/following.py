"""Watches a run's folder for its newest whole checkpoint."""

import logging
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from mjfleet.env.interface import difference
from mjfleet.errors import ConfigError, require
from mjfleet.evaluation.subjects import Subject
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.folder import open_location
from mjfleet.storage.tensor_files import DamagedCheckpoint

log = logging.getLogger(__name__)

POLL_S = 1.0


class Follower:
    """`location` is a path or a URL, which need not exist yet."""

    def __init__(self, location: str, trust: Sequence[str] = ()) -> None:
        self._location, self._trust = location, trust
        self._filesystem, root = open_location(location)
        self._run = root.removesuffix("/checkpoints")
        self._taken: dict[str, object] | None = None  # a file's listing, which changes when the file does
        self._damaged: list[dict[str, object]] = []
        self._found: Checkpoint | None = None
        self._search: threading.Thread | None = None
        self._due, self._problem = 0.0, ""

    def first(self) -> Subject:
        """Waits until there is one."""
        waiting = False
        while True:
            self._require_one_run()
            if checkpoint := self._newer():
                break
            if not waiting:
                absent = "" if self._filesystem.exists(self._run) else ", which does not exist yet"
                log.info("Waiting for the first checkpoint of %s%s. Ctrl-C gives up.", self._location, absent)
            waiting = True
            time.sleep(POLL_S)
        self._first = self._subject(checkpoint)
        return self._first

    def poll(self) -> Subject | None:
        """The next one, if it has arrived. Files are read in a thread, so that a slow store stalls no viewer."""
        if self._search and self._search.is_alive():
            return None
        checkpoint, self._found = self._found, None
        if time.monotonic() >= self._due:
            self._due, self._search = time.monotonic() + POLL_S, threading.Thread(target=self._look, daemon=True)
            self._search.start()
        if checkpoint is None:
            return None
        if not self._is_of_the_same_run(checkpoint):
            log.warning("Iteration %d has another policy or task, and is left out.", checkpoint.iteration)
            return None
        log.info("Iteration %d", checkpoint.iteration)
        return self._subject(checkpoint)

    def _look(self) -> None:
        try:
            self._found, self._problem = self._newer(), ""
        except Exception as error:  # each store's library has its own kinds
            if str(error) != self._problem:
                log.warning("Cannot read %s: %s. The present policy goes on.", self._location, error)
            self._problem = str(error)

    def _newer(self) -> Checkpoint | None:
        """The newest whole checkpoint, unless it was taken already."""
        self._filesystem.invalidate_cache()
        try:
            files = {item["name"]: item for item in self._filesystem.ls(f"{self._run}/checkpoints", detail=True)}
        except FileNotFoundError:
            return None
        for name, listing in sorted(files.items(), reverse=True):
            if not Path(name).match("[0-9]*.pt"):
                continue
            if listing == self._taken:
                break
            if listing not in self._damaged and (checkpoint := self._load(name, listing)):
                self._taken = listing
                return checkpoint
        return None

    def _load(self, name: str, listing: dict[str, object]) -> Checkpoint | None:
        with tempfile.TemporaryDirectory(prefix="mjfleet-") as scratch:
            try:
                self._filesystem.get_file(name, str(copy := Path(scratch, Path(name).name)))
                return Checkpoint.load(copy)
            except FileNotFoundError:  # pruned since it was listed
                return None
            except DamagedCheckpoint:
                log.warning("%s is damaged, and is left out.", name)
                self._damaged.append(listing)
                return None

    def _subject(self, checkpoint: Checkpoint) -> Subject:
        return Subject(self._location, checkpoint, checkpoint.stored_policy(self._trust))

    def _is_of_the_same_run(self, checkpoint: Checkpoint) -> bool:
        first = self._first.checkpoint
        return checkpoint.policy == first.policy and not difference(first.interface, checkpoint.interface)

    def _require_one_run(self) -> None:
        require(
            not self._filesystem.isfile(self._run), f"follow=true needs a run's folder, and {self._location} is a file"
        )
        if runs := self._filesystem.glob(f"{self._run}/*/checkpoints"):
            example = f"{self._location.rstrip('/')}/{Path(runs[0]).parent.name}"
            raise ConfigError(f"follow=true takes one run, and {self._location} is a folder of runs, such as {example}")

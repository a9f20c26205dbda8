"""Output folders, at a path or at an fsspec URL, each written by one process at a time."""

import atexit
import json
import logging
import secrets
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import fsspec
from filelock import FileLock, Timeout

from mjfleet.errors import ConfigError, RunError, require
from mjfleet.storage.files import write_atomically
from mjfleet.storage.s3 import is_s3, require_bucket, require_s3fs

log = logging.getLogger(__name__)

HEARTBEAT_S = 10.0  # a remote folder is free again once its lease has been silent for three of these


def new_folder_name(parent: str, label: str) -> str:
    safe = "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in label)
    stem = f"{parent}/{safe}/{time.strftime('%Y-%m-%d_%H-%M-%S')}"
    return next(name for n in count() if not Path(name := f"{stem}_{n}" if n else stem).exists())


def is_url(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def fetch(location: str) -> Path:
    """A local path with the content of a file or folder. A download has no replay, and ends with the process."""
    if not is_url(location):
        return Path(location.removeprefix("file://")).expanduser()
    filesystem, root = open_url(location)
    scratch = tempfile.mkdtemp(prefix="mjfleet-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    _download(filesystem, root, target := Path(scratch, root.rpartition("/")[2]), "replay")
    return target


def open_location(location: str) -> tuple[Any, str]:
    """The fsspec filesystem of a path or a URL, and the location's name in it."""
    return open_url(location) if is_url(location) else (fsspec.filesystem("file"), str(fetch(location).absolute()))


class Folder:
    """Files are written under `path`. For a URL that is a local copy, which `sync` uploads."""

    def __init__(self, location: str) -> None:
        self.location, self._uploaded = location, dict[str, tuple[int, int]]()
        self._remote = open_url(location) if is_url(location) else None
        self.path = Path(tempfile.gettempdir(), f"mjfleet-{secrets.token_hex(8)}") if self._remote else fetch(location)
        require(not self.path.is_file(), f"run.dir: {location} is a file")
        require(
            "working_dir_files" not in self.path.resolve().parts,
            f"run.dir: {location} is inside the Ray job's temporary directory, and would vanish with the job. "
            "Give an absolute path, or a URL such as s3://bucket/runs/first.",
        )

    def holds(self, *names: str) -> bool:
        if self._remote:
            return any(self._remote[0].exists(f"{self._remote[1]}/{name}") for name in names)
        return any((self.path / name).exists() for name in names)

    def read_all(self, pattern: str) -> dict[str, str]:
        """The text of the files that match a glob, by their name in the folder."""
        if not self._remote:
            return {file.relative_to(self.path).as_posix(): file.read_text() for file in self.path.glob(pattern)}
        filesystem, root = self._remote
        return {
            name.removeprefix(f"{root}/"): filesystem.read_text(name) for name in filesystem.glob(f"{root}/{pattern}")
        }

    @contextmanager
    def claimed(self, download: bool = True) -> Iterator[None]:
        """Be the folder's only writer. The claim ends with the process, however that ends."""
        with ExitStack() as claim:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                claim.enter_context(FileLock(self.path / ".lock", timeout=0))
                if self._remote:
                    claim.enter_context(self._leased(*self._remote))
                    if download:
                        _download(*self._remote, self.path)
                    self._uploaded = self._stamps()
            except Timeout:
                raise ConfigError(f"run.dir: another process is writing to {self.location}") from None
            except OSError as error:
                raise ConfigError(f"run.dir: cannot write to {self.location}: {error}") from error
            try:
                yield
            finally:
                if self._remote:
                    if not self.sync():
                        raise RunError(f"the last upload to {self.location} failed. The files are in {self.path}")
                    shutil.rmtree(self.path, ignore_errors=True)

    def write_json(self, name: str, content: object) -> None:
        write_atomically(self.path / name, json.dumps(content, indent=2).encode() + b"\n")

    def sync(self) -> bool:
        """Upload what has changed. A failure is a warning, since the next call will make up for it."""
        if not self._remote:
            return True
        filesystem, root = self._remote
        try:
            stamps = self._stamps()
            # Checkpoints go last, so that the metrics and the replay up there always reach as far as they do.
            for name in sorted(stamps, key=lambda name: "checkpoints" in Path(name).parts):
                if self._uploaded.get(name) != stamps[name]:
                    self._make_folder(filesystem, f"{root}/{name}".rpartition("/")[0])
                    filesystem.put_file(str(self.path / name), f"{root}/{name}.partial")
                    filesystem.mv(f"{root}/{name}.partial", f"{root}/{name}")
                    self._uploaded[name] = stamps[name]
            for name in self._uploaded.keys() - stamps.keys():
                filesystem.rm_file(f"{root}/{name}")
                del self._uploaded[name]
        except Exception as error:  # each store's library has its own kinds
            log.warning("Cannot upload to %s: %s", self.location, error)
            return False
        return True

    def _make_folder(self, filesystem: Any, name: str) -> None:
        if not is_s3(self.location):  # S3 has no folders, and s3fs would create a bucket that it cannot see
            filesystem.makedirs(name, exist_ok=True)

    def _stamps(self) -> dict[str, tuple[int, int]]:
        files = [file for file in self.path.rglob("[!.]*") if file.is_file() and not file.is_symlink()]
        return {
            file.relative_to(self.path).as_posix(): (file.stat().st_mtime_ns, file.stat().st_size) for file in files
        }

    @contextmanager
    def _leased(self, filesystem: Any, root: str) -> Iterator[None]:
        """Object stores have no locks. A writer shows that it lives by changing a file, so clocks need not agree."""
        lease, over = f"{root}/.lease", threading.Event()

        def read() -> bytes | None:
            filesystem.invalidate_cache()
            return filesystem.cat_file(lease) if filesystem.exists(lease) else None

        def renew() -> None:
            while not over.wait(HEARTBEAT_S):
                with suppress(Exception):  # `sync` reports a store that is down
                    filesystem.pipe_file(lease, secrets.token_bytes(16))

        if (seen := read()) is not None:
            log.info("Waiting %g s to see whether the last writer of %s is alive.", 3 * HEARTBEAT_S, self.location)
            time.sleep(3 * HEARTBEAT_S)
            if read() not in (None, seen):
                raise Timeout(lease)
        self._make_folder(filesystem, root)
        filesystem.pipe_file(lease, ours := secrets.token_bytes(16))
        time.sleep(HEARTBEAT_S / 20)  # of two that start together, the later write wins
        if read() != ours:
            raise Timeout(lease)
        (heart := threading.Thread(target=renew, daemon=True)).start()
        try:
            yield
        finally:
            over.set()
            heart.join()
            with suppress(Exception):
                filesystem.rm_file(lease)


def open_url(location: str) -> tuple[Any, str]:
    """Its fsspec file system, and its path there."""
    require(not urlsplit(location).password, "a URL with a password would be saved in the config; use the environment")
    if is_s3(location):
        require_s3fs(location)
    try:
        filesystem, root = fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise ConfigError(f"cannot open {location}: {error}") from error
    if is_s3(location):
        require_bucket(filesystem, location)
    return filesystem, root.rstrip("/")


def _download(filesystem: Any, root: str, target: Path, *left_out: str) -> None:
    for name in filesystem.find(root):
        relative = Path(name.removeprefix(root).lstrip("/"))
        if not {"wandb", "videos", "..", *left_out} & set(relative.parts) and relative.suffix != ".partial":
            (target / relative).parent.mkdir(parents=True, exist_ok=True)
            filesystem.get_file(name, str(target / relative))

"""Writes a run's metrics as TensorBoard's events. A failure is a warning, since the folder has them too."""

import logging
import math
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mjfleet.errors import ConfigError
from mjfleet.reporting.runs import parse_row
from mjfleet.training.run import Observer, Training

try:
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.text.summary_v2 import text_pb
    from tensorboard.summary.writer.record_writer import RecordWriter
except ImportError as error:
    raise ConfigError(
        f"logger=tensorboard needs TensorBoard ({error}): install mjfleet's `tensorboard` extra"
    ) from error

log = logging.getLogger(__name__)


class TensorBoard(Observer):
    """Each start replaces the events by those of `metrics.jsonl`, so no reader finds a step that a resume dropped."""

    reads_checkpoints = False

    def __init__(self) -> None:
        self._file: Path | None = None

    def started(self, run: Training) -> None:
        folder, now = run.folder.path / "tensorboard", time.time()
        with self._guarded():
            folder.mkdir(exist_ok=True)
            for stale in folder.glob("events.out.tfevents.*.mjfleet"):
                stale.write_bytes(b"")  # a reader would wait for ever at a file that is gone
            self._file = folder / f"events.out.tfevents.{now:.6f}.mjfleet"  # readers go by the order of names
            config = textwrap.indent((run.folder.path / "config.yaml").read_text("utf-8"), "    ")  # Markdown's code
            began = now - run.driver.elapsed
            self._append(
                [
                    Event(wall_time=began, file_version="brain.Event:2"),
                    # A TensorBoard that is open forgets what it has read.
                    Event(wall_time=began, step=0, session_log=SessionLog(status=SessionLog.START)),
                    Event(wall_time=began, step=0, summary=text_pb("config", config)),
                ]
            )
            with (run.folder.path / "metrics.jsonl").open(encoding="utf-8") as lines:
                rows = filter(None, map(parse_row, lines))
                self._append(_scalars(row, began + row.get("time/elapsed", 0)) for row in rows)

    def iterated(self, run: Training, metrics: Mapping[str, float]) -> None:
        with self._guarded():
            self._append([_scalars(metrics, time.time())])

    def _append(self, events: Iterable[Any]) -> None:
        if self._file:
            with self._file.open("ab") as file:
                records = RecordWriter(file)
                for event in events:
                    records.write(event.SerializeToString())

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._file = None  # readers stop at a record that is cut short
            log.warning("Cannot write TensorBoard's events, so they end here: %s", error)


def _scalars(metrics: Mapping[str, float | None], wall_time: float) -> Any:
    values = [Summary.Value(tag=key, simple_value=math.nan if item is None else item) for key, item in metrics.items()]
    return Event(wall_time=wall_time, step=int(metrics["env_steps"] or 0), summary=Summary(value=values))

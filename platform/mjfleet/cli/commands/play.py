"""`mjfleet play`."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.restoring import TASK_KEYS, launch_with_checkpoints
from mjfleet.cli.hydra_edge.schema import CheckpointCommand, PlayCommand, build_task
from mjfleet.config import build, imports_limited_to, plain
from mjfleet.errors import require, within
from mjfleet.evaluation.evaluate import backends_for, capped, replay
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.machine import local_capacity, torch_threads
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.folder import fetch
from mjfleet.training.divergences import read_divergence
from mjfleet.viewing.playback import Live, Playback, Recording
from mjfleet.viewing.video import write_video
from mjfleet.viewing.viewers import BrowserViewer, show_natively

_VIEW_KEYS = ("viewer", "out", "port", "seconds")


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    if parsed.value("evaluation"):
        parsed.only("a replay", ("evaluation", "row", "trust", *_VIEW_KEYS))
        launch(plain(PlayCommand()), "checkpoint", parsed, _replay)
    elif parsed.value("divergence"):
        parsed.only("a replay", ("divergence", *_VIEW_KEYS))
        launch(plain(PlayCommand()), "checkpoint", parsed, _divergence)
    else:
        parsed.only(
            "play", (*TASK_KEYS, *_VIEW_KEYS, "world", "worlds", "backend", "seed", "eval.variants", "eval.sweep")
        )
        launch_with_checkpoints(PlayCommand, parsed, _live)


def _live(cfg: PlayCommand, subjects: list[Subject], config: dict[str, Any]) -> None:
    require(len(subjects) == 1, "play takes one checkpoint")
    require(all(len(values) == 1 for values in cfg.eval.sweep.values()), "in play, a sweep pins each term to one value")
    worlds = max(cfg.worlds, cfg.world + 1)
    matrix = _matrix(replace(cfg, eval=replace(cfg.eval, episodes=max(worlds, 1024))), subjects)
    _show(Live(matrix, max(worlds, min(len(matrix.variants), 1024))), cfg)


def _replay(config: dict[str, Any]) -> None:
    cfg = build(PlayCommand, config)
    folder = fetch(str(cfg.evaluation))
    require((folder / "eval.json").is_file(), f"evaluation: {cfg.evaluation} has no eval.json")
    summary = json.loads((folder / "eval.json").read_text())
    original = build(CheckpointCommand, yaml.safe_load((folder / "config.yaml").read_bytes()) | {"algo": {}})
    labels = [entry["checkpoint"] for entry in summary["checkpoints"]]
    checkpoints = [Checkpoint.load(folder / f"policies/{number}.pt") for number in range(len(labels))]
    subjects = [
        Subject(name, item, item.stored_policy(cfg.trust)) for name, item in zip(labels, checkpoints, strict=True)
    ]
    with imports_limited_to(cfg.trust):
        matrix = _matrix(original, subjects)
        row = cfg.row if cfg.row is not None else next((episode["row"] for episode in summary["worst"]), 0)
        outcome = replay(matrix, row)
        print(f"Row {row}: return {outcome.episodes['return'].item()!r} in {len(outcome.qpos)} steps", flush=True)
        scene, variant = matrix.task.scene, matrix.cells[row // matrix.cfg.episodes].variant
        _show(Recording(scene.view(variant)[1], outcome.qpos, matrix.task.probe.dt, scene.label(variant)), cfg)


def _divergence(config: dict[str, Any]) -> None:
    cfg = build(PlayCommand, config)
    with within("divergence"):
        kept = read_divergence(str(cfg.divergence))
    print(kept.message, flush=True)
    _show(Recording(kept.model, kept.qpos, kept.dt), cfg)


def _matrix(cfg: CheckpointCommand, subjects: list[Subject]) -> Matrix:
    backends = backends_for(cfg.eval, cfg.fleet, cfg.backend, local_capacity())
    return Matrix(build_task(cfg), subjects, capped(cfg.eval, cfg.fleet), backends, cfg.seed)


def _show(playback: Playback, cfg: PlayCommand) -> None:
    with torch_threads(1):
        if cfg.out is not None:
            seconds = cfg.seconds or (len(playback.states) * playback.dt if isinstance(playback, Recording) else 8.0)
            states = []
            for _ in range(max(1, round(seconds / playback.dt))):
                states.append(playback.qpos(cfg.world))
                playback.advance(cfg.world)
            write_video(playback.model(cfg.world), np.array(states), playback.dt, Path(cfg.out).expanduser())
            print(f"Wrote {cfg.out}")
            return
        with suppress(KeyboardInterrupt):  # the usual way to close a viewer
            if cfg.viewer == "native":
                show_natively(playback, cfg.world, cfg.seconds)
            else:
                BrowserViewer(playback, cfg.world, cfg.port).run(cfg.seconds)

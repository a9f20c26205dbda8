"""`mjfleet play`."""

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.restoring import TASK_KEYS, launch_with_checkpoints, start_on_all_rows, trusted_modules
from mjfleet.cli.hydra_edge.schema import CheckpointCommand, PlayCommand, build_task
from mjfleet.config import build, convert, imports_limited_to, plain
from mjfleet.env.markers import Ghost
from mjfleet.errors import require, within
from mjfleet.evaluation.evaluate import backends_for, capped, replay
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.planning.machine import local_capacity, torch_threads
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.folder import fetch
from mjfleet.training.divergences import read_divergence
from mjfleet.viewing.following import Follower
from mjfleet.viewing.playback import Clips, Live, Playback, Recording
from mjfleet.viewing.video import write_video
from mjfleet.viewing.viewers import BrowserViewer, show_natively

log = logging.getLogger(__name__)

_VIEW_KEYS = ("viewer", "out", "port", "seconds")
_LIVE_KEYS = (*TASK_KEYS, *_VIEW_KEYS, "world", "worlds", "backend", "seed", "eval.variants", "eval.sweep")
_PAGE = 32  # worlds that the browser shows at once, unless `worlds` asks for more


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    require(not parsed.sweeps, "-m is for training. play shows one task, with one policy")
    _warn_of_idle_keys(parsed)
    if parsed.value("evaluation"):
        parsed.only("a replay", ("evaluation", "row", "trust", *_VIEW_KEYS))
        launch(plain(PlayCommand()), "checkpoint", parsed, _replay)
    elif parsed.value("divergence"):
        parsed.only("a replay", ("divergence", *_VIEW_KEYS))
        launch(plain(PlayCommand()), "checkpoint", parsed, _divergence)
    elif parsed.value("checkpoint"):
        _play_checkpoint(parsed)
    else:
        _play_untrained(parsed)


def _warn_of_idle_keys(parsed: Arguments) -> None:
    idle = ("port", "worlds") if parsed.value("out") else ("port",) if parsed.value("viewer") == "native" else ()
    for key in idle:
        if parsed.value(key) is not None:
            log.warning("%s does nothing here: it is for the viewer in the browser.", key)


def _play_checkpoint(parsed: Arguments) -> None:
    require(parsed.value("policy") is None, "give checkpoint or policy, not both: policy acts where there is none")
    parsed.only("play", (*_LIVE_KEYS, "follow"))
    if not convert(bool, parsed.value("follow") or False, "follow"):
        launch_with_checkpoints(PlayCommand, parsed, lambda cfg, subjects, _: _live(cfg, parsed, subjects))
        return
    location = parsed.value("checkpoint")
    require(not isinstance(location, list), "follow=true takes one run")
    require(not parsed.value("out"), "give follow or out, not both: a video is of one checkpoint")
    follower = Follower(str(location), trusted_modules(parsed))
    first = [follower.first()]
    launch_with_checkpoints(PlayCommand, parsed, lambda cfg, *_: _live(cfg, parsed, first, follower), first)


def _play_untrained(parsed: Arguments) -> None:
    """The task is composed as for training."""
    for key in ("follow", "trust"):
        require(not parsed.value(key), f"{key} needs checkpoint=FOLDER, the folder of a run")
    require(
        parsed.value("task") or parsed.value("experiment"),
        "give checkpoint=FOLDER to watch a policy, task=NAME to watch a task without one, or evaluation=FOLDER",
    )
    parsed.only("play", (*_LIVE_KEYS, "policy", "follow"))

    def job(config: dict[str, Any]) -> None:
        start_on_all_rows(config, parsed)
        _live(build(PlayCommand, config | {"algo": {}}), parsed, [])

    launch(plain(PlayCommand()), "train", parsed, job)


def _live(cfg: PlayCommand, parsed: Arguments, subjects: list[Subject], follower: Follower | None = None) -> None:
    require(len(subjects) <= 1, "play takes one checkpoint")
    require(all(len(values) == 1 for values in cfg.eval.sweep.values()), "in play, a sweep pins each term to one value")
    # A video's world runs alone, because the last bits of a policy's actions depend on the size of its batch.
    per_page = max(cfg.worlds, _PAGE) if cfg.viewer == "browser" and cfg.out is None else 1
    terrain = cfg.scene.get("terrain")
    if per_page > 1 and terrain and not any("scene.terrain.curriculum" in item for item in parsed.overrides):
        terrain.pop("curriculum", None)  # it would gather a column's worlds on one patch
    worlds = max(cfg.worlds, cfg.world + 1)
    matrix = _matrix(replace(cfg, eval=replace(cfg.eval, episodes=max(worlds, 1024))), subjects)
    motion = matrix.task.motion
    if motion and not subjects and parsed.value("policy") is None:
        require(cfg.world < len(motion.clips), f"world must be from 0 to {len(motion.clips) - 1}, one for each clip")
        _show(Clips(matrix.task, motion), cfg)
        return
    kinds = max(len(matrix.variants), len(motion.clips) if motion else 0)
    _show(Live(matrix, max(worlds, min(kinds, 1024)), per_page, cfg.policy, follower), cfg)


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
        model, label = scene.view(variant)[1], scene.label(variant)
        _show(Recording(model, outcome.qpos, matrix.task.probe.dt, label, outcome.ghost, outcome.pictures), cfg)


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
            states, ghosts, pictures = [], [], []
            for _ in range(max(1, round((cfg.seconds or playback.seconds(cfg.world)) / playback.dt))):
                states.append(playback.qpos(cfg.world))
                ghosts.append(playback.ghost(cfg.world))
                if (picture := playback.picture(cfg.world)) is not None:
                    pictures.append(picture)
                playback.advance(cfg.world)
            model, path = playback.model(cfg.world), Path(cfg.out).expanduser()
            write_video(model, np.array(states), playback.dt, path, ghost=Ghost.stack(ghosts), pictures=pictures)
            print(f"Wrote {cfg.out}")
            return
        with suppress(KeyboardInterrupt):  # the usual way to close a viewer
            if cfg.viewer == "native":
                show_natively(playback, cfg.world, cfg.seconds)
            else:
                BrowserViewer(playback, cfg.world, cfg.port).run(cfg.seconds)

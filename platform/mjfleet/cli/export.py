"""`mjfleet export-scene`."""

from collections.abc import Sequence
from typing import Any

from mjfleet.cli.hydra_edge import launch
from mjfleet.cli.schema import ExportSceneCommand, build_task
from mjfleet.config import build
from mjfleet.scene.builder import SceneBuilder


def scene(arguments: Sequence[str]) -> None:
    launch(ExportSceneCommand, "train", arguments, _scene_job)


def _scene_job(config: dict[str, Any]) -> None:
    cfg = build(ExportSceneCommand, config)
    SceneBuilder(build_task(cfg).scene).to_zip(cfg.out, cfg.variant)
    print(f"Wrote {cfg.out}. Its keyframe 'init' is the initial state.")

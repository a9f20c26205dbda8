"""`mjfleet export` and `mjfleet export-scene`."""

import json
import logging
from collections.abc import Sequence
from typing import Any

import torch

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.restoring import TASK_KEYS, launch_with_checkpoints, trusted_modules
from mjfleet.cli.hydra_edge.schema import ExportSceneCommand, TaskKeys, build_task
from mjfleet.cli.outputs import output_file
from mjfleet.config import build, imports_limited_to, plain
from mjfleet.env.interface import Interface, difference
from mjfleet.env.randomization.sizes import scene_with_sizes
from mjfleet.env.released import task_for
from mjfleet.errors import ConfigError, require, within
from mjfleet.learn.export import to_onnx
from mjfleet.scene.assembly.builder import SceneBuilder
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.files import write_atomically
from mjfleet.storage.lookup import one_checkpoint

log = logging.getLogger(__name__)

METADATA_FORMAT = 1


def policy(arguments: Sequence[str]) -> None:
    """Needs nothing but the checkpoint: no model file, and no code of the task."""
    parsed = Arguments.parse(arguments)
    parsed.only("export", ("checkpoint", "out", "trust"))
    location = parsed.value("checkpoint")
    require(isinstance(location, str) and not parsed.flags, "give checkpoint=FOLDER, and optionally out=policy.onnx")
    with within("checkpoint"):
        checkpoint = one_checkpoint(location)
    out, trust = output_file(parsed.value("out") or "policy.onnx", ".onnx"), trusted_modules(parsed)
    stored, interface = checkpoint.stored_policy(trust), _with_limits(checkpoint, trust)
    module = stored.on(torch.device("cpu"))
    read = {name.rpartition("/")[0] if name in stored.spaces.images else name for name in module.groups}
    groups = {name: layout for name, layout in interface["observations"].items() if name in read}
    metadata = {"format": METADATA_FORMAT, **interface, "observations": groups, "state_size": module.state_size}
    if motion := checkpoint.stored_motion():
        metadata["motion"] = motion.describe(interface["control_period"])
    write_atomically(out, to_onnx(module, stored.spaces, metadata))
    write_atomically(out.with_suffix(".json"), json.dumps(metadata, indent=2).encode())
    print(f"Wrote {out}. Its metadata is inside it, and in {out.with_suffix('.json')}")


def _with_limits(checkpoint: Checkpoint, trust: Sequence[str]) -> Interface:
    """Format 1 did not store the actuators' limits, so they are read from its task, if that can still be built."""
    stored = checkpoint.interface
    if "actuators" in stored:
        return stored
    try:
        require(checkpoint.config, "it has no config")
        keys = {key: (checkpoint.config or {})[key] for key in ("task", "scene", "randomization")}
        with imports_limited_to(trust):
            rebuilt = task_for(stored, build_task(build(TaskKeys, keys)), 1, 0).interface
        require(not (changed := difference(stored, rebuilt)), f"its task has changed: {changed}")
    except ConfigError as error:
        log.warning(
            "The metadata lacks the control ranges and joint force limits that training applied. This checkpoint is "
            "from before they were stored, and its task cannot be rebuilt (%s). To have them, resume it for one "
            "iteration and export again.",
            error,
        )
        return stored
    return rebuilt


def scene(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    parsed.only("export-scene", (*TASK_KEYS, "out", "variant"))
    if parsed.value("checkpoint"):
        launch_with_checkpoints(ExportSceneCommand, parsed, _write_scene)
    else:
        launch(
            plain(ExportSceneCommand()), "train", parsed, lambda config: _write_scene(build(ExportSceneCommand, config))
        )


def _write_scene(cfg: ExportSceneCommand, *unused: Any) -> None:
    builder = SceneBuilder(scene_with_sizes(build_task(cfg)))
    builder.to_zip(output_file(cfg.out, ".zip"), cfg.variant)
    print(f"Wrote {cfg.out}. Its keyframe 'init' is the initial state.")

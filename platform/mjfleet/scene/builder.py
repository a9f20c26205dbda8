"""Loads a scene's models once, and compiles them for physics or for viewing."""

from collections.abc import Iterable
from pathlib import Path

import mujoco

from mjfleet.errors import require, within
from mjfleet.scene.archive import write_zip
from mjfleet.scene.cfg import SceneCfg
from mjfleet.scene.compose import Reading, compile_scene, compose
from mjfleet.scene.loading import Part, load_part
from mjfleet.scene.options import merge_options
from mjfleet.sim.models import Models


class SceneBuilder:
    """The only holder of model files and specs. What it builds can go to workers that have neither."""

    def __init__(self, cfg: SceneCfg) -> None:
        self.cfg = cfg
        self._parts = self._load(visuals=False)
        self._options = merge_options([(name, part.options) for name, part in self._parts.items()], cfg.option)
        for name, part in self._parts.items():
            require(
                part.floating or not cfg.env_spacing,
                f"scene.env_spacing cannot move the fixed base of {name!r}. Worlds never meet: leave it at 0.",
            )

    def models(self, readings: Iterable[Reading] = ()) -> Models:
        """The physics models: no visual meshes, no textures."""
        return Models(compile_scene(compose(self.cfg, self._parts, self._options, readings), self._parts))

    def view(self) -> tuple[mujoco.MjSpec, mujoco.MjModel]:
        """The full scene, for looking at."""
        parts = self._load(visuals=True)
        spec = compose(self.cfg, parts, self._options, visuals=True)
        return spec, compile_scene(spec, parts)

    def to_zip(self, path: Path | str) -> None:
        """Write the full scene with its assets. Its keyframe `init` is the initial state."""
        write_zip(*self.view(), Path(path))

    def _load(self, visuals: bool) -> dict[str, Part]:
        parts = {}
        for name, entity in self.cfg.entities.items():
            with within(f"scene.entities.{name}"):
                parts[name] = load_part(entity, entity, visuals)
        return parts

"""Binds the users' own control laws, which are terms, to the scene's motors."""

from typing import TYPE_CHECKING

from mjfleet.env.term import TermCfg, bind
from mjfleet.errors import require
from mjfleet.scene.actuators.controllers import MotorGroup

if TYPE_CHECKING:
    from mjfleet.env.env import Env


def bind_control_laws(env: "Env") -> dict[str, MotorGroup]:
    """Returns the motors of each, by its config key."""
    scene, groups = env.scene, {}
    for entity in scene.entities.values():
        for name, cfg in scene.cfg.entities[entity.name].actuators.items():
            if cfg.func is not None:
                key = f"scene.entities.{entity.name}.actuators.{name}"
                motors = groups[key] = scene.motors.group([item for item in entity.actuators if item.law is cfg])
                law = bind(env, key, TermCfg(cfg.func, cfg.params), given=(motors,))
                if scene.readings.rehearsing:
                    shape = tuple(getattr(law(), "shape", ()))
                    require(shape == motors.pos.shape, f"{key}: returns {shape}, not a torque for each world and joint")
                scene.motors.laws.append((motors, law))
    return groups

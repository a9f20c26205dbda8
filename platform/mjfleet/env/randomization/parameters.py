"""The table of what can be randomized. To add a model field, add it to `Payload` and give it a row here."""

import math
from dataclasses import dataclass
from typing import Literal

_XYZ, _RGB = ("x", "y", "z"), ("r", "g", "b")


@dataclass(frozen=True)
class Parameter:
    element: Literal["body", "joint", "geom", "actuator", "mesh", "camera", "world"]
    """What a term's `names` select."""
    writes: tuple[str, ...] = ()
    """The model fields that it changes. With none, the env itself applies it."""
    nominal: float | None = None
    """None: the value in each world's own variant."""
    axes: tuple[str, ...] = ()
    default_axes: tuple[str, ...] | None = None
    """None: all."""
    minimum: float = 0.0
    maximum: float = math.inf
    positive: bool = False
    """Whether reaching the minimum is an error too."""
    whole: bool = False
    lifecycle: Literal["init", "reset", "interval"] = "reset"

    @property
    def width(self) -> int:
        """How many numbers each element has. On an interval, that is the magnitude alone."""
        return 1 if self.lifecycle == "interval" else len(self.axes) or 1


PARAMETERS = {
    # Init: these make variants.
    "geom_size": Parameter("geom", nominal=1.0, axes=_XYZ, positive=True, lifecycle="init"),
    "mesh_scale": Parameter("mesh", nominal=1.0, axes=_XYZ, positive=True, lifecycle="init"),
    # Reset: model fields, as they are.
    "body_mass": Parameter("body", ("body_mass",), positive=True),
    "body_ipos": Parameter("body", ("body_ipos",), axes=_XYZ, minimum=-math.inf),
    "body_inertia": Parameter("body", ("body_inertia",), axes=_XYZ, positive=True),
    "dof_armature": Parameter("joint", ("dof_armature",)),
    "dof_damping": Parameter("joint", ("dof_damping",)),
    "dof_frictionloss": Parameter("joint", ("dof_frictionloss",)),
    "geom_friction": Parameter(
        "geom", ("geom_friction",), axes=("slide", "spin", "roll"), default_axes=("slide",), positive=True
    ),
    "gravity": Parameter("world", ("gravity",), axes=_XYZ, default_axes=("z",), minimum=-math.inf),
    "kp": Parameter("actuator", ("kp",), positive=True),
    "kd": Parameter("actuator", ("kd",)),
    # Reset: turned into model fields by the engine, in this order.
    "body_iquat": Parameter("body", ("body_iquat",), 0.0, _XYZ, minimum=-math.inf),  # a rotation vector, rad
    "pseudo_inertia": Parameter(
        "body",
        ("body_mass", "body_ipos", "body_inertia", "body_iquat"),
        nominal=0.0,
        axes=("alpha", "d1", "d2", "d3", "s12", "s13", "s23", "t1", "t2", "t3"),
        default_axes=("alpha",),
        minimum=-math.inf,
    ),
    "payload": Parameter("body", ("body_mass",), 0.0),  # kg, as a point at the centre of mass
    "motor_strength": Parameter("actuator", ("kp", "kd", "actuator_forcerange"), 1.0, positive=True),
    # Reset: applied by the env.
    "pd_kp": Parameter("actuator", positive=True),
    "pd_kd": Parameter("actuator"),
    "law_gain": Parameter("actuator", minimum=-math.inf),
    "encoder_bias": Parameter("joint", nominal=0.0, minimum=-math.inf),  # rad
    "action_delay": Parameter("world", nominal=0.0, whole=True),  # control steps
    "observation_delay": Parameter("world", nominal=0.0, whole=True),
    # Reset: applied to what cameras see.
    "camera_pos": Parameter("camera", nominal=0.0, axes=_XYZ, minimum=-math.inf),  # m, along its own axes
    "camera_rot": Parameter("camera", nominal=0.0, axes=_XYZ, minimum=-math.inf),  # a rotation vector, rad
    "camera_fovy": Parameter("camera", positive=True, maximum=179.0),  # degrees
    "camera_delay": Parameter("camera", nominal=0.0, whole=True),  # control steps
    "depth_noise": Parameter("camera", nominal=0.0),  # each pixel's deviation, as a share of its depth
    "depth_dropout": Parameter("camera", nominal=0.0, maximum=1.0),  # the share of pixels without a reading
    "body_color": Parameter("body", nominal=0.0, axes=_RGB, minimum=-math.inf),  # added to colours from 0 to 1
    "ground_color": Parameter("world", nominal=0.0, axes=_RGB, minimum=-math.inf),
    "light_intensity": Parameter("world", nominal=1.0, axes=_RGB),
    "light_rot": Parameter("world", nominal=0.0, axes=_XYZ, minimum=-math.inf),  # turns all lights, rad
    # Interval: each episode draws a magnitude, and each firing a direction.
    "push": Parameter("world", nominal=0.0, axes=_XYZ, default_axes=("x", "y"), lifecycle="interval"),  # m/s
    "body_force": Parameter("body", nominal=0.0, axes=_XYZ, lifecycle="interval"),  # N
}

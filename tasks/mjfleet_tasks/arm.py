"""A six-axis table-top arm with a parallel gripper, made of primitive shapes."""

import mujoco

# Each link: its joint's axis, its range in rad, its length along z in m, its mass in kg, its radius in m.
_LINKS = {
    "waist": ((0, 0, 1), 2.8, 0.12, 1.5, 0.05),
    "shoulder": ((0, 1, 0), 1.9, 0.32, 1.2, 0.035),
    "elbow": ((0, 1, 0), 2.8, 0.20, 0.7, 0.03),
    "forearm": ((0, 0, 1), 2.8, 0.10, 0.3, 0.026),
    "wrist": ((0, 1, 0), 2.2, 0.05, 0.2, 0.024),
    "flange": ((0, 0, 1), 2.8, 0.03, 0.3, 0.022),
}
_STROKE = 0.05  # m that each finger travels
_WHITE, _DARK = (0.88, 0.89, 0.9, 1), (0.2, 0.22, 0.26, 1)
_GEOM = mujoco.mjtGeom


def spec() -> mujoco.MjSpec:
    """Straight up at zero. Only the finger pads collide, and the site `grasp` lies between them."""
    model = mujoco.MjSpec()
    model.modelname = "arm"
    model.compiler.degree = False
    model.default.geom.contype = model.default.geom.conaffinity = 0
    body, offset = model.worldbody.add_body(name="base"), 0.04
    body.add_geom(type=_GEOM.mjGEOM_CYLINDER, size=(0.08, 0.02, 0), pos=(0, 0, 0.02), rgba=_DARK)
    for name, (axis, limit, length, mass, radius) in _LINKS.items():
        # An industrial arm's controller cancels gravity, and `gravcomp` stands for that.
        body, offset = body.add_body(name=name, pos=(0, 0, offset), gravcomp=1), length
        body.add_joint(name=name, axis=axis, range=(-limit, limit))
        body.add_geom(
            type=_GEOM.mjGEOM_CAPSULE, size=(radius, 0, 0), fromto=(0, 0, 0, 0, 0, length), mass=mass, rgba=_WHITE
        )
    body.add_geom(type=_GEOM.mjGEOM_BOX, size=(0.022, _STROKE + 0.015, 0.012), pos=(0, 0, 0.045), mass=0.1, rgba=_DARK)
    body.add_site(name="grasp", pos=(0, 0, 0.115), size=(0.004, 0, 0), group=4)
    for name, side in (("left", 1), ("right", -1)):
        finger = body.add_body(name=f"{name}_finger", pos=(0, 0.006 * side, 0.095), gravcomp=1)
        finger.add_joint(name=f"{name}_finger", type=mujoco.mjtJoint.mjJNT_SLIDE, axis=(0, side, 0), range=(0, _STROKE))
        pad = finger.add_geom(name=f"{name}_pad", type=_GEOM.mjGEOM_BOX, size=(0.016, 0.006, 0.038), mass=0.05)
        pad.contype, pad.rgba = 1, _DARK
        pad.solimp[:2] = 0.98, 0.995  # contacts soften with mass, so a default pad would sink into light objects
    return model

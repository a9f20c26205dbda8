"""A model's masses and inertias."""

import mujoco
import numpy as np


def freeze_inertias(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """State each body's compiled inertia, so that removing or adding geoms cannot change it."""
    spec.compiler.inertiafromgeom = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO
    spec.compiler.settotalmass = -1
    for body in spec.bodies[1:]:
        body.explicitinertial = True
        body.mass, body.inertia = model.body_mass[body.id], model.body_inertia[body.id]
        body.ipos, body.iquat = model.body_ipos[body.id], model.body_iquat[body.id]
        body.fullinertia[0] = np.nan  # MuJoCo's mark for "not given"
        body.ialt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT

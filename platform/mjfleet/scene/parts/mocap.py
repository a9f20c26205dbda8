"""Puts mocap bodies where a keyframe has them. Nothing moves them later, so their pose can be the model's."""

import mujoco
import numpy as np


def place_mocap_bodies(spec: mujoco.MjSpec, model: mujoco.MjModel, keyed: mujoco.MjData) -> bool:
    """`model` is `spec`, compiled. Returns whether the spec changed."""
    resting = mujoco.MjData(model)
    if np.array_equal(resting.mocap_pos, keyed.mocap_pos) and np.array_equal(resting.mocap_quat, keyed.mocap_quat):
        return False
    _state_derived_values(spec, model)
    for body in [body for body in spec.bodies if body.mocap]:
        number = model.body_mocapid[body.id]
        body.set_frame(spec.worldbody.add_frame())
        body.pos, body.quat = keyed.mocap_pos[number], keyed.mocap_quat[number]
        body.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    return True


def _state_derived_values(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """The compiler takes anchors and rest lengths from the model's own pose, which is about to change."""
    for tendon in spec.tendons:
        tendon.springlength = model.tendon_lengthspring[tendon.id]
    for equality in spec.equalities:
        index = equality.id
        if not (model.eq_obj1id[index] and model.eq_obj2id[index]) and equality.objtype == mujoco.mjtObj.mjOBJ_BODY:
            continue  # its anchor in the world must follow init_state
        if equality.type == mujoco.mjtEq.mjEQ_WELD:
            equality.data = model.eq_data[index]
        elif equality.type == mujoco.mjtEq.mjEQ_CONNECT and equality.objtype == mujoco.mjtObj.mjOBJ_BODY:
            bodies = [spec.body(model.body(ids[index]).name) for ids in (model.eq_obj1id, model.eq_obj2id)]
            anchors = np.split(model.eq_data[index, :6], 2)
            equality.name1, equality.name2 = (
                body.add_site(name=f"_anchor{index}_{end}", pos=anchor, group=5).name
                for end, (body, anchor) in enumerate(zip(bodies, anchors, strict=True))
            )
            equality.objtype = mujoco.mjtObj.mjOBJ_SITE

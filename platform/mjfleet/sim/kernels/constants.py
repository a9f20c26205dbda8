"""The constants that MuJoCo derives from masses and inertias.

`set_const` solves for each dof, each body's six directions and each actuator in turn, and works out much that no
mass changes. Here the mass matrix is inverted once, and one launch serves all bodies.
"""

from typing import Any

import mujoco
import mujoco_warp as mjw
import warp as wp

wp.set_module_options({"enable_backward": False})

_FREE, _BALL = int(mujoco.mjtJoint.mjJNT_FREE), int(mujoco.mjtJoint.mjJNT_BALL)
_SLIDER = 2  # `body_simple` of a childless body that only slides along its own axes
_OF_BODIES = ("body_subtreemass", "body_invweight0", "dof_invweight0", "meaninertia")


def derived_fields(model: mujoco.MjModel) -> tuple[str, ...]:
    return (*_OF_BODIES, "tendon_invweight0", "actuator_acc0") if _needs_all(model) else _OF_BODIES


def derive(layout: mujoco.MjModel, model: Any, data: Any) -> None:
    """Refresh `derived_fields`, which must have a row for each world. It overwrites `data`."""
    if _needs_all(layout):
        mjw.set_const(model, data, restore=False)
        return
    worlds, dofs = data.nworld, model.nv
    mjw.set_const_fixed(model, data)
    wp.launch(_rest, (worlds, model.nq), [model.qpos0, data.qpos])
    for stage in (mjw.kinematics, mjw.com_pos, mjw.crb, mjw.factor_m):
        stage(model, data)
    identity, inverse = (wp.empty((dofs, worlds, dofs), dtype=float) for _ in range(2))
    wp.launch(_identity, identity.shape, [identity])
    for dof in range(dofs):
        mjw.solve_m(model, data, inverse[dof], identity[dof])
    wp.launch(_mean_inertia, worlds, [model.M_rowadr, model.M_rownnz, data.M, model.stat.meaninertia])
    joints = [model.dof_jntid, model.jnt_type, model.jnt_dofadr]
    wp.launch(_dof_weights, (worlds, dofs), [*joints, inverse, model.dof_invweight0])
    tree = [model.body_weldid, model.body_rootid, model.body_dofadr, model.body_dofnum, model.dof_parentid]
    frames = [data.xipos, data.subtree_com, data.cdof]
    wp.launch(_body_weights, (worlds, model.nbody), [*tree, *frames, inverse, model.body_invweight0])
    if (layout.body_simple == _SLIDER).any():
        bodies = [model.body_simple, model.body_mass, model.body_dofadr, model.body_dofnum]
        wp.launch(_slider_weights, (worlds, model.nbody), [*bodies, model.body_invweight0, model.dof_invweight0])


def _needs_all(model: mujoco.MjModel) -> bool:
    """Tendons and muscles have constants of their own."""
    muscles = (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_MUSCLE).any()
    muscles |= (model.actuator_biastype == mujoco.mjtBias.mjBIAS_MUSCLE).any()
    return bool(model.ntendon or muscles or not model.nv)


@wp.kernel
def _rest(qpos0: wp.array2d[float], qpos: wp.array2d[float]) -> None:
    world, column = wp.tid()
    qpos[world, column] = qpos0[world % qpos0.shape[0], column]


@wp.kernel
def _identity(matrices: wp.array3d[float]) -> None:
    row, world, column = wp.tid()
    matrices[row, world, column] = wp.where(row == column, 1.0, 0.0)


@wp.kernel
def _mean_inertia(starts: wp.array[int], lengths: wp.array[int], mass: wp.array2d[float], out: wp.array[float]) -> None:
    world = wp.tid()
    total = wp.float32(0.0)
    for dof in range(starts.shape[0]):
        total += mass[world, starts[dof] + lengths[dof] - 1]  # a sparse row ends on the diagonal
    out[world] = total / float(starts.shape[0])


@wp.kernel
def _dof_weights(
    joints: wp.array[int],
    kinds: wp.array[int],
    starts: wp.array[int],
    inverse: wp.array3d[float],
    out: wp.array2d[float],
) -> None:
    """The inverse's diagonal, averaged over each three dofs of a ball or a free joint."""
    world, dof = wp.tid()
    kind = kinds[joints[dof]]
    count = wp.where(kind == _FREE or kind == _BALL, 3, 1)  # noqa: SIM109
    first = dof - (dof - starts[joints[dof]]) % count
    total = wp.float32(0.0)
    for other in range(first, first + count):
        total += inverse[other, world, other]
    out[world, dof] = total / float(count)


@wp.kernel
def _body_weights(
    welded_to: wp.array[int],
    roots: wp.array[int],
    first_dofs: wp.array[int],
    dof_counts: wp.array[int],
    dof_parents: wp.array[int],
    centres: wp.array2d[wp.vec3],
    tree_centres: wp.array2d[wp.vec3],
    motions: wp.array2d[wp.spatial_vector],
    inverse: wp.array3d[float],
    out: wp.array2d[wp.vec2],
) -> None:
    """The mean diagonal of J M^-1 J^T at a body's centre of mass, for translation and for rotation."""
    world, body = wp.tid()
    jointed = welded_to[body]
    last = wp.where(dof_counts[jointed] > 0, first_dofs[jointed] + dof_counts[jointed] - 1, -1)
    lever = centres[world, body] - tree_centres[world, roots[body]]
    moving, turning = wp.float32(0.0), wp.float32(0.0)
    i = wp.int32(last)
    while i >= 0:
        moved, turned = wp.vec3(0.0), wp.vec3(0.0)
        j = wp.int32(last)
        while j >= 0:
            moved += inverse[i, world, j] * _velocity(motions[world, j], lever)
            turned += inverse[i, world, j] * wp.spatial_top(motions[world, j])
            j = dof_parents[j]
        moving += wp.dot(moved, _velocity(motions[world, i], lever)) / 3.0
        turning += wp.dot(turned, wp.spatial_top(motions[world, i])) / 3.0
        i = dof_parents[i]
    out[world, body] = wp.vec2(moving, turning)


@wp.kernel
def _slider_weights(
    kinds: wp.array[int],
    masses: wp.array2d[float],
    first_dofs: wp.array[int],
    dof_counts: wp.array[int],
    body_weights: wp.array2d[wp.vec2],
    dof_weights: wp.array2d[float],
) -> None:
    """MuJoCo takes no mean over the three directions for these, and leaves out the armature."""
    world, body = wp.tid()
    if kinds[body] == _SLIDER:
        weight = 1.0 / masses[world % masses.shape[0], body]
        body_weights[world, body] = wp.vec2(weight, 0.0)
        for dof in range(first_dofs[body], first_dofs[body] + dof_counts[body]):
            dof_weights[world, dof] = weight


@wp.func
def _velocity(motion: wp.spatial_vector, lever: wp.vec3) -> wp.vec3:
    return wp.spatial_bottom(motion) + wp.cross(wp.spatial_top(motion), lever)

"""Finds the worlds that a step ruined. Warp has no automatic reset, and raises nothing."""

import warp as wp

wp.set_module_options({"enable_backward": False})


@wp.kernel
def flag_worlds(
    qvel: wp.array2d[float],
    ctrl: wp.array2d[float],
    overflow: wp.array[int],
    top_speed: float,
    diverged: wp.array[bool],
    overflowed: wp.array[bool],
) -> None:
    world = wp.tid()
    overflowed[world] = overflow[world] != 0
    for dof in range(qvel.shape[1]):
        if not wp.isfinite(qvel[world, dof]) or wp.abs(qvel[world, dof]) >= top_speed:
            diverged[world] = True
    for column in range(ctrl.shape[1]):
        if not wp.isfinite(ctrl[world, column]):
            diverged[world] = True

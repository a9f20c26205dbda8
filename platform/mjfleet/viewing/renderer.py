"""The program that `video` starts. It imports nothing of mjfleet, so that it starts quickly."""

import pickle
import sys
from collections.abc import Sequence

import imageio_ffmpeg
import mujoco
import numpy as np

GHOST_RGBA = (0.1, 0.75, 0.3, 0.35)


class Sun:
    """Lets the scene's light cast shadows within `reach` m of a point. Make it before the renderer.

    MuJoCo maps shadows in a box in front of the light, whose size goes by the whole model's. A box around all of a
    terrain is too coarse for a leg, and one that stays in place loses a robot that walks.
    """

    def __init__(self, model: mujoco.MjModel, reach: float) -> None:
        self._lights, self._reach = [i for i in range(model.nlight) if model.light(i).name == "viewing:sun"], reach
        self._too_large = (model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE) | (model.geom_rbound > reach)
        model.light_castshadow[self._lights] = True
        planes, extent = model.vis.map, model.stat.extent
        planes.shadowclip = reach / extent
        planes.znear, planes.zfar = min(planes.znear, 0.05 * reach / extent), max(planes.zfar, 20 * reach / extent)

    def aim(self, data: mujoco.MjData, target: np.ndarray) -> None:
        """Call after the kinematics, which put the light back."""
        data.light_xpos[self._lights] = target - 5 * self._reach * data.light_xdir[self._lights]

    def exclude_ground(self, scene: mujoco.MjvScene) -> None:
        """Under a software renderer, ground that casts shadows speckles itself beyond the edge of the box."""
        for geom in scene.geoms[: scene.ngeom]:
            if geom.objtype == mujoco.mjtObj.mjOBJ_GEOM and self._too_large[geom.objid]:
                geom.category = mujoco.mjtCatBit.mjCAT_DECOR  # which receives shadows, and casts none


def bounds(data: mujoco.MjData, geoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box around some geoms, m. Without any, around the whole model."""
    model, centres, radii = data.model, data.geom_xpos[geoms], data.model.geom_rbound[geoms, None]
    if not radii.any():
        return model.stat.center - model.stat.extent / 2, model.stat.center + model.stat.extent / 2
    return (centres - radii).min(axis=0), (centres + radii).max(axis=0)


def framing(model: mujoco.MjModel, qpos: np.ndarray) -> tuple[np.ndarray, float]:
    """The middle and the diagonal of a box around the entities, m."""
    data = mujoco.MjData(model)
    data.qpos[:] = qpos
    mujoco.mj_kinematics(model, data)
    low, high = bounds(data, model.geom_bodyid > 0)
    return (low + high) / 2, float(np.linalg.norm(high - low))


def add_ghost(scene: mujoco.MjvScene, data: mujoco.MjData, entity: str, qpos: np.ndarray) -> None:
    """Add an entity's geoms once more, translucent, in another pose. `data` is room for that."""
    model, first, options = data.model, scene.ngeom, mujoco.MjvOption()
    data.qpos[:], options.sitegroup[:] = qpos, False
    mujoco.mj_kinematics(model, data)
    mujoco.mjv_addGeoms(model, data, options, mujoco.MjvPerturb(), mujoco.mjtCatBit.mjCAT_ALL, scene)
    for geom in scene.geoms[first : scene.ngeom]:
        is_geom = geom.objtype == mujoco.mjtObj.mjOBJ_GEOM
        if is_geom and model.body(model.geom_bodyid[geom.objid]).name.startswith(f"{entity}/"):
            geom.rgba[:], geom.matid, geom.transparent = GHOST_RGBA, -1, True
            geom.category = mujoco.mjtCatBit.mjCAT_DECOR  # which casts no shadow
        else:
            geom.type = mujoco.mjtGeom.mjGEOM_NONE


def enlarged(picture: np.ndarray, height: int, max_width: int) -> np.ndarray:
    """With sharp pixels, as a policy has them."""
    factor = min(height / len(picture), max_width / picture.shape[1])
    rows, columns = ((np.arange(max(1, int(side * factor))) / factor).astype(int) for side in picture.shape[:2])
    return picture[rows][:, columns]


def render(
    model: mujoco.MjModel,
    qpos: np.ndarray,
    fps: float,
    path: str,
    size: tuple[int, int],
    ghost: tuple[str, np.ndarray] | None = None,
    pictures: Sequence[np.ndarray] = (),
) -> None:
    model.vis.global_.offwidth, model.vis.global_.offheight = size
    model.vis.quality.shadowsize = 1024  # the default takes most of a software renderer's time
    data, ghost_data, camera = mujoco.MjData(model), mujoco.MjData(model), mujoco.MjvCamera()
    middle, diagonal = framing(model, qpos[0])
    camera.azimuth, camera.elevation, camera.lookat[:], camera.distance = 135, -20, middle, 1.3 * diagonal
    sun = Sun(model, reach=diagonal)
    # A floating robot is followed. For a fixed one, the camera stays where it sees everything.
    follows = model.body_dofnum[1] == 6
    with mujoco.Renderer(model, size[1], size[0]) as renderer:
        writer = imageio_ffmpeg.write_frames(path, size, fps=fps, macro_block_size=2, ffmpeg_log_level="error")
        writer.send(None)
        for number, state in enumerate(qpos):
            data.qpos[:] = state
            mujoco.mj_fwdPosition(model, data)
            if follows and number:
                camera.lookat[:] += 0.2 * (data.xpos[1] - camera.lookat)
            sun.aim(data, data.xpos[1] if follows else middle)
            renderer.update_scene(data, camera)
            sun.exclude_ground(renderer.scene)
            if ghost:
                add_ghost(renderer.scene, ghost_data, ghost[0], ghost[1][number])
            frame = renderer.render()
            if pictures:
                inset = enlarged(pictures[number], size[1] // 3, size[0])
                frame[: len(inset), : inset.shape[1]] = inset
            writer.send(frame)
        writer.close()


if __name__ == "__main__":
    render(*pickle.load(sys.stdin.buffer))

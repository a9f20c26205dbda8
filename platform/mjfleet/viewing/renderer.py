"""The program that `video` starts. It imports nothing of mjfleet, so that it starts quickly."""

import pickle
import sys

import imageio_ffmpeg
import mujoco
import numpy as np


def render(model: mujoco.MjModel, qpos: np.ndarray, fps: float, path: str, size: tuple[int, int]) -> None:
    model.vis.global_.offwidth, model.vis.global_.offheight = size
    model.vis.quality.shadowsize = 1024  # the default takes most of a software renderer's time
    data, camera = mujoco.MjData(model), mujoco.MjvCamera()
    camera.azimuth, camera.elevation = 135, -20
    # A floating robot is followed. For a fixed one, the camera stays where it sees everything.
    follows = model.body_dofnum[1] == 6
    with mujoco.Renderer(model, size[1], size[0]) as renderer:
        writer = imageio_ffmpeg.write_frames(path, size, fps=fps, macro_block_size=2, ffmpeg_log_level="error")
        writer.send(None)
        for number, state in enumerate(qpos):
            data.qpos[:] = state
            mujoco.mj_fwdPosition(model, data)
            if number == 0:
                own = model.geom_bodyid > 0
                centres, radii = data.geom_xpos[own], model.geom_rbound[own, None]
                low, high = (centres - radii).min(axis=0), (centres + radii).max(axis=0)
                camera.lookat[:], camera.distance = (low + high) / 2, 1.3 * np.linalg.norm(high - low)
            elif follows:
                camera.lookat[:] += 0.2 * (data.xpos[1] - camera.lookat)
            renderer.update_scene(data, camera)
            writer.send(renderer.render())
        writer.close()


if __name__ == "__main__":
    render(*pickle.load(sys.stdin.buffer))

"""A camera's images against the bare renderer on the same worlds, and rays over a height field against MuJoCo's."""

from functools import partial

import mujoco
import mujoco_warp as mjw
import numpy as np
import torch

import mjfleet
from mjfleet.bench.timing import Figure, interleave

WORLDS = 256
SPOILING = ("depth_noise", "depth_dropout", "camera_delay")


def images(backend: str, data: str, spoiled: bool) -> None:
    left_out = [] if spoiled else [f"task.randomization.{name}=null" for name in SPOILING]
    task = mjfleet.load_task("lift_depth", [f"+scene.sensors.wrist.data=[{data}]", *left_out])
    env = mjfleet.make_env(task, WORLDS, backend=mjfleet.BackendCfg(backend))
    env.reset()
    geoms = env.scene["wrist"].renderer.geoms

    def bare(model: object, data: object) -> None:
        mjw.refit_bvh(model, data, geoms.context)
        mjw.render(model, data, geoms.context)

    def ours() -> None:
        env.cameras.advance()
        env.observations.images["actor/depth"].record(None)

    seconds = interleave({"ours": ours, "bare": partial(geoms.engine.run, bare)})
    print(
        Figure.of(
            f"{backend}, {data}{', with noise' * spoiled}: images/s", "", [WORLDS / time for time in seconds["ours"]]
        )
    )
    print(Figure.ratio(f"{backend}, {data}: that rate / the bare renderer's", seconds["bare"], seconds["ours"]))


def rays(elevation: float) -> None:
    around = np.linspace(-np.pi, np.pi, 16, endpoint=False).round(3).tolist()
    lidar = f"{{type:raycast,entity:robot,pos:[0,0,0.1],elevations:[{elevation}],azimuths:{around}}}"
    env = mjfleet.make_env(mjfleet.load_task("go1_rough", [f"+scene.sensors.lidar={lidar}"]), 32)
    env.reset()
    model, sensor, states = env.scene.model, env.scene["lidar"], []
    for qpos in env.sim.qpos:
        states.append(data := mujoco.MjData(model))
        data.qpos[:] = qpos
        mujoco.mj_kinematics(model, data)

    def plain() -> None:
        for data in states:
            for site in map(data.site, sensor.sites):
                mujoco.mj_ray(
                    model, data, site.xpos, site.xmat[2::3].copy(), None, True, model.site_bodyid[site.id], None
                )

    def ours() -> None:
        env.scene.invalidate()
        sensor.distances.sum().item()

    seconds = interleave({"plain": plain, "ours": ours}, turns=5)
    print(Figure.ratio(f"rays at an elevation of {elevation}: mj_ray's time / ours", seconds["plain"], seconds["ours"]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for backend, data in [("pool", "depth"), ("warp", "depth"), ("pool", "depth,rgb,segmentation")]:
        images(backend, data, spoiled=False)
    images("pool", "depth", spoiled=True)
    for elevation in (0.0, -0.5, -1.5708):
        rays(elevation)

"""The markers of one world: its commands, its contacts, and what its scans and rays meet."""

from collections.abc import Iterator

import mujoco
import numpy as np
import torch

from mjfleet.env.env import Env
from mjfleet.env.markers import Color, Marker
from mjfleet.scene.sensors.scans import HeightScan, HeightScanCfg, RayCastSensor, RayCastSensorCfg
from mjfleet.sim.queries import scan_points

KINDS = ("Commands", "Contacts", "Scans and rays")
MARKER_RADIUS = 0.018  # of a ball of size 1, as a share of the diagonal of the entities' box

_CONTACT: Color = (255, 130, 0)
_HEIGHT: Color = (150, 50, 220)
_RAY: Color = (0, 180, 200)
_POINT_SIZE = 0.6  # scans have many points, which must not hide the robot


def markers_of(env: Env, world: int, data: mujoco.MjData) -> dict[str, list[Marker]]:
    """By kind. `world` indexes the env, and `data` is room for the physics model of its variant."""
    data.qpos[:], data.qvel[:] = env.sim.qpos[world].cpu(), env.sim.qvel[world].cpu()
    mujoco.mj_fwdPosition(data.model, data)
    mujoco.mj_comVel(data.model, data)
    commands = [marker for command in env.commands.values() for marker in command.markers(env, world, data)]
    contacts = [Marker(pos, color=_CONTACT) for pos in data.contact.pos[data.contact.exclude == 0]]
    return dict(zip(KINDS, (commands, contacts, list(_sensed_points(env, world, data))), strict=True))


def _sensed_points(env: Env, world: int, data: mujoco.MjData) -> Iterator[Marker]:
    """Heights and distances are the sensors' own, so a marker off the ground shows a wrong reading."""
    for name, cfg in env.cfg.scene.sensors.items():
        sensor = env.scene.sensors[name]
        if isinstance(sensor, HeightScan) and isinstance(cfg, HeightScanCfg):
            pos, axes = torch.tensor(data.xpos[sensor.body]), torch.tensor(data.xmat[sensor.body]).view(3, 3)
            places = scan_points(pos[None], axes[None], sensor.offsets.cpu().double(), cfg.alignment)[0]
            points = np.column_stack([places, sensor.heights[world].cpu()])
            yield from (Marker(point, color=_HEIGHT, size=_POINT_SIZE) for point in points)
        elif isinstance(sensor, RayCastSensor) and isinstance(cfg, RayCastSensorCfg):
            distances = sensor.distances[world].cpu().numpy()
            sites = data.model.site(f"{name}:0").id + np.arange(len(distances))
            ends = data.site_xpos[sites] + distances[:, None] * data.site_xmat[sites, 2::3]  # along each site's z
            hits = ends[distances < np.float32(cfg.max_distance)]
            yield from (Marker(point, color=_RAY, size=_POINT_SIZE) for point in hits)

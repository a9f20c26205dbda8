"""Generated terrain, its curriculum, and the sensors that look at it."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import mujoco
import numpy as np
import pytest
import torch

import mjfleet
from helpers import assert_same, entity, passive_task, read_metrics, settings, task, zeros
from mjfleet import (
    ConfigError,
    HeightScanCfg,
    InitialStateCfg,
    PatchCfg,
    RayCastSensorCfg,
    SceneBuilder,
    SceneCfg,
    TerminationTermCfg,
    TerrainCfg,
    TerrainCurriculumCfg,
    VariantEntityCfg,
)
from mjfleet_tasks import props

PATCHES = {
    "bumps": PatchCfg("noise", (0.02, 0.1)),
    "hill": PatchCfg("slope", (0.1, 0.4)),
    "pit": PatchCfg("stairs", (-0.05, -0.15), width=0.4),
    "blocks": PatchCfg("obstacles", (0.05, 0.2), width=0.5, columns=2),
}
ROUGH = TerrainCfg("generator", patches=PATCHES, rows=3, patch_size=4.0, platform=0.8)
DRONE = """<mujoco><option gravity="0 0 0"/><worldbody><body name="hull" pos="0 0 1"><freejoint/>
  <geom size=".1" contype="0" conaffinity="0"/></body></worldbody></mujoco>"""
DOWN = np.array([0.0, 0.0, -1.0])


def drone(terrain=ROUGH, sensors=None, **changes):
    return passive_task(SceneCfg({"robot": entity(DRONE)}, terrain, sensors or {}), **changes)


def surface(model, points):
    """Heights by MuJoCo's own rays."""
    data, geom = mujoco.MjData(model), model.geom("terrain").id
    mujoco.mj_forward(model, data)
    return np.array([9 - mujoco.mj_rayHfield(model, data, geom, np.array([x, y, 9.0]), DOWN) for x, y in points])


def scatter(env, seed=0):
    """Put the worlds anywhere over the terrain, at any tilt."""
    random = np.random.default_rng(seed)
    quats = random.normal(size=(env.num_envs, 4)) * [1, 0.2, 0.2, 1]
    places = random.uniform([-5, -9, 1], [5, 9, 1.5], (env.num_envs, 3))
    qpos = np.hstack([places, quats / np.linalg.norm(quats, axis=1, keepdims=True)])
    env.reset(given=mjfleet.ResetPlan(env.sim.all_ids, torch.tensor(qpos, dtype=torch.float32)))
    return qpos


def test_patches_have_the_stated_shape_and_grow_with_the_row():
    model = SceneBuilder(drone().scene).view()[1]
    for row, (grade, step) in enumerate([(0.1, 0.05), (0.25, 0.1), (0.4, 0.15)]):
        x = 4.0 * (row - 1)
        hill = surface(model, [(x + out, -4.0) for out in (0.0, 0.3, 1.0, 1.9)])
        np.testing.assert_allclose(hill, grade * np.array([1.6, 1.6, 1.0, 0.1]), atol=1e-6)
        pit = surface(model, [(x, out) for out in (0.0, 0.6, 1.0, 1.4, 1.8)])
        np.testing.assert_allclose(pit, -step * np.array([4, 4, 3, 2, 1]), atol=1e-6)
    inside = np.random.default_rng(0).uniform(-1.9, 1.9, (400, 2))
    for y, heights in ((-8.0, (0.02, 0.1)), (4.0, (0.05, 0.2))):
        for x, height in zip((-4.0, 4.0), heights, strict=True):
            assert 0.7 * height < np.ptp(surface(model, inside + np.array([x, y]))) <= height + 1e-6


def test_seed_decides_the_terrain():
    np.testing.assert_array_equal(replace(ROUGH).heights, ROUGH.heights)
    assert not np.array_equal(replace(ROUGH, seed=1).heights, ROUGH.heights)
    assert not np.array_equal(ROUGH.heights[130:170], ROUGH.heights[170:210]), "two columns of one kind differ"


def test_exported_scene_has_the_terrain_with_a_marker_on_each_origin(tmp_path):
    SceneBuilder(drone().scene).to_zip(tmp_path / "scene.zip")
    model = mujoco.MjSpec.from_zip(str(tmp_path / "scene.zip")).compile()
    markers = model.site_pos[model.site_group == 4]
    np.testing.assert_allclose(markers, ROUGH.origins.reshape(15, 3), atol=1e-5)
    np.testing.assert_allclose(markers[:, 2], surface(model, markers[:, :2] + 0.01), atol=1e-4)


@pytest.mark.parametrize(("limit", "rows"), [(None, [0, 1, 2]), (1, [0, 1, 0]), (0, [0, 0, 0])])
def test_worlds_start_on_their_patch(limit, rows):
    env = mjfleet.make_env(drone(replace(ROUGH, max_init_terrain_level=limit)), 15)
    env.reset()
    np.testing.assert_allclose(env.sim.qpos[:, :3], ROUGH.origins[rows].reshape(15, 3) + np.array([0, 0, 1]), atol=1e-6)
    np.testing.assert_allclose(env.scene.ground.clearance(env.sim.qpos[:, :3]), 1.0, atol=1e-5)


def test_curriculum_moves_worlds_by_how_their_episode_ended():
    terrain = replace(ROUGH, curriculum=TerrainCurriculumCfg(distance=1.0))
    crashed = {"crashed": TerminationTermCfg("root_below", {"height": 0.0})}
    env = mjfleet.make_env(drone(terrain, terminations=crashed, episode_length_s=0.008), 15)
    env.reset()
    qpos = env.sim.qpos.clone()
    qpos[0::5, 0] += 1.1  # far enough
    qpos[1::5, 0] += 0.9
    qpos[2::5, 0] += 1.1  # far enough, but failed
    qpos[2::5, 2] = -5.0
    env.reset(given=mjfleet.ResetPlan(env.sim.all_ids, qpos))
    episodes = env.step(zeros(env)).endings.episodes
    assert episodes["terrain/level"].tolist() == [0] * 5 + [1] * 5 + [2] * 5
    levels = [1, 0, 0, 0, 0, 2, 1, 0, 1, 1, 2, 2, 1, 2, 2]
    np.testing.assert_allclose(env.sim.qpos[:, :2], ROUGH.origins[levels, np.arange(15) % 5, :2], atol=1e-6)
    other = mjfleet.make_env(env.cfg, 15)
    other.restore(env.snapshot())
    assert_same(other.snapshot(), env.snapshot())
    assert torch.equal(other.scene.env_origins, env.scene.env_origins)


def test_leaving_the_terrain_is_a_time_out():
    env = mjfleet.make_env(drone(), 2)
    env.reset()
    qpos = env.sim.qpos.clone()
    qpos[:, 0] = torch.tensor([6.4, 6.6])
    env.reset(given=mjfleet.ResetPlan(env.sim.all_ids, qpos))
    step = env.step(zeros(env))
    assert step.truncated.tolist() == [False, True] and step.endings.episodes["termination/off_terrain"].all()


def test_levels_are_logged_and_survive_a_resume_onto_other_actors():
    climbing = replace(ROUGH, rows=8, max_init_terrain_level=0, curriculum=TerrainCurriculumCfg(distance=0.0))
    cfg = drone(climbing, episode_length_s=0.064)  # one episode in each round
    mjfleet.train(cfg, settings(iterations=2))
    mjfleet.train(cfg, settings(iterations=4, actors=3, resume=True))
    assert [(row["terrain/level"], row["terrain/pit/level"]) for row in read_metrics("run")] == [
        (level, level) for level in (1, 2, 3, 4)
    ]
    with pytest.raises(ConfigError, match="cannot change scene.terrain"):
        mjfleet.train(drone(replace(climbing, seed=5), episode_length_s=0.064), settings(iterations=5, resume=True))


def test_height_scans_agree_with_mj_ray(backend):
    sensors = {
        f"{alignment} {output}": HeightScanCfg(entity="robot", offset=(0.2, 0), alignment=alignment, output=output)
        for alignment in ("yaw", "world", "body")
        for output in ("height", "clearance")
    }
    env = mjfleet.make_env(drone(sensors=sensors), 12, backend)
    qpos, model, heights = scatter(env), env.scene.model, ROUGH.heights.astype(float)
    # A ray meets two flat triangles in a cell. They differ from a bilinear patch by at most a quarter of its twist.
    slack = np.abs(np.diff(np.diff(heights, axis=0), axis=1)) / 4
    grid = np.array([(x, y) for x in np.arange(-3, 8) / 10 for y in np.arange(-3, 4) / 10])
    for name, cfg in sensors.items():
        errors = []
        for pose, values in zip(qpos, env.scene[name].data.values.cpu().numpy(), strict=True):
            mujoco.mju_quat2Mat(axes := np.zeros(9), pose[3:])
            yaw = np.arctan2(axes[3], axes[0]) * (cfg.alignment == "yaw")
            turn = [[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]]
            points = pose[:2] + grid @ np.transpose(axes.reshape(3, 3)[:2, :2] if cfg.alignment == "body" else turn)
            expected = surface(model, points) if cfg.output == "height" else pose[2] - surface(model, points)
            x, y = ((points + ROUGH.half_size) / 0.1).astype(int).T
            errors += [np.abs(values - expected)]
            assert (errors[-1] <= slack[y, x] + 2e-5).all(), name
        assert np.median(errors) < 1e-5


def test_height_scan_of_a_plane():
    env = mjfleet.make_env(drone(TerrainCfg(), {"scan": HeightScanCfg(entity="robot", size=(0.2, 0.0))}), 4)
    qpos = scatter(env)
    np.testing.assert_allclose(env.scene["scan"].values, np.tile(qpos[:, 2:3], 3), atol=1e-6)


def test_rays_agree_with_mj_ray_on_any_geometry(backend):
    def furnish(spec):
        for y in range(-8, 9, 2):
            spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, size=(4, 0.3, 0.2), pos=(0, y, 0.5), contype=0)

    rays = RayCastSensorCfg(
        entity="robot", pos=(0.05, 0, 0), size=(0.1, 0), elevations=(-1.2, -0.6, 0.5), azimuths=(0, 2), max_distance=2.5
    )
    cfg = drone(sensors={"rays": rays})
    env = mjfleet.make_env(replace(cfg, scene=replace(cfg.scene, spec_fn=furnish)), 8, backend)
    qpos, model, met = scatter(env), env.scene.model, set()
    data, geom, hull = mujoco.MjData(model), np.zeros(1, np.int32), model.body("robot/hull").id
    for data.qpos[:], found in zip(qpos, env.scene["rays"].data.distances.cpu().numpy(), strict=True):
        mujoco.mj_forward(model, data)
        axes, expected = data.xmat[hull].reshape(3, 3), []
        for x, up, around in [(x, up, around) for x in (0, 0.1) for up in rays.elevations for around in rays.azimuths]:
            direction = axes @ [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
            distance = mujoco.mj_ray(model, data, data.xpos[hull] + axes[:, 0] * x, direction, None, 1, hull, geom)
            expected.append(2.5 if distance < 0 else min(distance, 2.5))
            met.add(int(model.geom_type[geom[0]]) if distance >= 0 else None)
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert met == {None, int(mujoco.mjtGeom.mjGEOM_HFIELD), int(mujoco.mjtGeom.mjGEOM_BOX)}


def test_terrain_is_solid_for_any_contact_type():
    ball = (
        '<mujoco><worldbody><body><freejoint/><geom size=".1" contype="4" conaffinity="2"/></body></worldbody></mujoco>'
    )
    scene = SceneCfg({"robot": entity(ball, init_state=InitialStateCfg(pos=(0.03, 0.02, 0.15)))}, ROUGH)
    env = mjfleet.make_env(passive_task(scene, substeps=200), 15)
    env.reset()
    env.step(zeros(env))
    np.testing.assert_allclose(env.scene.ground.clearance(env.sim.qpos[:, :3]), 0.1, atol=3e-3)


def test_scene_swaps_terrain_under_an_unchanged_task():
    flat, rough = (mjfleet.make_env(task("go1_flat", *choice), 6) for choice in ([], ["scene=go1_rough"]))
    assert rough.scene.env_origins[:, 2].abs().max() > 0.05
    on_plane, on_platform = flat.reset(), rough.reset()
    torch.testing.assert_close(on_platform, on_plane, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scene.terrain.type=plane", "patches needs type: generator"),
        ("scene.terrain.max_init_terrain_level=6", "must be 0 to 5"),
        ("+scene.terrain.resolution=0.3", "patch_size must be a multiple of resolution"),
        ("+scene.terrain.resolution=0.001", "points, beyond 16,777,216"),
        ("scene.terrain.patches.hill.type=slop", "Did you mean 'slope'"),
        ("scene.terrain.patches.bumps.width=0.01", "patches.bumps: width must be at least"),
        ("+scene.terrain.curriculum.entity=robo", "Did you mean 'robot'"),
        ("+scene.env_spacing=2", "leave env_spacing at 0"),
        ("scene.sensors.scan.type=hieght_scan", "scene.sensors.scan: .*Did you mean 'height_scan'"),
        ("+scene.sensors.scan.body=trunck", "scene.sensors.scan: .*Did you mean 'trunk'"),
        ("+scene.sensors.scan.geom=terain", "scene.sensors.scan: .*Did you mean 'terrain'"),
        ("scene.sensors.scan.resolution=0.3", "size must be a multiple of resolution"),
        ("+scene.entities.robot.floating=false", "cannot move the fixed base of robot"),
    ],
)
def test_bad_terrain_is_refused(override, message):
    with pytest.raises(ConfigError, match=message):
        mjfleet.make_env(mjfleet.load_task("go1_rough", [override]), 1)


MEMORY = """
import mjfleet, psutil
from mjfleet.env.task import Task
from mjfleet.fleet.planning.footprint import bytes_per_world

cfg = mjfleet.load_task("go1_rough")
task = Task(cfg, 1)
estimate = bytes_per_world(task, task.variants[0], mjfleet.BackendCfg(), steps=0)
before = psutil.Process().memory_info().rss
env = mjfleet.make_env(cfg, 4096)
env.reset()
print(before, psutil.Process().memory_info().rss, 4096 * estimate)
"""


def test_4096_randomized_rough_worlds_take_under_4_gb_as_estimated():
    output = subprocess.run([sys.executable, "-c", MEMORY], capture_output=True, text=True, check=True).stdout
    before, after, estimate = map(float, output.split())
    print(f"{after / 1e9:.2f} GB in all; worlds {(after - before) / 1e9:.2f} GB, estimated {estimate / 1e9:.2f}")
    assert after < 4e9
    assert after - before == pytest.approx(estimate, rel=0.2)


def test_rays_meet_each_world_s_own_variant(backend):
    blocks = VariantEntityCfg({str(z): partial(props.block, (0.2, 0.2, z), 1.0, (1, 1, 1)) for z in (0.1, 0.2, 0.3)})
    rays = RayCastSensorCfg(entity="robot", pos=(0.01, 0.02, 0), elevations=(-np.pi / 2,))
    env = mjfleet.make_env(
        passive_task(SceneCfg({"robot": entity(DRONE), "block": blocks}, None, {"rays": rays})), 3, backend
    )
    env.reset()
    np.testing.assert_allclose(env.scene["rays"].distances.cpu()[:, 0], [0.9, 0.8, 0.7], atol=1e-5)

"""Images against `mj_ray`, and against MuJoCo's own renderer."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch

import mjfleet
from helpers import assert_same, entity, from_xml, passive_task, task, wiggle, zeros
from mjcf_features import FEATURES, write_feature
from mjfleet import CameraSensorCfg, ModelCfg, RandomizationTermCfg, SceneBuilder, SceneCfg, VariantEntityCfg
from mjfleet.env.task import Task

ALL = ("depth", "rgb", "segmentation")
NO_CONTACTS = {"flag_contact": False}  # whose kernels take Warp minutes to compile
SPIKE = '<mesh name="spike" vertex="0 0 0 .2 0 0 0 .2 0 .02 .02 .6"/>'
STILL_LIFE = f"""<mujoco><compiler angle="radian"/><asset>{SPIKE}
  <hfield name="hills" nrow="4" ncol="5" size=".5 .4 .2 .1" elevation="0 1 3 1 0  2 5 1 0 4  1 0 6 2 2  3 3 0 1 5"/>
  <material name="red" rgba="1 0 0 1"/></asset>
<worldbody>
  <camera name="wide" pos="0 -2 1.3" xyaxes="1 0 0 0 .5 .87" fovy="50"/>
  <camera name="calibrated" pos="0 -2 1.3" xyaxes="1 0 0 0 .5 .87" resolution="48 32" sensorsize=".006 .005"
    focalpixel="40 36" principalpixel="5 -3"/>
  <camera name="following" pos="1 -2 1" mode="targetbody" target="tumbler"/>
  <camera name="flat" projection="orthographic"/>
  <body name="table"><geom name="floor" type="plane" size="2 2 .1" pos="0 0 -.2"/>
    <geom type="hfield" hfield="hills" pos=".7 .3 0" euler="0 0 .4"/>
    <geom type="ellipsoid" size=".1 .2 .15" pos="-.9 0 .1"/><geom type="cylinder" size=".1 .2" pos="-.5 .5 .1"/>
    <geom type="capsule" size=".08 .2" pos="-.4 -.6 0" euler="1 1 0"/>
    <geom name="hidden" size=".3" pos="0 -1 .7" group="3" contype="0" conaffinity="0"/>
    <geom name="clear" size=".3" pos=".4 -1 .7" rgba="1 1 1 0" contype="0" conaffinity="0"/></body>
  <body name="tumbler" pos="0 -.2 .9"><freejoint/><geom name="box" type="box" size=".15 .1 .1" material="red"/>
    <geom type="mesh" mesh="spike" pos=".2 0 0" euler="0 1.3 0"/><geom size=".1" pos="-.3 0 0"/></body>
</worldbody></mujoco>"""


def still_life(**camera):
    settings = {"entity": "robot", "camera": "wide", "width": 48, "height": 32, "data": ALL} | camera
    sensors = {"eye": CameraSensorCfg(**settings)}
    return passive_task(SceneCfg({"robot": entity(STILL_LIFE)}, sensors=sensors, option=NO_CONTACTS))


def posed(model, qpos):
    data = mujoco.MjData(model)
    data.qpos[:] = qpos
    mujoco.mj_forward(model, data)
    return data


def cast(model, data, camera, width, height, shift=(0, 0)):
    """Depth and geom ids from `mj_ray`, through each pixel's centre, shifted by a share of a pixel."""
    index, depth, geoms = model.camera(camera).id, np.zeros((height, width)), np.zeros((height, width), np.int32)
    focal, groups = height / 2 / np.tan(np.radians(model.cam_fovy[index]) / 2), np.uint8([1, 1, 1, 0, 0, 0])
    for row, column in np.ndindex(height, width):
        ray = [(column + 0.5 + shift[0] - width / 2) / focal, (height / 2 - row - 0.5 - shift[1]) / focal, -1]
        ray, hit = data.cam_xmat[index].reshape(3, 3) @ ray, np.zeros(1, np.int32)
        depth[row, column] = max(0, mujoco.mj_ray(model, data, data.cam_xpos[index], ray, groups, True, -1, hit))
        geoms[row, column] = hit[0]
    return depth, geoms


def assert_depth_of_mj_ray(image, model, qpos, camera):
    """Left out are the pixels whose ray grazes an edge. Returns the geoms that are seen."""
    data, size = posed(model, qpos), image.shape[::-1]
    depth, geoms = cast(model, data, camera, *size)
    wrong = np.abs(image.numpy() - depth) > 1e-3
    if wrong.any():
        beside = [cast(model, data, camera, *size, shift)[0] for shift in 0.01 * np.array([[1, 1], [-1, -1], [1, -1]])]
        assert wrong.sum() <= 2 and (np.ptp(beside, axis=0)[wrong] > 1e-3).all(), np.argwhere(wrong)
    return geoms


@pytest.mark.parametrize("camera", ["wide", "following"])
def test_depth_is_that_of_mj_ray_for_primitives_height_fields_and_a_lopsided_mesh(backend, camera):
    env, seen = mjfleet.make_env(still_life(camera=camera), 3, backend=backend), set()
    env.reset()
    env.sim.set_velocity(env.sim.all_ids, 3 * torch.randn(3, 6, generator=torch.Generator().manual_seed(0)))
    for _ in range(20):
        env.step(zeros(env))
    for world, qpos in enumerate(env.sim.qpos):
        geoms = assert_depth_of_mj_ray(env.scene["eye"].depth[world], env.scene.model, qpos, f"robot/{camera}")
        assert (env.scene["eye"].segmentation[world].numpy() != geoms).sum() <= 2
        seen |= set(env.scene.model.geom_type[geoms[geoms >= 0]])
    assert len(seen) == (8 if camera == "wide" else 7)


_OPENGL = """
import pickle, sys, mujoco
model, qpos, camera, size = pickle.load(sys.stdin.buffer)
data, model.vis.quality.offsamples = mujoco.MjData(model), 0
data.qpos[:] = qpos
mujoco.mj_forward(model, data)
with mujoco.Renderer(model, *size) as renderer:
    renderer.update_scene(data, camera)
    rgb = renderer.render()
    renderer.enable_segmentation_rendering()
    renderer.update_scene(data, camera)
    pickle.dump((rgb, renderer.render()[..., 0]), sys.stdout.buffer)
"""


@pytest.mark.parametrize("camera", ["wide", "calibrated"])
def test_segmentation_and_colours_agree_with_mujocos_renderer(camera):
    cfg = still_life(camera=camera, **{"width": None, "height": None} if camera == "calibrated" else {})
    env, model = mjfleet.make_env(cfg, 1), SceneBuilder(cfg.scene).view()[1]
    env.reset()
    job = pickle.dumps((model, env.sim.qpos[0].numpy(), f"robot/{camera}", (32, 48)))
    settings = os.environ | {"MUJOCO_GL": "osmesa"}
    result = subprocess.run([sys.executable, "-c", _OPENGL], input=job, capture_output=True, env=settings)
    if b"NoneType" in result.stderr or b"OSMesa" in result.stderr:
        pytest.skip("libosmesa6 is not installed")
    rgb, geoms = pickle.loads(result.stdout)
    sensor = env.scene["eye"]
    assert (sensor.segmentation[0].numpy() == geoms).mean() > 0.98 and len(np.unique(geoms)) >= 8
    box = (geoms == model.geom("robot/box").id) & (sensor.segmentation[0].numpy() == geoms)
    assert box.any() and np.abs(sensor.rgb[0].numpy()[box].astype(int) - rgb[box]).mean() < 25
    assert np.median(np.abs(sensor.rgb[0].numpy().astype(int) - rgb)) < 25


def prop(geoms, assets=""):
    xml = f'<mujoco><asset>{assets}</asset><worldbody><body name="prop"><freejoint/>{geoms}</body></worldbody></mujoco>'
    return ModelCfg(spec_fn=from_xml, params={"xml": xml})


def test_each_world_shows_its_own_variant_with_its_visual_meshes_and_colours(backend):
    wedge, solid = '<mesh name="wedge" vertex="0 0 0 .4 0 0 0 .3 0 0 0 .2"/>', '<geom type="mesh" mesh="{}" {}/>'
    shell = solid.format("wedge", 'contype="0" conaffinity="0" mass="0" material="green"')
    variants = {
        "spike": prop(solid.format("spike", 'rgba="1 0 0 1"'), SPIKE),
        "both": prop(solid.format("wedge", 'rgba="0 0 1 1"') + solid.format("spike", 'pos="-.3 0 0"'), SPIKE + wedge),
        "dressed": prop(
            solid.format("spike", 'rgba="0 0 0 0"') + shell, SPIKE + wedge + '<material name="green" rgba="0 1 0 1"/>'
        ),
    }
    eye = CameraSensorCfg(pos=(0.5, -0.9, 0.7), look_at=(0, 0, 0.2), width=40, height=30, data=ALL)
    scene = SceneCfg({"robot": VariantEntityCfg(variants=variants)}, sensors={"eye": eye}, option=NO_CONTACTS)
    env, builder = mjfleet.make_env(passive_task(scene), 7, backend=backend), SceneBuilder(scene)
    env.reset()
    sensor = env.scene["eye"]
    for world, (variant,) in enumerate(env.sim.variants.tolist()):
        geoms = assert_depth_of_mj_ray(sensor.depth[world], builder.view((variant,))[1], env.sim.qpos[world], "eye")
        first = geoms == (variant == 2)
        assert first.sum() > 10 and sensor.rgb[world][first].float().mean(dim=0).argmax() == (0, 2, 1)[variant]
        assert (sensor.bodies[sensor.segmentation[world]].numpy() == np.where(geoms < 0, -1, 1)).mean() > 0.995
        assert (sensor.segmentation[world].max() >= env.scene.model.ngeom) == (variant == 2)


def test_camera_on_a_robot_sees_the_generated_terrain():
    head = "{type:camera,entity:robot,pos:[0.3,0,0.1],look_at:[1.3,0,-0.4],width:16,height:12}"
    cfg = task("go1_rough", f"+scene.sensors.head={head}", "scene.terrain.rows=2", "+scene.terrain.border=1")
    env, model = mjfleet.make_env(cfg, 12), SceneBuilder(cfg.scene).view()[1]
    env.reset()
    for world in (1, 8, 11):
        assert_depth_of_mj_ray(env.scene["head"].depth[world], model, env.sim.qpos[world], "head")


@pytest.mark.parametrize("name", [name for name in FEATURES if "plugin" in name or "cable" in name])
def test_camera_sees_any_model_that_the_pool_runs(name):
    eye = CameraSensorCfg(pos=(0.6, -0.7, 0.9), look_at=(0, 0, 0.4), fovy=80.0, width=8, height=6)
    scene = SceneCfg({"robot": mjfleet.EntityCfg(write_feature(name))}, sensors={"eye": eye})
    env = mjfleet.make_env(passive_task(scene), 1)
    env.reset()
    assert_depth_of_mj_ray(env.scene["eye"].depth[0], SceneBuilder(scene).view()[1], env.sim.qpos[0], "eye")


def falling(**changes):
    """A ball falls away from a camera at 50 Hz."""
    ball = entity('<mujoco><worldbody><body><freejoint/><geom size=".5"/></body></worldbody></mujoco>')
    eye = CameraSensorCfg(pos=(0, 0, 1), width=9, height=9, **changes.pop("camera", {}))
    return passive_task(SceneCfg({"robot": ball}, sensors={"eye": eye}, option={"timestep": 0.005}), **changes)


@pytest.mark.parametrize(
    ("rate", "delay", "shown"),
    [
        (None, 0, [1, 2, 3, 4, 5, 6]),
        (25, 0, [0, 2, 2, 4, 4, 6]),
        (30, 0, [0, 2, 2, 4, 5, 5]),
        (25, 2, [0, 0, 0, 2, 2, 4]),
    ],
)
def test_images_keep_their_rate_and_delay_in_each_world_and_start_anew_at_a_reset(rate, delay, shown):
    late = {"late": RandomizationTermCfg("camera_delay", (delay, delay))}
    env = mjfleet.make_env(falling(camera={"rate_hz": rate}, randomization=late), 5)
    env.reset()
    for _ in range(3):
        env.step(zeros(env))
    env.reset(torch.tensor([1, 4]))
    assert env.scene["eye"].depth[:, 4, 4].isclose(torch.tensor(0.5)).tolist()[1::3] == [True, True]
    true, seen = [0.5], []
    for _ in shown:
        env.step(zeros(env))
        true.append(0.5 - env.sim.qpos[4, 2].item())
        seen.append(env.scene["eye"].depth[4, 4, 4].item())
    assert seen == pytest.approx([true[step] for step in shown], abs=1e-5)


def pinned(cfg, worlds=2, **values):
    terms = {}
    for field, value in values.items():
        axis, value = value if isinstance(value, tuple) else (None, value)
        terms[field] = RandomizationTermCfg(field, (value, value), axes=axis and (axis,))
    env = mjfleet.Env(
        Task(replace(cfg, randomization=terms), worlds).blueprint(np.arange(worlds), mjfleet.BackendCfg())
    )
    env.reset()
    return env


def test_drawn_pose_and_field_of_view_are_those_of_a_camera_built_so():
    env = pinned(still_life(), camera_pos=("y", 0.2), camera_rot=("z", 0.3), camera_fovy=65.0)
    model = env.scene.model.__copy__()
    camera, up = model.camera("robot/wide"), np.zeros(3)
    mujoco.mju_rotVecQuat(up, np.array([0, 0.2, 0]), camera.quat)
    mujoco.mju_quatIntegrate(camera.quat, np.array([0, 0, 0.3]), 1.0)
    camera.pos, camera.fovy = camera.pos + up, 65
    assert_depth_of_mj_ray(env.scene["eye"].depth[1], model, env.sim.qpos[1], "robot/wide")


def test_noise_and_missing_pixels_have_the_drawn_size():
    exact, noisy = (
        pinned(still_life(), 8, **terms).scene["eye"].depth
        for terms in ({}, {"depth_noise": 0.02, "depth_dropout": 0.1})
    )
    assert not noisy[exact == 0].any() and not torch.equal(noisy[0], noisy[1])
    ratios = (noisy / exact)[exact > 0]
    assert (ratios == 0).float().mean() == pytest.approx(0.1, abs=0.015)
    assert (ratios[ratios > 0].mean(), ratios[ratios > 0].std()) == pytest.approx((1, 0.02), abs=1e-3)


def test_colours_and_light_change_what_they_name():
    plain = pinned(still_life()).scene["eye"]
    box, solid = plain.segmentation == plain._scene.model.geom("robot/box").id, plain.segmentation >= 0
    dim = pinned(still_life(), light_intensity=0.5).scene["eye"].rgb
    unsaturated = solid & (plain.rgb.amax(dim=-1) < 255)
    assert (dim[unsaturated] - plain.rgb[unsaturated] / 2).abs().max() <= 1
    blue = pinned(still_life(), body_color=("b", 1.0)).scene["eye"].rgb
    assert torch.equal(blue[box][:, 2], blue[box][:, 0]) and torch.equal(blue[..., :2], plain.rgb[..., :2])
    turned = pinned(still_life(), light_rot=("x", 1.0)).scene["eye"].rgb
    assert (turned != plain.rgb).any(dim=-1)[solid].float().mean() > 0.8


def test_a_world_sees_the_same_in_any_batch_and_after_a_snapshot():
    cfg = task("lift_depth", "randomization=strong", "+scene.sensors.wrist.rate_hz=10", episode_length_s=0.2)
    whole = Task(cfg, 11)
    large, small = (
        mjfleet.Env(whole.blueprint(ids, mjfleet.BackendCfg())) for ids in (np.arange(11), np.array([3, 9]))
    )
    large.reset()
    large.stagger(large.sim.all_ids)
    for step in range(3):
        large.step(wiggle(large, step))
    small.restore(large.snapshot())
    for step in range(7):
        ours, theirs = (env.step(wiggle(env, step)).observations for env in (large, small))
        assert_same({name: rows[[3, 9]] for name, rows in ours.items()}, theirs)
    assert ours["actor/depth"].shape == (11, 1, 24, 32) and ours["actor/depth"].dtype == torch.float16


def test_task_without_a_camera_never_imports_warp():
    code = (
        "import sys, mjfleet; mjfleet.make_env(mjfleet.load_task('lift'), 2).reset(); sys.exit('warp' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=Path.cwd()).returncode == 0


@pytest.mark.parametrize(
    ("camera", "message"),
    [
        ({"camera": "wode"}, "unknown camera of robot 'wode'.*wide"),
        ({"camera": "flat"}, "no orthographic cameras"),
        ({"width": None, "height": None}, "give width and height"),
        ({"fovy": 60.0}, "fovy is for a new camera"),
        ({"camera": None, "body": "tabel"}, "unknown body 'tabel'"),
        ({"rate_hz": 1e4}, "above the control rate"),
        ({"groups": (5,)}, "no geom is in the groups"),
    ],
)
def test_bad_cameras_are_refused(camera, message):
    with pytest.raises(mjfleet.ConfigError, match=message):
        Task(still_life(**camera), 1)


@pytest.mark.parametrize(
    ("field", "message"),
    [("light_intensity", "applies light_intensity, and no camera"), ("depth_dropout", "rise to 2")],
)
def test_bad_randomization_is_refused(field, message):
    with pytest.raises(mjfleet.ConfigError, match=message):
        Task(falling(randomization={"term": RandomizationTermCfg(field, (0.0, 2.0))}), 1)

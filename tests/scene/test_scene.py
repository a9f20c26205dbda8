import logging
import subprocess
import sys
import zipfile

import mujoco
import numpy as np
import pytest
import torch

from helpers import entity, passive_task, task, wiggle, zeros
from mjfleet import (
    ActuatorCfg,
    BuiltinSensorCfg,
    ConfigError,
    ContactSensorCfg,
    EntityCfg,
    InitialStateCfg,
    ObservationGroupCfg,
    ObservationTermCfg,
    SceneBuilder,
    SceneCfg,
    SceneEntityCfg,
    TerrainCfg,
    make_env,
)
from mjfleet_tasks import go1

ARM = """
<mujoco>{option}
  <worldbody>
    <body name="base" pos="0 0 1"><freejoint/><geom size="0.1" pos="0.05 0 0"/><site name="imu"/>
      <body name="upper" pos="0.2 0 0"><joint name="shoulder" axis="0 1 0" range="-90 90"/><geom size="0.05"/>
        <body name="lower" pos="0.2 0 0"><joint name="elbow"/><geom size="0.05"/><site name="tip" pos="0.1 0 0"/></body>
      </body>
    </body>
  </worldbody>
  <sensor><gyro name="imu" site="imu"/></sensor>
  <keyframe><key name="bent" qpos="0 0 2 1 0 0 0 0.3 0.4"/></keyframe>
</mujoco>"""
BALL = """<mujoco><worldbody>
  <body name="ball"><freejoint/><geom name="ball" size="0.1" mass="2"/></body>
</worldbody></mujoco>"""


def arm(option="", **settings):
    return entity(ARM.format(option=option), **settings)


def layout(scene):
    return SceneBuilder(scene).models().layout


def test_entities_get_prefixes_and_their_initial_state():
    start = InitialStateCfg(pos=(1, 2, 3), rot=(0, 0, 0, 2), keyframe="bent", joint_pos={"elb.*": -0.2})
    env = make_env(passive_task(SceneCfg({"a": arm(), "b": arm(init_state=start)})), 2)
    env.reset()
    assert env.scene.model.body(4).name == "b/base"
    assert env.scene["b"].find_bodies("upper|lower") == ([1, 2], ["upper", "lower"])
    assert env.scene["b"].find_joints(("elbow", "shoulder"), preserve_order=True)[0] == [1, 0]
    np.testing.assert_allclose(env.sim.qpos[0], [0, 0, 1, 1, 0, 0, 0, 0, 0, 1, 2, 3, 0, 0, 0, 1, 0.3, -0.2])
    assert env.scene["b/imu"].data.shape == (2, 3)
    with pytest.raises(ConfigError, match="Did you mean 'b/imu'"):
        env.scene["b/imus"]


def test_generated_names_keep_clear_of_the_files_own():
    xml = '<mujoco><worldbody><body><geom size="1"/><body name="_body1"/></body></worldbody></mujoco>'
    assert make_env(passive_task(entity(xml)), 1).scene["robot"].body_names == ("_body1_", "_body1")


def test_entity_data_matches_mujoco():
    env = make_env(passive_task(arm(sense_all=True)), 1)
    model, random = env.scene.model, np.random.default_rng(0)
    data = mujoco.MjData(model)
    data.qpos[:], data.qvel[:] = random.normal(size=9), random.normal(size=8)
    mujoco.mj_normalizeQuat(model, data.qpos)
    mujoco.mj_forward(model, data)
    env.sim.reset(env.sim.all_ids, torch.tensor(data.qpos[None]), torch.tensor(data.qvel[None]))
    env.scene.invalidate()
    robot, world, local = env.scene["robot"].data, np.zeros(6), np.zeros(6)
    mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_XBODY, 1, world, 0)
    mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_XBODY, 1, local, 1)
    for ours, expected in [
        (robot.root_pos_w, data.xpos[1]),
        (robot.root_com_pos_w, data.xipos[1]),
        (robot.root_ang_vel_w, world[:3]),
        (robot.root_lin_vel_w, world[3:]),
        (robot.root_ang_vel_b, local[:3]),
        (robot.root_lin_vel_b, local[3:]),
        (robot.projected_gravity_b, -data.xmat[1][6:]),
        (robot.body_pos_w, data.xpos[1:]),
        (robot.body_quat_w, data.xquat[1:]),
        (robot.site_pos_w, data.site_xpos),
        (robot.joint_pos, data.qpos[7:]),
        (env.scene["robot/imu"].data, local[:3]),
    ]:
        np.testing.assert_allclose(ours[0], expected, atol=1e-5)


def test_only_what_terms_read_is_sensed():
    tip = ObservationTermCfg("site_pos", {"robot": {"site_names": "tip"}})
    env = make_env(passive_task(arm(), observations={"actor": ObservationGroupCfg({"tip": tip})}), 1)
    assert env.scene.model.nsensordata == 3 + 3
    np.testing.assert_allclose(env.reset()["actor"], [[0.5, 0, 1]])
    with pytest.raises(ConfigError, match="sense_all"):
        _ = env.scene["robot"].data.body_pos_w


def test_selection_by_names_ids_or_both():
    scene = make_env(passive_task(arm()), 1).scene
    assert scene.select(SceneEntityCfg("robot", body_ids=(2, 0))).names["body"] == ("lower", "base")
    assert scene.select(SceneEntityCfg("robot", body_names="upper", body_ids=(1,))).ids["body"] == [1]
    for cfg, message in [
        (SceneEntityCfg("robot", body_names="upper", body_ids=(2,)), "but body_ids"),
        (SceneEntityCfg("robot", joint_ids=(2,)), "only 0 to 1"),
        (SceneEntityCfg("robot", joint_names=("elbow", "sholder")), "Did you mean 'shoulder'"),
        (SceneEntityCfg("robot", joint_names="("), "not a valid regular expression"),
    ]:
        with pytest.raises(ConfigError, match=message):
            scene.select(cfg)


def test_a_models_option_is_kept():
    option = '<option timestep="0.007" cone="elliptic" gravity="0 0 -1"><flag eulerdamp="disable"/></option>'
    opt = layout(SceneCfg({"ball": entity(BALL), "arm": arm(option)})).opt
    assert (opt.timestep, opt.cone, opt.gravity[2]) == (0.007, mujoco.mjtCone.mjCONE_ELLIPTIC, -1)
    assert opt.disableflags == mujoco.mjtDisableBit.mjDSBL_EULERDAMP


def test_conflicting_options_need_a_choice_which_is_announced(caplog):
    # 0.002 is MuJoCo's default, but this model asks for it.
    entities = {"a": arm('<option timestep="0.002"/>'), "b": arm('<option timestep="0.01"/>')}
    with pytest.raises(ConfigError, match="timestep: a has 0.002 and b has 0.01"):
        layout(SceneCfg(entities))
    with caplog.at_level(logging.WARNING):
        assert layout(SceneCfg(entities, option={"timestep": 0.01})).opt.timestep == 0.01
    assert "replaces a's own 0.002" in caplog.text


@pytest.mark.parametrize("option", [{"timestp": 1}, {"cone": "round"}, {"timestep": "x"}, {"timestep": 0}])
def test_bad_option_is_refused(option):
    with pytest.raises(ConfigError, match="scene.option"):
        layout(SceneCfg({"a": arm()}, option=option))


def test_position_actuators_come_from_config():
    servo = ActuatorCfg("shoulder", kp=30, kd=2, effort_limit=5, armature=0.1)
    start = InitialStateCfg(joint_pos={"shoulder": 0.4})
    model = layout(SceneCfg({"a": arm(actuators={"all": servo}, init_state=start)}))
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, 0)
    assert data.ctrl[0] == pytest.approx(0.4)
    for target, force in [(0.5, 30 * 0.1 - 2 * 0.25), (9.0, 5.0)]:
        data.ctrl[0], data.qvel[6] = target, 0.25
        mujoco.mj_forward(model, data)
        assert data.actuator_force[0] == pytest.approx(force)
    assert model.dof_armature[6] == 0.1


def test_spec_fn_and_sensors_see_the_composed_scene():
    def rope(spec):
        tendon = spec.add_tendon(name="rope")
        tendon.wrap_site("a/tip")
        tendon.wrap_site("b/imu")

    sensors = {"length": BuiltinSensorCfg("tendonpos", "rope", objtype="tendon")}
    env = make_env(passive_task(SceneCfg({"a": arm(), "b": arm()}, sensors=sensors, spec_fn=rope)), 1)
    env.reset()
    assert env.scene["length"].data.item() == pytest.approx(0.5)


def test_origins_spread_floating_entities():
    env = make_env(passive_task(SceneCfg({"robot": arm()}, env_spacing=2.0)), 4)
    env.reset()
    assert env.scene["robot"].data.root_pos_w.tolist() == [[-1, -1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, 1]]
    with pytest.raises(ConfigError, match="fixed base"):
        make_env(task("cartpole", "+scene.env_spacing=2"), 4)


def test_contact_sensor_gives_force_and_air_time(backend):
    sensors = {
        "ground": ContactSensorCfg("robot", geom_names="ball", against_geoms="terrain"),
        "other": ContactSensorCfg("robot", body_names="ball", against_bodies="far/.*"),
    }
    entities = {
        "robot": entity(BALL, init_state=InitialStateCfg(pos=(0, 0, 0.3))),
        "far": entity(BALL, init_state=InitialStateCfg(pos=(5, 0, 0.1))),
    }
    env = make_env(passive_task(SceneCfg(entities, TerrainCfg(), sensors)), 1, backend)
    env.reset()
    ground, flights = env.scene["ground"], []
    for _ in range(100):
        env.step(zeros(env))
        flights.append(ground.landed_after.item())
    assert max(flights) == pytest.approx(np.sqrt(2 * 0.2 / 9.81), abs=env.dt)
    np.testing.assert_allclose(ground.force.cpu(), [[[0, 0, 2 * 9.81]]], atol=0.05)
    assert ground.found.item() and ground.air_time.item() == 0 and ground.contact_time.item() > 0.3
    assert not env.scene["other"].found.item()


def test_mass_of_a_visual_mesh_stays_in_the_physics_model():
    xml = """<mujoco><asset><mesh name="m" vertex="0 0 0 .3 0 0 0 .2 0 0 0 .1"/></asset><worldbody>
      <body><freejoint/><geom size="0.01"/><geom type="mesh" mesh="m" contype="0" conaffinity="0"/></body>
      </worldbody></mujoco>"""
    physics, alone = layout(SceneCfg({"a": entity(xml)})), mujoco.MjModel.from_xml_string(xml)
    assert physics.nmesh == 0
    assert physics.body_mass[1] == alone.body_mass[1] > 1
    assert physics.body_inertia.tolist() == alone.body_inertia.tolist()


@pytest.mark.parametrize("file", ["agility_cassie/cassie.xml", "franka_emika_panda/panda.xml"])
def test_real_robots_lose_their_visuals_but_not_their_dynamics(robots, file):
    builder = SceneBuilder(SceneCfg({"robot": EntityCfg(robots / file, init_state=InitialStateCfg(keyframe="home"))}))
    builder.to_zip("scene.zip")
    physics, full = builder.models().layout, mujoco.MjSpec.from_zip("scene.zip").compile()
    alone = mujoco.MjModel.from_xml_path(str(robots / file))
    assert physics.ntex == 0 and full.nmeshvert == alone.nmeshvert > physics.nmeshvert
    meshes = physics.geom_type == mujoco.mjtGeom.mjGEOM_MESH
    assert (physics.geom_contype | physics.geom_conaffinity)[meshes].all() and physics.nmesh <= meshes.sum()
    ends = []
    for model in (alone, physics, full):
        data = mujoco.MjData(model)
        mujoco.mj_resetDataKeyframe(model, data, 0)
        mujoco.mj_step(model, data, 50)
        ends.append(data.qpos)
    np.testing.assert_allclose(ends[1], ends[0], atol=1e-8)
    np.testing.assert_allclose(ends[2], ends[0], atol=1e-3)  # MJCF is written with six digits


def test_zip_opens_in_the_initial_pose():
    SceneBuilder(task("go1_flat").scene).to_zip("scene.zip")
    assert zipfile.ZipFile("scene.zip").namelist() == ["scene.xml"]
    model = mujoco.MjSpec.from_zip("scene.zip").compile()
    assert model.opt.timestep == 0.005
    np.testing.assert_allclose(model.key("init").qpos[7:10], [-0.2, 0.7, -1.65])
    np.testing.assert_allclose(model.key("init").ctrl[[0, 1, 8]], [-0.2, 0.7, -1.65])


def test_our_go1_has_the_dynamics_of_the_published_one(robots):
    inertias = []
    for model in (go1.spec().compile(), mujoco.MjModel.from_xml_path(str(robots / "unitree_go1/go1.xml"))):
        data = mujoco.MjData(model)
        data.qpos[7:] = np.random.default_rng(0).uniform(-1, 1, 12)
        mujoco.mj_forward(model, data)
        inertias.append(np.zeros((18, 18)))
        mujoco.mj_fullM(model, data, inertias[-1])
    np.testing.assert_allclose(*inertias, atol=2e-4, rtol=1e-3)


def test_go1_terms_work_on_the_published_model(robots):
    env = make_env(
        task(
            "go1_flat", "scene.entities.robot.spec_fn=null", f"+scene.entities.robot.file={robots}/unitree_go1/go1.xml"
        ),
        2,
    )
    env.reset()
    assert env.step(wiggle(env, 0)).observations["actor"].shape == (2, 50)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_4096_randomized_go1_worlds_fit_in_1_gb(robots):
    script = f"""
import mjfleet
def kilobytes(key):
    return next(line.split()[1] for line in open("/proc/self/status") if line.startswith(key))
robot = ["scene.entities.robot.spec_fn=null", "+scene.entities.robot.file={robots}/unitree_go1/go1.xml"]
task = mjfleet.load_task("go1_flat", robot)
print(kilobytes("VmRSS"))
env = mjfleet.make_env(task, 4096)
assert env.scene.model.nbuffer < 1e5  # or the reset would exhaust the machine's memory
env.reset()
print(kilobytes("VmHWM"))
assert len(env.sim.read_field("geom_friction", env.sim.all_ids).unique(dim=0)) > 4000
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    imports, peak = (1024 * int(kilobytes) for kilobytes in output.split())
    print(f"{(peak - imports) / 1e6:.0f} MB for the worlds, and {imports / 1e6:.0f} MB for Python and torch")
    assert peak - imports < 1e9


@pytest.mark.filterwarnings("error")
def test_models_own_visual_settings_cause_no_warning():
    xml = BALL.replace("<worldbody>", '<visual><map znear=".03"/></visual><worldbody>')
    assert SceneBuilder(SceneCfg({"ball": entity(xml)})).view()[1].nbody == 2

"""Models from MJCF, URDF, zip files and Menagerie, saved in the ways that people save them."""

import codecs
import shutil
import socket
import unicodedata
import zipfile
from pathlib import Path

import mujoco
import numpy as np
import pytest

import mjfleet
from helpers import entity, passive_task, task, zeros
from mjfleet import ActuatorCfg, ConfigError, EntityCfg, InitialStateCfg, SceneBuilder, SceneCfg, SiteCfg
from robot_files import ARM, arm_package, cube_obj, cube_stl, cube_text_stl, write

MAIN = """<?xml version="1.0"?>
<mujoco>
  <!-- <include file="gone.xml"/> -->
  <compiler meshdir="my meshes"/>
  <asset><mesh name="cube" file="cube.stl"/></asset>
  <include file="pièces/corps.xml"/>
  <keyframe><key name="bent" qpos="0 0 1 1 0 0 0 .2 .2 1 0 0 0"/></keyframe>
</mujoco>
"""
BODY = """<mujoco>
  <worldbody>
    <body name="tête"><freejoint/><geom type="mesh" mesh="cube"/>
      <body pos="0 0 .3"><joint name="épaule"/><geom size="5e-2"/></body>
      <body pos="0 .3 0"><joint name="twin"/><geom size=".05"/></body>
      <body pos=".3 0 0"><joint type="ball"/><geom size=".05" pos=".05 0 0"/></body>
    </body>
  </worldbody>
  <tendon><fixed name="rope"><joint joint="épaule" coef="1"/></fixed></tendon>
  <equality><joint joint1="twin" joint2="épaule"/></equality>
  <actuator><position name="winch" tendon="rope" kp="1"/></actuator>
</mujoco>
"""
SAVINGS = {
    "utf-8": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "declared code page": lambda text: f'<?xml version="1.0" encoding="cp1252"?>{text.split("?>")[-1]}'.encode(
        "cp1252"
    ),
}


def robot(folder="mon robot", save=str.encode, name="main.xml", mesh="cube.stl"):
    write(f"{folder}/my meshes/{mesh}", cube_stl(0.2))
    write(f"{folder}/pièces/corps.xml", save(BODY))
    return write(f"{folder}/{name}", save(MAIN))


def physics(file=None, **settings):
    return SceneBuilder(SceneCfg({"robot": EntityCfg(file and Path(file), **settings)})).models().layout


def assert_is_the_robot(model):
    assert model.body("robot/tête").mass == pytest.approx(8.0)
    assert (model.nq, model.ntendon, model.neq) == (13, 1, 1) and model.joint("robot/épaule").qposadr == 7


@pytest.mark.parametrize("saving", SAVINGS)
def test_mjcf_reads_the_same_however_it_was_saved(saving):
    assert_is_the_robot(physics(robot(save=SAVINGS[saving])))


@pytest.mark.parametrize(("name", "mesh"), [("main.XML", "cube.stl"), ("main.mjcf", "cube.stl"), ("m.xml", "Cube.STL")])
def test_case_and_suffix_of_names_do_not_matter(name, mesh):
    assert_is_the_robot(physics(robot(name=name, mesh=mesh)))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("cube.STL", cube_stl(0.2)),
        ("cube.stl", cube_text_stl(0.2).encode()),
        ("cube.stl", cube_text_stl(0.2).upper().replace("\n", "\r\n").encode("utf-8-sig")),
        ("cube.OBJ", cube_obj(0.2).encode()),
        ("cube.obj", cube_obj(0.2).encode("utf-8-sig")),
        ("cube.obj", cube_obj(0.2).encode("utf-16")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_meshes_read_the_same_however_they_were_saved(name, content):
    file = robot(save=lambda text: text.replace("cube.stl", f"sub\\{name}").encode())
    write(f"mon robot/my meshes/sub/{name}", content)
    assert_is_the_robot(physics(file))


def test_tendons_equalities_ball_joints_and_keyframes_move_as_in_plain_mujoco():
    file = robot()
    env = mjfleet.make_env(passive_task(EntityCfg(file, init_state=InitialStateCfg(keyframe="bent")), substeps=50), 1)
    env.reset()
    env.step(zeros(env))
    model = mujoco.MjModel.from_xml_path(str(file))
    data = mujoco.MjData(model)
    data.qpos[:], data.ctrl[:] = model.key("bent").qpos, 0.2
    mujoco.mj_step(model, data, 50)
    np.testing.assert_allclose(env.sim.qpos[0], data.qpos, atol=1e-6)


def test_attached_model_keeps_its_own_meshes():
    robot("outer/inner")
    write("outer/my meshes/cube.stl", cube_stl(0.1))
    outer = """<mujoco><compiler meshdir="my meshes"/>
      <asset><mesh name="own" file="cube.stl"/><model name="inner" file="inner/main.xml"/></asset>
      <worldbody><body name="small"><geom type="mesh" mesh="own"/></body>
      <frame><attach model="inner" body="tête" prefix="in_"/></frame></worldbody></mujoco>"""
    model = physics(write("outer/outer.xml", outer))
    assert [model.body(f"robot/{name}").mass[0] for name in ("small", "in_tête")] == pytest.approx([1.0, 8.0])


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("pièces/corps.xml", BODY.encode("cp1252"), "corps.xml, line 3: the byte 0xea is not UTF-8"),
        ("pièces/corps.xml", None, r"'pièces/corps.xml', which is not at .*mon robot/pièces/corps.xml"),
        ("pièces/corps.xml", '<mujoco><include file="main.xml"/></mujoco>', "includes itself"),
        ("pièces/corps.xml", BODY.replace("5e-2", "0,05"), "(?s)corps.xml: .*bad format in attribute 'size'.*line 4"),
        ("my meshes/cube.stl", None, r"'cube.stl', which is not at .*mon robot/my meshes/cube.stl"),
        ("my meshes/cube.stl", "version https://git-lfs.example/spec/v1\n", "Git LFS pointer"),
        ("my meshes/cube.stl", "solid\nvertex 1 2 3\n", "damaged STL"),
        ("main.xml", "", "neither MJCF nor URDF"),
        ("main.xml", b"\x89PNG\r\n\x1a\n\0", "is not UTF-8"),
    ],
    ids=range(9),
)
def test_broken_model_names_the_cause(file, content, message):
    main = robot()
    Path("mon robot", file).unlink() if content is None else write(f"mon robot/{file}", content)
    with pytest.raises(ConfigError, match=message):
        physics(main)


def test_two_spellings_of_a_mesh_are_not_guessed_between():
    main = robot(mesh="CUBE.stl")
    write("mon robot/my meshes/cube.STL", cube_stl(0.1))
    with pytest.raises(ConfigError, match="may mean CUBE.stl or cube.STL"):
        physics(main)


def assert_is_the_arm(model):
    assert [model.body(i).name for i in range(1, 3)] == ["robot/base", "robot/upper"], "the base link is not fused away"
    assert model.body("robot/base").mass == 3.0 and model.body("robot/tool").mass == 0.0
    assert model.nmesh == 1 and np.abs(model.mesh_vert).max() == pytest.approx(0.05), (
        "the collision mesh, not the visual"
    )


@pytest.mark.parametrize(("floating", "nq"), [(None, 3), (False, 3), (True, 10)])
def test_urdf_finds_package_paths_and_keeps_its_base(floating, nq, caplog):
    model = physics(arm_package(), floating=floating)
    assert_is_the_arm(model)
    assert model.nq == nq and model.jnt_actfrcrange[model.joint("robot/elbow").id, 1] == 10.0
    assert "visuals are left out" in caplog.text and "logo.dae" in caplog.text


@pytest.mark.parametrize("way", ["renamed", "package.xml", "beside", "ROS_PACKAGE_PATH", "packages", "utf-16"])
def test_urdf_package_is_found(way, monkeypatch):
    folder, urdf = {
        "renamed": ("arm-main", "arm-main/urdf/arm.urdf"),
        "package.xml": ("src", "src/robots/v2/urdf/arm.urdf"),
        "beside": ("arm_description", "bringup/arm.URDF"),
    }.get(way, ("far/away/arm_description", "far/away/arm_description/arm.xml" if way == "utf-16" else "arm.urdf"))
    file = arm_package(folder, urdf)
    if way == "package.xml":
        write("src/package.xml", "<package><name>arm_description</name></package>")
    if way == "utf-16":
        write(file, ARM.encode("utf-16"))
    monkeypatch.setenv("ROS_PACKAGE_PATH", str(Path("far/away").absolute()) if way == "ROS_PACKAGE_PATH" else "")
    assert_is_the_arm(physics(file, packages={"arm_description": Path(folder)} if way == "packages" else {}))


def test_urdf_mimic_joint_follows():
    servo = {"elbow": ActuatorCfg("elbow|shoulder", kp=50.0, kd=2.0, armature=0.05)}
    env = mjfleet.make_env(passive_task(EntityCfg(arm_package(), actuators=servo), substeps=500), 1)
    env.reset()
    env.scene.ctrl[:, 1] = 0.4
    env.step(zeros(env))
    _, elbow, flap = env.scene["robot"].data.joint_pos[0].tolist()
    assert elbow > 0.35 and flap == pytest.approx(-2 * elbow, abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("collision/base.STL", "collision/gone.stl", "gone.stl', which is not at .*arm_description/meshes/collision"),
        ("arm_description/meshes/collision", "other/shapes", "set packages: {other: FOLDER}"),
        ('<link name="tool"/>', '<xacro:include filename="a"/>', "cannot expand .*arm.urdf"),
        ("</robot>", "", "cannot read .*arm.urdf"),
    ],
)
def test_broken_urdf_names_the_cause(old, new, message):
    with pytest.raises(ConfigError, match=message):
        physics(write(arm_package(), ARM.replace(old, new)))


def test_zip_of_a_folder_and_an_exported_scene_load():
    file = robot("download/mon robot")
    write("download/__MACOSX/._main.xml", b"\0\5\x16\7")
    assert_is_the_robot(physics(shutil.make_archive("robot", "zip", "download")))
    SceneBuilder(SceneCfg({"robot": EntityCfg(file, init_state=InitialStateCfg(keyframe="bent"))})).to_zip("scene.zip")
    again = physics("scene.zip", init_state=InitialStateCfg(keyframe="init"))
    assert again.body("robot/robot/tête").mass == pytest.approx(8.0) and again.key("init").qpos[7] == 0.2


def test_unclear_zip_is_refused():
    with zipfile.ZipFile("two.zip", "w") as archive:
        archive.writestr("a.xml", "<mujoco/>")
        archive.writestr("b.xml", "<mujoco/>")
    with pytest.raises(ConfigError, match="several models: a.xml, b.xml"):
        physics("two.zip")
    with pytest.raises(ConfigError, match="cannot unpack"):
        physics(write("cut.zip", Path("two.zip").read_bytes()[:50]))


def test_welding_a_base_keeps_the_keyframe():
    model = physics(robot(), floating=False, init_state=InitialStateCfg(keyframe="bent"))
    assert model.key("init").qpos.tolist() == [0.2, 0.2, 1, 0, 0, 0]


def test_config_adds_sites_limits_collisions_and_replaces_actuators():
    servo = {"own": ActuatorCfg("twin", kp=7.0)}
    sites, start = {"nose": SiteCfg("tête", (0.1, 0, 0))}, InitialStateCfg(keyframe="bent")
    model = physics(
        robot(), sites=sites, collision_bodies="_body2", own_actuators=False, actuators=servo, init_state=start
    )
    assert model.site("robot/nose").pos[0] == 0.1 and model.actuator_gainprm[:, 0].tolist() == [7.0]
    assert model.geom_contype.tolist() == [1, 0, 0] and model.nmesh == 0 and model.body("robot/tête").mass > 7.9
    with pytest.raises(ConfigError, match="sites.nose: unknown body 'tete'. Did you mean 'tête'"):
        physics(robot(), sites={"nose": SiteCfg("tete")})


def test_old_size_limits_of_a_model_are_no_conflict(recwarn):
    old = '<mujoco><size njmax="5" nconmax="1" nuser_geom="2"/><worldbody><body><geom size="1" user="3 4"/></body>'
    model = SceneBuilder(SceneCfg({"robot": entity(f"{old}</worldbody></mujoco>")})).models().layout
    assert model.geom_user.tolist() == [[3, 4]] and model.njmax == -1 and not recwarn


def test_menagerie_by_name(robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    assert physics(menagerie="franka_emika_panda").nq == 9
    assert physics(menagerie="franka_emika_panda/panda_nohand").nq == 7
    with pytest.raises(ConfigError, match="Did you mean 'unitree_g1'"):
        physics(menagerie="unitree_G1")
    swapped = mjfleet.make_env(task("go1_flat", "scene=go1_menagerie"), 2)
    assert swapped.reset()["actor"].shape == mjfleet.make_env(task("go1_flat"), 2).reset()["actor"].shape


def test_menagerie_offline_says_how_to_use_a_local_copy(monkeypatch, tmp_path):
    with socket.socket() as closed:  # ours, and not listening
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MENAGERIE_BASE_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("MENAGERIE_CACHE_DIR", str(tmp_path))
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.delenv("MENAGERIE_ROOT", raising=False)
        monkeypatch.setattr("time.sleep", lambda seconds: None)
        with pytest.raises(ConfigError, match="set MENAGERIE_ROOT to the folder that holds unitree_g1/"):
            physics(menagerie="unitree_g1")


def test_collision_shapes_of_a_urdf_are_hidden_where_the_link_has_visuals():
    model = SceneBuilder(SceneCfg({"arm": EntityCfg(arm_package())})).view()[1]
    solid = np.flatnonzero(model.geom_contype)
    assert {model.body(model.geom_bodyid[i]).name: model.geom_group[i] for i in solid} == {
        "arm/base": 3,
        "arm/lower": 0,
    }

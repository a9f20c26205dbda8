"""URDF files that need work before MuJoCo takes them: xacro macros, and inertias that no body has."""

import sys
from pathlib import Path

import mujoco
import numpy as np
import pytest

from mjfleet import ConfigError, EntityCfg, SceneBuilder, SceneCfg
from mjfleet.scene.parts.inertias import BadInertia
from robot_files import ARM, arm_package, cube_stl, write

XACRO = """<robot name="r" xmlns:xacro="http://www.ros.org/wiki/xacro">
  <xacro:arg name="mass" default="2"/><xacro:arg name="hand" default="false"/>
  <xacro:include filename="$(find parts)/urdf/link.xacro"/><xacro:include filename="sizes.xacro"/>
  <xacro:block name="base" mass="${factor * $(arg mass)}"/>
  <xacro:if value="$(arg hand)"><xacro:block name="hand" mass="1"/>
    <joint name="wrist" type="continuous"><parent link="base"/><child link="hand"/></joint></xacro:if>
</robot>"""
INCLUDED = '<robot xmlns:xacro="http://www.ros.org/wiki/xacro">{}</robot>'
BLOCK = """<xacro:macro name="block" params="name mass"><link name="${name}">
  <inertial><mass value="${mass}"/><inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial>
  <collision><geometry><mesh filename="file://$(find parts)/cube.stl"/></geometry></collision></link></xacro:macro>"""
UPPER = 'ixx=".004" iyy=".004" izz=".001" ixy="0"'
FLAP = '<inertial><mass value=".1"/><inertia ixx=".001" iyy=".001" izz=".001" ixy="0" ixz="0" iyz="0"/></inertial>'


def physics(file, **settings):
    return SceneBuilder(SceneCfg({"robot": EntityCfg(Path(file), **settings)})).models().layout


def xacro_robot(parts="src/parts"):
    write(f"{parts}/urdf/link.xacro", INCLUDED.format(BLOCK))
    write(f"{parts}/cube.stl", cube_stl(0.1))
    write("src/robot/urdf/sizes.xacro", INCLUDED.format('<xacro:property name="factor" value="3"/>'))
    return write("src/robot/urdf/robot.urdf.xacro", XACRO)


def tensor(model, name):
    axes = np.zeros(9)
    mujoco.mju_quat2Mat(axes, model.body(name).iquat)
    return axes.reshape(3, 3) * model.body(name).inertia @ axes.reshape(3, 3).T


def test_xacro_is_expanded_with_its_arguments():
    assert physics(xacro_robot()).body_mass.tolist() == [0, 6]
    assert physics(xacro_robot(), xacro_args={"mass": 0.5, "hand": True}).body_mass.tolist() == [0, 1.5, 1]
    with pytest.raises(ConfigError, match="unknown xacro argument .* 'mas'. Did you mean 'mass'"):
        physics(xacro_robot(), xacro_args={"mas": 1})
    with pytest.raises(ConfigError, match="xacro_args are for"):
        physics(arm_package(), xacro_args={"mass": 1})


def test_xacro_package_that_is_elsewhere():
    file = xacro_robot("far/away")
    with pytest.raises(ConfigError, match="(?s)link.xacro.*set packages"):
        physics(file)
    assert physics(file, packages={"parts": Path("far/away")}).nmesh == 1


def test_xacro_without_its_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "xacrodoc", None)
    with pytest.raises(ConfigError, match=r"mjfleet\[xacro\]"):
        physics(xacro_robot())


@pytest.mark.parametrize(
    ("old", "new", "body"),
    [
        (UPPER, 'ixx=".009" iyy=".004" izz=".001" ixy="0"', "upper"),
        (UPPER, 'ixx=".004" iyy=".004" izz=".001" ixy=".005"', "upper"),
        (UPPER, 'ixx="0" iyy="0" izz="0" ixy="0"', "upper"),
        (UPPER, 'ixx="-.004" iyy=".004" izz=".001" ixy="0"', "upper"),
        (FLAP, "", "flap"),
        ('<mass value=".1"/>', '<mass value="0"/>', "flap"),
    ],
    ids=["triangle", "eigenvalue", "zero", "negative", "no inertial", "no mass"],
)
def test_bad_inertia_is_named_and_only_it_is_repaired(old, new, body, caplog):
    good = physics(arm_package())
    file = write(arm_package(), ARM.replace(old, new))
    with pytest.raises(BadInertia, match=rf"inertia of {body} \([^)]*\)\. .*repair_inertias"):
        physics(file)
    repaired = physics(file, repair_inertias=True)
    assert f"repair_inertias changed {body}" in caplog.text
    others = np.arange(good.nbody) != good.body(f"robot/{body}").id
    np.testing.assert_array_equal(repaired.body_inertia[others], good.body_inertia[others])
    np.testing.assert_array_equal(repaired.body_mass[others], good.body_mass[others])
    assert repaired.body(f"robot/{body}").mass == pytest.approx(1 if body == "upper" else 0.003)


def test_repair_keeps_the_axes_and_raises_the_lesser_moments():
    """Moments of 9, 4 and 1, turned by 45 degrees. The lesser two fall short of the greatest by 4."""
    file = write(arm_package(), ARM.replace(UPPER, 'ixx="6.5" iyy="6.5" izz="1" ixy="2.5"'))
    expected = [[7.5, 1.5, 0], [1.5, 7.5, 0], [0, 0, 3]]
    np.testing.assert_allclose(tensor(physics(file, repair_inertias=True), "robot/upper"), expected, atol=0.01)


def test_fixed_link_without_inertia_is_no_fault():
    empty = '<link name="tool"><inertial><mass value=".2"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/>'
    file = write(arm_package(), ARM.replace('<link name="tool"/>', f"{empty}</inertial></link>").replace(FLAP, ""))
    with pytest.raises(BadInertia, match=r"inertia of flap \([^)]*\)\. "):
        physics(file)

"""Small robots of each kind, and what `new` makes of them."""

from pathlib import Path

import mujoco
import numpy as np
import torch

import mjfleet
from robot_files import write

CORNERS = {"fl": (1, 1), "fr": (1, -1), "rl": (-1, 1), "rr": (-1, -1)}
BALL_FOOT = '<geom size=".03" pos="0 0 -.3" mass=".2"/>'


def mjcf(world, rest=""):
    return f'<mujoco><compiler angle="radian"/><worldbody>{world}</worldbody>{rest}</mujoco>'


def leg(name, x, y, foot=BALL_FOOT):
    """Straight down, and 0.6 m long."""
    bone = '<geom type="capsule" size=".02" fromto="0 0 0 0 0 -.25" mass="1"/>'
    shin = f'<body name="{name}_shin" pos="0 0 -.3"><joint name="{name}_knee" axis="0 1 0"/>{bone}{foot}</body>'
    hip = f'<joint name="{name}_roll" axis="1 0 0" range="-.7 .7"/><joint name="{name}_hip" axis="0 1 0" range="-2 2"/>'
    return f'<body name="{name}_thigh" pos="{x} {y} 0">{hip}{bone}{shin}</body>'


def quadruped(foot=BALL_FOOT, root=""):
    """45 kg."""
    legs = "".join(leg(name, 0.35 * x, 0.17 * y, foot.format(name)) for name, (x, y) in CORNERS.items())
    trunk = '<geom type="box" size=".35 .12 .08" mass="36.2"/>'
    return f'<body name="trunk" pos="0 0 1" {root}><freejoint/>{trunk}{legs}</body>'


def quadruped_urdf():
    def link(name, mass, size, z=0.0):
        inertia = f'<inertia ixx="{mass / 100}" iyy="{mass / 100}" izz="{mass / 100}" ixy="0" ixz="0" iyz="0"/>'
        shape = f'<collision><origin xyz="0 0 {z}"/><geometry><box size="{size}"/></geometry></collision>'
        inertial = f'<inertial><origin xyz="0 0 {z}"/><mass value="{mass}"/>{inertia}</inertial>'
        return f'<link name="{name}">{inertial}{shape}</link>'

    def joint(parent, child, place):
        ends = f'<parent link="{parent}"/><child link="{child}"/><origin xyz="{place}"/><axis xyz="0 1 0"/>'
        limit = '<limit lower="-2.5" upper="2.5" effort="25" velocity="20"/>'
        return f'<joint name="{child}_joint" type="revolute">{ends}{limit}</joint>'

    parts = [link("trunk", 6, ".4 .15 .1")]
    for name, (x, y) in CORNERS.items():
        parts += [link(f"{name}_{bone}", 0.5, ".03 .03 .2", -0.1) for bone in ("thigh", "shin")]
        parts += [joint("trunk", f"{name}_thigh", f"{0.18 * x} {0.12 * y} 0")]
        parts += [joint(f"{name}_thigh", f"{name}_shin", "0 0 -.2")]
    return f'<robot name="dog">{"".join(parts)}</robot>'


def motors(gear):
    joints = [f"{name}_{joint}" for name in CORNERS for joint in ("roll", "hip", "knee")]
    return (
        "<actuator>" + "".join(f'<motor joint="{j}" gear="{gear}" ctrlrange="-1 1"/>' for j in joints) + "</actuator>"
    )


def wheel(name, pos, axis="0 1 0", radius=0.08):
    tyre = f'<geom type="cylinder" size="{radius} .02" zaxis="{axis}" mass=".3"/>'
    return f'<body name="{name}" pos="{pos}"><joint name="{name}" axis="{axis}"/>{tyre}</body>'


def swivel(name, pos, inner, limit=""):
    hub = '<geom size=".01" mass=".1" contype="0" conaffinity="0"/>'
    return f'<body pos="{pos}"><joint name="{name}" axis="0 0 1" {limit}/>{hub}{inner}</body>'


def chassis(parts):
    return mjcf(f'<body name="base"><freejoint/><geom type="box" size=".25 .15 .02" mass="6"/>{parts}</body>')


def generate(cli, model, *options):
    """The env of four worlds from `new`, at its start and without randomization, and what `new` printed."""
    file = model if isinstance(model, Path) else write("bot.xml", model)
    code, output = cli("new", f"model={file}", "out=mine", *options)
    assert code == 0, output
    name = next(Path("mine/task").iterdir()).stem
    env = mjfleet.make_env(mjfleet.load_task(name, ["randomization=none"], "mine"), 4)
    env.reset()
    return env, output


def act(env, seconds, action=0.0):
    """No episode may end meanwhile."""
    actions = torch.zeros(env.num_envs, env.actions.size) + torch.tensor(action)
    assert not any(env.step(actions).endings for _ in range(round(seconds / env.dt)))


def labels(env):
    return [label for term in env.actions.terms.values() for label in term.labels]


def top_commands(env):
    return env.commands["velocity"].bounds[:, 1].tolist()


def at_start(env):
    """By plain MuJoCo."""
    model = env.scene.model
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, model.key("init").id)
    mujoco.mj_forward(model, data)
    return data


def travel(env, seconds, action):
    """m along the root's first x and y, and rad about z, for each world."""
    before = env.sim.qpos[:, :7].numpy().astype(float)
    act(env, seconds, action)
    after = env.sim.qpos[:, :7].numpy()
    start, end = (2 * np.arctan2(qpos[:, 6], qpos[:, 3]) for qpos in (before, after))
    way = ((after - before)[:, :2] @ [1, 1j]) * np.exp(-1j * start)
    return way.real, way.imag, np.angle(np.exp(1j * (end - start)))

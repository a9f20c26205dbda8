"""Seeded models of every kind of joint, actuator, transmission and keyframe, against plain MuJoCo."""

import mujoco
import numpy as np
import pytest
import torch

from helpers import entity, passive_task
from mjfleet import ActionTermCfg, BuiltinSensorCfg, InitialStateCfg, RewardTermCfg, SceneCfg, make_env

SHORTCUTS = {
    "motor": "",
    "position": 'kp="6" kv=".4"',
    "position ": 'kp="6" dampratio="1" timeconst=".03"',
    "velocity": 'kv=".5"',
    "intvelocity": 'kp="5" kv=".2" actrange="-2 2"',
    "damper": 'kv=".4" ctrlrange="0 1"',
    "cylinder": 'area="1.5" timeconst=".05" bias=".1 -1 -.1"',
    "muscle": 'force="2" lengthrange="-3 3"',
    "dcmotor": 'motorconst=".3" resistance="1" inductance=".02"',
    "general": 'dyntype="filter" dynprm=".04" gainprm="2" biastype="affine" biasprm=".2 -3 -.1"',
}
TRANSMISSIONS = ("joint", "jointinparent", "ball", "fixed", "spatial", "site", "refsite", "crank")


def numbers(values):
    return " ".join(f"{value:.6f}" for value in np.ravel(values))


def actuator(random, number):
    """Consecutive numbers go through the shortcuts, on changing transmissions."""
    shortcut = list(SHORTCUTS)[number % len(SHORTCUTS)]
    kind = TRANSMISSIONS[(number + number // len(SHORTCUTS) * 5) % len(TRANSMISSIONS)]
    kind = "spatial" if shortcut == "muscle" and "site" in kind else kind  # which MJCF does not allow
    joint, gear = f"j{random.integers(3)}", numbers(random.uniform(0.5, 2) * random.choice([-1, 1]))
    direction = numbers(np.r_[random.uniform(0.3, 1, 3), 0, 0, 0])
    target = {
        "joint": f'joint="{joint}" gear="{gear}"',
        "jointinparent": f'jointinparent="{joint}" gear="{gear}"',
        "ball": f'joint="ball" gear="{direction}"',
        "fixed": f'tendon="fixed" gear="{gear}"',
        "spatial": f'tendon="spatial" gear="{gear}"',
        "site": f'site="s2" gear="{direction}"',
        "refsite": f'site="s2" refsite="s0" gear="{direction}"',
        "crank": 'cranksite="s2" slidersite="s0" cranklength="2"',
    }[kind]
    limits = 'forcerange="-.6 .8"' if random.random() < 0.4 and shortcut != "dcmotor" else ""
    if random.random() < 0.4 and shortcut != "damper":
        limits += ' ctrlrange="-.7 .9"'
    return f"<{shortcut} {target} {SHORTCUTS[shortcut]} {limits}/>"


def random_model(seed):
    random = np.random.default_rng(seed)
    links = ""
    for n in (2, 1, 0):
        kind, limit = random.choice(["hinge", "slide"]), 'actuatorfrcrange="-1 1.5"' * (random.random() < 0.5)
        joint = f'<joint name="j{n}" type="{kind}" axis="{numbers(random.normal(size=3))}" ref=".1" {limit}/>'
        links = f'<body pos=".2 0 .05">{joint}<geom/><site name="s{n}" pos="0 .1 0"/>{links}</body>'
    root = ("", "<freejoint/>", '<joint type="slide"/>')[seed % 3]
    xml = f"""<mujoco><compiler angle="radian"/><default><geom size=".05" contype="0"/><joint armature=".05"/></default>
      <worldbody><body name="root" pos="0 0 1" euler=".1 .2 .3">{root}<geom mass="2"/>{links}
          <body name="knob" pos="0 .3 0"><joint name="ball" type="ball"/><geom pos=".05 0 0"/></body></body>
        <body mocap="true" pos="1 0 1"><site name="hook"/></body></worldbody>
      <tendon><fixed name="fixed" actuatorfrcrange="-1 1">
          <joint joint="j0" coef="1"/><joint joint="j2" coef="-.5"/></fixed>
        <spatial name="spatial" stiffness="3"><site site="s0"/><site site="s2"/><site site="hook"/></spatial></tendon>
      <actuator>{"".join(actuator(random, 4 * seed + n) for n in range(4))}
        <adhesion body="knob" ctrlrange="0 1"/></actuator><keyframe><key name="home" KEY/></keyframe></mujoco>"""
    model = mujoco.MjModel.from_xml_string(xml.replace("KEY", ""))
    qpos = model.qpos0.copy()
    mujoco.mj_integratePos(model, qpos, random.uniform(-0.3, 0.3, model.nv), 1.0)
    sizes = {"qvel": model.nv, "act": model.na, "ctrl": model.nu, "time": 1, "mpos": 3}
    parts = {"qpos": qpos} | {name: random.uniform(0.1, 0.6, size) for name, size in sizes.items()}
    kept = {name: values for name, values in parts.items() if len(values) and random.random() < 0.7}
    return xml.replace("KEY", " ".join(f'{name}="{numbers(values)}"' for name, values in kept.items())), kept


def assert_follows_mujoco(seed, backend, tolerance):
    xml, stated = random_model(seed)
    robot = entity(xml, init_state=InitialStateCfg(keyframe="home"))
    scene = SceneCfg({"robot": robot}, sensors={"hook": BuiltinSensorCfg("framepos", "robot/hook")})
    actions, rewards = {"all": ActionTermCfg("ControlAction")}, {"effort": RewardTermCfg("actuator_force_l2")}
    env = make_env(passive_task(scene, actions=actions, rewards=rewards), 2, backend)
    model = mujoco.MjModel.from_xml_string(xml)
    data, random = mujoco.MjData(model), np.random.default_rng(seed)
    for _ in range(2):
        env.reset()
        mujoco.mj_resetDataKeyframe(model, data, 0)
        time, *start = env.sim.snapshot()["physics"][1].double().numpy()
        qpos, qvel, act = np.split(start, [model.nq, model.nq + model.nv])
        assert time == pytest.approx(data.time, abs=1e-6)
        np.testing.assert_allclose([*qpos, *qvel], [*data.qpos, *data.qvel], atol=1e-5)
        np.testing.assert_allclose(env.scene["hook"].data[1].cpu(), data.mocap_pos[0], atol=1e-6)
        if "act" in stated:
            np.testing.assert_allclose(act, data.act, atol=1e-6)
        data.act[:] = act  # where the keyframe has none, ours are settled
        for _ in range(6):
            data.ctrl[:] = random.uniform(-1.5, 1.5, model.nu)
            env.step(torch.tensor(data.ctrl, dtype=torch.float32, device=env.device).repeat(2, 1))
            mujoco.mj_step(model, data, 4)
            state = env.sim.snapshot()["physics"][1, 1:]
            np.testing.assert_allclose(state, [*data.qpos, *data.qvel, *data.act], atol=tolerance)
    assert np.abs(data.qfrc_actuator).max() > 0.01


@pytest.mark.parametrize("seed", range(40))
def test_pool_resets_and_steps_as_mujoco_does(seed):
    assert_follows_mujoco(seed, "pool", 1e-5)


# Each size of model compiles kernels of its own, so the quick run takes one root joint, with every kind of actuator.
@pytest.mark.parametrize("seed", [pytest.param(n, marks=[] if n % 3 == 1 else pytest.mark.slow) for n in range(21)])
def test_warp_resets_and_steps_as_mujoco_does(seed):
    assert_follows_mujoco(seed, "warp", 5e-4)

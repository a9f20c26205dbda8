"""A small arm, and noisy logs of it that plain MuJoCo makes with hidden values."""

from pathlib import Path

import mujoco
import numpy as np

JOINTS = ("yaw", "shoulder", "elbow")
ARM = """<mujoco><compiler angle="radian"/><option timestep=".002" integrator="implicitfast"/>
<default><joint damping=".3" armature=".03" range="-3 3"/><geom type="capsule" size=".03" contype="0" conaffinity="0"/>
  <position kp="15"/></default>
<worldbody><body name="base"><joint name="yaw"/><geom fromto="0 0 0 0 0 .1" mass="1"/>
  <body name="upper" pos="0 0 .1"><joint name="shoulder" axis="0 1 0"/><geom fromto="0 0 0 .3 0 0" mass=".8"/>
    <body name="lower" pos=".3 0 0"><joint name="elbow" axis="0 1 0"/><geom fromto="0 0 0 .25 0 0" mass=".4"/>
      <body name="hand" pos=".25 0 0"><geom type="sphere" mass=".1"/></body></body></body></body></worldbody>
<actuator><position name="yaw" joint="yaw"/><position name="shoulder" joint="shoulder"/>
  <position name="elbow" joint="elbow"/></actuator></mujoco>"""
RANGES = {"damping": (0.05, 1.5), "armature": (0.005, 0.15), "payload": (0.0, 1.0)}
TASK = f"""# @package _global_
scene: {{entities: {{robot: {{file: arm.xml}}}}}}
task:
  name: arm
  substeps: 5
  actions: {{joints: {{func: JointPositionAction}}}}
  observations: {{actor: {{terms: {{angles: {{func: joint_pos_rel}}}}}}}}
  rewards: {{calm: {{func: joint_vel_l2, weight: -1.0}}}}
  randomization:
    damping: {{field: dof_damping, range: {list(RANGES["damping"])}}}
    armature: {{field: dof_armature, range: {list(RANGES["armature"])}}}
    payload: {{field: payload, names: hand, range: {list(RANGES["payload"])}}}
    tool: {{field: payload, operation: add, names: hand, range: [0.0, 0.5]}}
    bias: {{field: encoder_bias, range: [-0.1, 0.1]}}
    delay: {{field: action_delay, range: [0, 0], strong: [0, 4]}}
"""


def write_task(folder="mine"):
    Path(folder, "task").mkdir(parents=True, exist_ok=True)
    Path(folder, "arm.xml").write_text(ARM)
    Path(folder, "task/arm.yaml").write_text(TASK)
    return folder


def hidden_values(seed):
    random = np.random.default_rng([seed, 0])
    sizes = {"damping": 3, "armature": 3, "payload": 1}
    return {name: low + (high - low) * random.uniform(0.15, 0.85, sizes[name]) for name, (low, high) in RANGES.items()}


def simulate(values, seed, seconds=20.0, noise=2e-3, late=0, bias=0.0, steps=(5,)):
    """Columns by name. Rows are one of `steps` physics steps apart, and controls act `late` rows after theirs."""
    model, random = mujoco.MjModel.from_xml_string(ARM), np.random.default_rng([seed, 1])
    model.dof_damping[:], model.dof_armature[:] = values["damping"], values["armature"]
    model.body("hand").mass += values["payload"]
    data, rows = mujoco.MjData(model), []
    mujoco.mj_setConst(model, data)
    rates, phases = random.uniform([0.2, 1.0, 2.5], [0.6, 2.0, 4.0], (3, 3)), random.uniform(0, 7, (3, 3))
    while data.time < seconds:
        ctrl = np.sin(2 * np.pi * rates * data.time + phases) @ [0.5, 0.2, 0.15]
        rows.append([data.time, *(data.qpos + bias + random.normal(0, noise, 3)), *ctrl])
        data.ctrl[:] = np.subtract(rows[max(0, len(rows) - 1 - late)][4:], bias)
        mujoco.mj_step(model, data, random.choice(steps))
    names = ["time", *(f"{joint}.{part}" for part in ("pos", "ctrl") for joint in JOINTS)]
    return dict(zip(names, np.transpose(rows), strict=True))


def write_log(path, columns):
    np.savetxt(path, np.column_stack(list(columns.values())), "%.8f", ",", header=",".join(columns), comments="")
    return path

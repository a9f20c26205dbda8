import ast
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from helpers import GO1_POLICY, ROOT, entity, passive_task, read_json, task
from mjfleet import (
    ActionTermCfg,
    ActuatorCfg,
    MlpPolicy,
    ObservationGroupCfg,
    ObservationTermCfg,
    SceneBuilder,
    Spaces,
    load_policy,
    make_env,
)
from mjfleet.env.task import Task
from mjfleet.learn.export import to_onnx

EXAMPLE = ROOT / "examples/deploy.py"


@pytest.mark.parametrize("activation", ["silu", "elu", "relu", "tanh"])
def test_onnxruntime_matches_torch(activation):
    torch.manual_seed(0)
    spaces = Spaces({"actor": 7}, 3)
    policy = MlpPolicy(spaces, torch.device("cpu"), hidden=[32, 16], activation=activation).requires_grad_(False)
    policy.normalizer.mean.normal_(std=5), policy.normalizer.var.uniform_(0.01, 30)
    seen = policy.normalizer.mean + 3 * torch.randn(50, 7)
    (actions,) = onnxruntime.InferenceSession(to_onnx(policy, spaces, {})).run(None, {"observations": seen.numpy()})
    np.testing.assert_allclose(actions, policy.output(seen), atol=1e-5)


def test_metadata_lists_gains_in_action_order_though_actuators_are_in_another(cli):
    gains = ("scene.entities.robot.actuators.knees.kp=50", "scene.entities.robot.actuators.knees.type=pd")
    cli(
        "train",
        "fleet=inline",
        "fleet.num_envs=4",
        "train.iterations=1",
        "logger=none",
        gains[0],
        f"+{gains[1]}",
        "run.dir=run",
    )
    assert cli("export", "checkpoint=run", "out=out/policy.onnx")[0] == 0
    metadata = json.loads(
        onnxruntime.InferenceSession("out/policy.onnx").get_modelmeta().custom_metadata_map["mjfleet"]
    )
    (joints,), terms = metadata["actions"], metadata["observations"]["actor"]["terms"]
    assert metadata == read_json("out/policy.json") and metadata["control_period"] == 0.02
    assert joints["labels"][:4] == ["FR_hip_joint", "FR_thigh_joint", "FR_calf_joint", "FL_hip_joint"]
    assert joints["actuator_names"] == [f"robot/{name}" for name in joints["labels"]]
    assert joints["kp"] == [35, 35, 50] * 4 and joints["effort_limit"] == [23.7, 23.7, 35.55] * 4
    assert joints["control"] == ["position", "position", "pd"] * 4
    assert joints["offset"][:3] == pytest.approx([-0.2, 0.7, -1.65]) and joints["scale"] == pytest.approx([0.3] * 12)
    assert [(term["start"], term["size"]) for term in terms[3:5]] == [(9, 12), (21, 12)]


def test_example_walks_the_exported_policy_from_its_metadata(cli):
    imports = [
        node for node in ast.walk(ast.parse(EXAMPLE.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert {node.names[0].name for node in imports} - sys.stdlib_module_names == {"mujoco", "numpy", "onnxruntime"}
    assert cli("export", f"checkpoint={GO1_POLICY}")[0] == cli("export-scene", f"checkpoint={GO1_POLICY}")[0] == 0
    path = runpy.run_path(str(EXAMPLE))["walk"]("policy.onnx", "scene.zip", np.array([0.6, 0.0, 0.0]))
    speed = np.linalg.norm(path[-1, :2] - path[-201, :2]) / 4
    assert speed == pytest.approx(0.6, abs=0.1) and path[:, 2].min() > 0.24

    # The same walk in mjfleet, step by step, with torch.
    noiseless = [
        f"task.observations.actor.terms.{name}.noise=0" for name in task("go1_flat").observations["actor"].terms
    ][:5]
    goal = "task.commands.velocity.params={lin_vel_x:[0.6,0.6],lin_vel_y:[0,0],ang_vel_z:[0,0],standing:0}"
    env = make_env(task("go1_flat", "randomization=none", goal, *noiseless, events={}), 1)
    policy, session = (
        load_policy(GO1_POLICY),
        onnxruntime.InferenceSession("policy.onnx"),
    )
    seen = env.reset()["actor"]
    for expected in path[:50]:
        np.testing.assert_allclose(session.run(None, {"observations": seen.numpy()})[0], policy(seen), atol=1e-5)
        seen = env.step(policy(seen)).observations["actor"]
        np.testing.assert_allclose(env.sim.qpos[0], expected, atol=1e-3)


LIMITED = """<mujoco><compiler angle="radian"/><option integrator="implicitfast" timestep=".004"/><worldbody>
  <body><joint name="a" armature=".1" actuatorfrcrange="-2 1"/><geom size=".1"/></body>
  <body pos="1 0 0"><joint name="b" armature=".1" range="-.3 .2"/><geom size=".1"/></body>
  <body pos="2 0 0"><joint name="c" armature=".1"/><geom size=".1"/></body>
  <body pos="3 0 0"><joint name="d" armature=".1"/><geom size=".1"/></body>
  <body pos="4 0 0"><joint name="e" armature=".1"/><geom size=".1"/></body></worldbody>
  <actuator><position joint="a" kp="9" gear="-2" ctrlrange="-.8 .4" timeconst=".05"/>
    <position joint="b" kp="20" kv="2"/>
    <velocity joint="c" kv="2" ctrlrange="-1 1" forcerange="-.7 .7"/><motor joint="d" gear="3" ctrlrange="-.2 .1"/>
  </actuator></mujoco>"""


def test_example_applies_every_clamp_of_training_by_itself():
    def on(joints, **params):
        return {"robot": {"joint_names": joints}, **params}

    motor = ActuatorCfg("e", "dc_motor", kp=30, kd=1, effort_limit=2, velocity_limit=1.5, stall_effort=3)
    actions = {
        "position": ActionTermCfg("JointPositionAction", on("a|e", clip=2)),
        "steps": ActionTermCfg("IncrementalJointPositionAction", on("b", scale=0.1)),
        "speed": ActionTermCfg("JointVelocityAction", on("c")),
        "torque": ActionTermCfg("ControlAction", on("d")),
    }
    seen = {"actor": ObservationGroupCfg({"clock": ObservationTermCfg("gait_phase", {"period": 1.0})})}
    cfg = passive_task(entity(LIMITED, actuators={"e": motor}), actions=actions, observations=seen)
    spaces = Spaces({"actor": 2}, 5)
    policy = MlpPolicy(spaces, torch.device("cpu"), hidden=[]).requires_grad_(False)
    policy.head.weight.fill_(3.0)
    Path("policy.onnx").write_bytes(to_onnx(policy, spaces, Task(cfg, 1).interface))
    SceneBuilder(cfg.scene).to_zip("scene.zip")
    env = make_env(cfg, 1)
    observations = env.reset()
    for expected in runpy.run_path(str(EXAMPLE))["walk"]("policy.onnx", "scene.zip", None, 2.0):
        observations = env.step(policy.output(observations["actor"])).observations
        np.testing.assert_allclose(env.sim.qpos[0], expected, atol=1e-4)


def test_export_needs_an_onnx_name(cli):
    assert cli("export", f"checkpoint={GO1_POLICY}", "out=policy.pt")[0] == 2 and not Path("policy.pt").exists()

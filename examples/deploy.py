"""Walks an exported policy in an exported scene, from the policy's metadata alone.

    mjfleet export checkpoint=RUN out=policy.onnx
    mjfleet export-scene checkpoint=RUN out=scene.zip
    python examples/deploy.py policy.onnx scene.zip 0.6 0 0

It needs only mujoco, numpy and onnxruntime. On a robot, `observe` would read sensors, and the
targets would go to the motor drivers, with the metadata's gains.
"""

import json
import sys

import mujoco
import numpy as np
import onnxruntime


def observe(term: dict, data: mujoco.MjData, command: np.ndarray, last_action: np.ndarray) -> np.ndarray:
    match term["func"]:
        case "base_lin_vel" | "base_ang_vel" | "projected_gravity":
            root = data.joint(int(data.model.body(f"{term['entity']}/{term['root_body']}").jntadr[0]))
            mujoco.mju_quat2Mat(axes := np.zeros(9), root.qpos[3:])
            if term["func"] == "base_ang_vel":
                return root.qvel[3:]  # MuJoCo keeps this in the body's frame
            return (root.qvel[:3] if term["func"] == "base_lin_vel" else (0, 0, -1)) @ axes.reshape(3, 3)
        case "joint_pos_rel":
            angles = [data.joint(f"{term['entity']}/{name}").qpos[0] for name in term["joint_names"]]
            return np.subtract(angles, term["default_pos"])
        case "joint_vel":
            return np.array([data.joint(f"{term['entity']}/{name}").qvel[0] for name in term["joint_names"]])
        case "gait_phase":
            angle = 2 * np.pi * data.time / term["params"]["period"]
            return np.array([np.sin(angle), np.cos(angle)])
        case "last_action":
            return last_action
        case "command_value":
            return command
    raise NotImplementedError(f"add the observation {term['func']} here")


def walk(policy_file: str, scene_file: str, command: np.ndarray, seconds: float = 6.0) -> np.ndarray:
    """The scene's `qpos` after each control step."""
    session = onnxruntime.InferenceSession(policy_file)
    metadata = json.loads(session.get_modelmeta().custom_metadata_map["mjfleet"])
    group, (joints,) = metadata["observations"]["actor"], metadata["actions"]
    if joints["func"] != "JointPositionAction" or set(joints["control"]) != {"position"}:
        raise NotImplementedError("this example drives position servos only")
    model = mujoco.MjSpec.from_zip(scene_file).compile()
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, model.key("init").id)
    actuators = [model.actuator(name).id for name in joints["actuator_names"]]
    action, history, path = np.zeros(len(actuators)), [], []
    for _ in range(round(seconds / metadata["control_period"])):
        values = [(observe(term, data, command, action), term) for term in group["terms"]]
        frame = np.concatenate([np.clip(x, *(term["clip"] or (-np.inf, np.inf))) * term["scale"] for x, term in values])
        history = [*history[1:], frame] if history else [frame] * group["history"]
        action = session.run(["actions"], {"observations": np.concatenate(history, dtype=np.float32)[None]})[0][0]
        limit = joints["clip"] or np.inf
        data.ctrl[actuators] = np.add(joints["offset"], joints["scale"] * np.clip(action, -limit, limit))
        mujoco.mj_step(model, data, metadata["substeps"])
        path.append(data.qpos.copy())
    return np.array(path)


if __name__ == "__main__":
    if len(sys.argv) != 6:
        sys.exit("usage: deploy.py POLICY.onnx SCENE.zip FORWARD SIDEWAYS TURN")
    x, y, z = walk(sys.argv[1], sys.argv[2], np.array(sys.argv[3:], dtype=float))[-1, :3]
    print(f"After 6 s the robot is at x={x:.2f} y={y:.2f} z={z:.2f} m")

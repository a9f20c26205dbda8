"""Runs an exported policy in an exported scene, from the policy's metadata alone.

    mjfleet export checkpoint=RUN out=policy.onnx
    mjfleet export-scene checkpoint=RUN out=scene.zip
    python examples/deploy.py policy.onnx scene.zip 0.6 0 0    # a velocity command
    python examples/deploy.py policy.onnx scene.zip [CLIP]     # a tracking policy plays a clip that it carries

It needs only mujoco, numpy and onnxruntime. MuJoCo stands in for the mechanics alone: its actuators are switched
off, and every gain and limit is applied here, as it must be on a robot. There, `observe` would read sensors, and
`Driver` would be the motor drivers.
"""

import json
import sys

import mujoco
import numpy as np
import onnxruntime


def clamp(value: float, limits: list[float] | None) -> float:
    return value if limits is None else min(max(value, limits[0]), limits[1])


class Driver:
    """Turns one actuator's target into a torque on its joint."""

    def __init__(self, actuator: dict, data: mujoco.MjData) -> None:
        law, known = actuator["law"] or {}, ("position", "velocity", "force")
        simple = actuator["dynamics"] in ("none", "filter", "filterexact") and not actuator["delay"]
        if actuator["transmission"] != "joint" or actuator["control"] not in known or not simple or law.get("func"):
            raise NotImplementedError(f"add a driver for {actuator['name']} here")
        self.actuator, self.law, self.joint = actuator, law, data.joint(actuator["target"])
        self.dt = data.model.opt.timestep
        self.ctrl = self.filtered = actuator["initial_ctrl"][0]

    def ask(self, target: float) -> None:
        """For a position, a velocity or a torque at the joint."""
        self.ctrl = self.actuator["ctrl_zero"] + self.actuator["ctrl_per_unit"] * target

    def torque(self) -> tuple[float, bool]:
        """And whether a limit has cut it."""
        actuator, position, speed = self.actuator, self.joint.qpos[0], self.joint.qvel[0]
        ctrl = self.filter(clamp(self.ctrl, actuator["ctrl_range"]))
        target = (ctrl - actuator["ctrl_zero"]) / actuator["ctrl_per_unit"]
        wanted = torque = {
            "position": actuator["kp"] * (target - position) - actuator["kd"] * speed,
            "velocity": actuator["kd"] * (target - speed),
            "force": target,
        }[actuator["control"]]
        if self.law.get("velocity_limit"):
            stall, used = self.law["stall_effort"] or self.law["effort_limit"], speed / self.law["velocity_limit"]
            torque = clamp(torque, [stall * (-1 - used), stall * (1 - used)])
        torque = clamp(torque, actuator["force_range"])
        return torque, torque != wanted

    def filter(self, ctrl: float) -> float:
        if self.actuator["dynamics"] == "none":
            return ctrl
        before, share = self.filtered, self.dt / self.actuator["time_constant"]
        share = share if self.actuator["dynamics"] == "filter" else 1 - np.exp(-share)
        self.filtered = clamp(before + share * (ctrl - before), self.actuator["activation_range"])
        return before


class Robot:
    def __init__(self, scene_file: str, actuators: list[dict]) -> None:
        self.model = mujoco.MjSpec.from_zip(scene_file).compile()
        self.model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_ACTUATION
        self.data, self.damping = mujoco.MjData(self.model), self.model.dof_damping.copy()
        mujoco.mj_resetDataKeyframe(self.model, self.data, self.model.key("init").id)
        self.drivers = {actuator["name"]: Driver(actuator, self.data) for actuator in actuators}

    def substep(self) -> None:
        model, data = self.model, self.data
        implicit = "IMPLICIT" in mujoco.mjtIntegrator(model.opt.integrator).name
        torques, damping = np.zeros((2, model.nv))
        dofs = [(driver, model.jnt_dofadr[driver.joint.id]) for driver in self.drivers.values()]
        for driver, dof in dofs:
            torque, limited = driver.torque()
            torques[dof] += torque
            damping[dof] += driver.actuator["kd"] if implicit and not limited and not driver.law else 0.0
        for driver, dof in dofs:  # a joint's own limit is on the sum
            torques[dof] = clamp(torques[dof], driver.actuator["shared_force_range"])
        # A real driver damps at many kHz. At this timestep, that takes MuJoCo's implicit damping in its place.
        model.dof_damping[:], data.qfrc_applied[:] = self.damping + damping, torques + damping * data.qvel
        mujoco.mj_step(model, data)


class Reference:
    """A clip of the metadata. Its positions assume that the robot starts at the first frame's place and heading."""

    def __init__(self, motion: dict, name: str | None) -> None:
        clips = {clip["name"]: clip for clip in motion["clips"]}
        if name is not None and name not in clips:
            sys.exit(f"the policy's clips are {', '.join(clips)}")
        self.clip, self.joint_names = clips[name or next(iter(clips))], motion["joint_names"]
        self.entity, self.root_body = motion["entity"], motion["root_body"]
        self.step, self.last = 0, len(self.clip["joint_pos"]) - 1

    def read(self, key: str, ahead: int = 0) -> np.ndarray:
        return np.array(self.clip[key][min(self.step + ahead, self.last)])

    def joints(self, data: mujoco.MjData) -> list:
        return [data.joint(f"{self.entity}/{name}") for name in self.joint_names]

    def place(self, robot: Robot) -> None:
        """A real robot would move to this pose slowly, before the clip starts."""
        for joint, pos, vel in zip(
            self.joints(robot.data), self.read("joint_pos"), self.read("joint_vel"), strict=True
        ):
            joint.qpos, joint.qvel = pos, vel
        if "root_pos" in self.clip:
            root = root_joint(robot.data, self.entity, self.root_body)
            root.qpos = [*self.read("root_pos"), *self.read("root_quat")]
            root.qvel = [*self.read("root_lin_vel"), *self.read("root_ang_vel")]

    def observe(self, func: str, ahead: int, data: mujoco.MjData) -> np.ndarray:
        match func:
            case "motion_joint_pos" | "motion_joint_vel":
                return self.read(func.removeprefix("motion_"), ahead)
            case "motion_joint_offset":
                return self.read("joint_pos", ahead) - [joint.qpos[0] for joint in self.joints(data)]
        root, axes = root_joint(data, self.entity, self.root_body), axes_of(self.read("root_quat", ahead))
        match func:
            case "motion_root_offset":
                return (self.read("root_pos", ahead) - root.qpos[:3]) @ axes_of(root.qpos[3:])
            case "motion_root_rotation":
                return (axes.T @ axes_of(root.qpos[3:]))[:2].ravel()
            case "motion_root_velocity":
                return np.concatenate([self.read("root_lin_vel", ahead) @ axes, self.read("root_ang_vel", ahead)])
        raise NotImplementedError(f"add the observation {func} here")


def root_joint(data: mujoco.MjData, entity: str, body: str):
    return data.joint(int(data.model.body(f"{entity}/{body}").jntadr[0]))


def axes_of(quat: np.ndarray) -> np.ndarray:
    mujoco.mju_quat2Mat(axes := np.zeros(9), quat)
    return axes.reshape(3, 3)


def observe(
    term: dict, robot: Robot, command: np.ndarray | Reference, last_action: np.ndarray, time: float
) -> np.ndarray:
    data = robot.data
    match term["func"]:
        case "base_lin_vel" | "base_ang_vel" | "projected_gravity":
            root = root_joint(data, term["entity"], term["root_body"])
            if term["func"] == "base_ang_vel":
                return root.qvel[3:]  # MuJoCo keeps this in the body's frame
            gravity = robot.model.opt.gravity
            down = gravity / np.linalg.norm(gravity) if gravity.any() else (0, 0, -1)
            return (root.qvel[:3] if term["func"] == "base_lin_vel" else down) @ axes_of(root.qpos[3:])
        case "joint_pos_rel":
            angles = [data.joint(f"{term['entity']}/{name}").qpos[0] for name in term["joint_names"]]
            return np.subtract(angles, term["default_pos"])
        case "joint_vel":
            return np.array([data.joint(f"{term['entity']}/{name}").qvel[0] for name in term["joint_names"]])
        case "gait_phase":
            angle = 2 * np.pi * time / term["params"]["period"]
            return np.array([np.sin(angle), np.cos(angle)])
        case "last_action":
            return last_action
        case "command_value" if command is None:
            sys.exit("give FORWARD SIDEWAYS TURN")
        case "command_value":
            return command
        case func if func.startswith("motion_"):
            return command.observe(func, term["params"].get("ahead", 0), data)
    raise NotImplementedError(f"add the observation {term['func']} here")


def act(
    term: dict, robot: Robot, action: np.ndarray, targets: dict[str, float], command: np.ndarray | Reference
) -> None:
    """`targets` keeps the last target of each joint."""
    incremental = term["func"] == "IncrementalJointPositionAction"
    affine = ("JointPositionAction", "MotionPositionAction", "JointVelocityAction", "ControlAction")
    if not incremental and term["func"] not in affine:
        raise NotImplementedError(f"add the action {term['func']} here")
    limit, drivers = term["clip"] or np.inf, [robot.drivers[name] for name in term["actuator_names"]]
    values = np.add(term["offset"], term["scale"] * np.clip(action, -limit, limit))
    if term["func"] == "MotionPositionAction":
        values += command.read("joint_pos", term["ahead"])[[command.joint_names.index(x) for x in term["labels"]]]
    for number, (label, value, limits) in enumerate(zip(term["labels"], values, term["target_range"], strict=True)):
        if term["func"] == "ControlAction":
            drivers[number].ctrl = clamp(value, limits)
            continue
        own = [driver for driver in drivers if driver.joint.name.partition("/")[2] == label]
        if incremental:
            position = own[0].joint.qpos[0]
            start = targets.get(label, position) if term["relative_to"] == "target" else position
            value = targets[label] = clamp(start + value, limits)
        for driver in own:
            driver.ask(value)


def walk(policy_file: str, scene_file: str, command: np.ndarray | str | None, seconds: float = 6.0) -> np.ndarray:
    """The scene's `qpos` after each control step. For a tracking policy, `command` names a clip, played to its end."""
    session = onnxruntime.InferenceSession(policy_file)
    metadata = json.loads(session.get_modelmeta().custom_metadata_map["mjfleet"])
    robot, group = Robot(scene_file, metadata["actuators"]), metadata["observations"]["actor"]
    ends = np.cumsum([len(term["labels"]) for term in metadata["actions"]])
    action, targets, history, path = np.zeros(ends[-1]), {}, [], []
    # A recurrent policy's memory. It is zero whenever the robot starts anew.
    memory = {"state": np.zeros((1, size), np.float32)} if (size := metadata.get("state_size")) else {}
    steps = round(seconds / metadata["control_period"])
    if isinstance(command, np.ndarray if "motion" in metadata else str):
        sys.exit("give a clip's name or nothing" if "motion" in metadata else "give FORWARD SIDEWAYS TURN")
    if "motion" in metadata:
        command = Reference(metadata["motion"], command)
        command.place(robot)
        steps = command.last
    for step in range(steps):
        time = step * metadata["control_period"]
        values = [(observe(term, robot, command, action, time), term) for term in group["terms"]]
        frame = np.concatenate([np.clip(x, *(term["clip"] or (-np.inf, np.inf))) * term["scale"] for x, term in values])
        history = [*history[1:], frame] if history else [frame] * group["history"]
        actions, *state = session.run(None, {"observations": np.concatenate(history, dtype=np.float32)[None], **memory})
        action, memory = actions[0], {"state": state[0]} if state else {}
        for term, part in zip(metadata["actions"], np.split(action, ends[:-1]), strict=True):
            act(term, robot, part, targets, command)
        for _ in range(metadata["substeps"]):
            robot.substep()
        path.append(robot.data.qpos.copy())
        if isinstance(command, Reference):
            command.step += 1
    return np.array(path)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4, 6):
        sys.exit("usage: deploy.py POLICY.onnx SCENE.zip [FORWARD SIDEWAYS TURN | CLIP]")
    goal = np.array(sys.argv[3:], dtype=float) if len(sys.argv) == 6 else next(iter(sys.argv[3:]), None)
    x, y, z = walk(sys.argv[1], sys.argv[2], goal)[-1, :3]
    print(f"{'After 6 s' if len(sys.argv) == 6 else 'At the end'} the robot is at x={x:.2f} y={y:.2f} z={z:.2f} m")

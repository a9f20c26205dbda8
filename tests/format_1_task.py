"""A task whose layout a later correction moved. Format 1's code trained `data/run_format_1_layout` on it."""

from dataclasses import replace

import mjfleet
from helpers import entity, settings
from mjfleet import ActionTermCfg, ObservationTermCfg

MODEL = """<mujoco><default><joint axis="0 1 0" armature=".1"/><geom size=".05"/></default><worldbody>
  <body name="base" pos="0 0 1"><body name="boom"><joint name="a"/><geom pos=".2 0 0"/>
    <body name="tool" pos=".4 0 0"><joint name="b"/><geom/></body></body>
    <body pos="0 1 0"><joint name="c"/><geom/></body>
    <body pos="0 2 0"><joint name="d"/><geom/></body></body></worldbody>
  <equality><joint joint1="b" joint2="a" polycoef="0 -1"/></equality>
  <actuator><motor joint="c"/><motor joint="d"/></actuator></mujoco>"""


def train(folder, iterations, resume):
    robot = entity(MODEL, init_state=mjfleet.InitialStateCfg(joint_pos={"a": 0.5}))
    task = mjfleet.EnvCfg(
        mjfleet.SceneCfg({"robot": robot}, sensors={"bump": mjfleet.ContactSensorCfg("robot", body_names="tool")}),
        {"motors": ActionTermCfg("ControlAction", {"robot": {"joint_names": "c"}})},
        {"actor": mjfleet.ObservationGroupCfg({"pos": ObservationTermCfg("joint_pos_rel")})},
        terminations={"bumped": mjfleet.TerminationTermCfg("illegal_contact")},
        randomization={"idle": mjfleet.RandomizationTermCfg("payload", (0, 1), names="base")},
    )
    cfg = settings(folder, iterations, resume=resume, fleet=mjfleet.FleetCfg(8, 2, inline=True, overlap=True))
    return mjfleet.train(task, replace(cfg, run=replace(cfg.run, keep_checkpoints=1)))

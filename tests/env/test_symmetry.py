from dataclasses import replace

import numpy as np
import pytest
import torch

import mjfleet
from helpers import entity, passive_task, task
from made_robots import generate, mjcf
from mjfleet import (
    ActionTermCfg,
    ConfigError,
    Mirror,
    ObservationGroupCfg,
    ObservationTermCfg,
    Reflection,
    ResetPlan,
    Selection,
    make_env,
)
from mjfleet.env.symmetry.check import verified_mirrors
from mjfleet.env.task import Task

ACTOR = "task.observations.actor.terms"
ACTUATORS, STRONGER = "scene.entities.robot.actuators", "{joint_names:.L_calf_joint,kp:55,kd:0.5,armature:0.01}"
LEGS = [3, 4, 5, 0, 1, 2, 9, 10, 11, 6, 7, 8]


def mirrors(cfg):
    return verified_mirrors(Task(cfg, 4), tuple(cfg.observations))


def sideways(env, robot: Selection, factor: float = 2.0):
    return factor * robot.data.root_lin_vel_b[:, 1:2]


@mjfleet.mirrored(lambda reflection, robot: reflection.joint_vel(robot))
def torques(env, robot: Selection, factor: float = 2.0):
    return factor * robot.joint_vel


def with_term(cfg, **term):
    actor = cfg.observations["actor"]
    return replace(cfg, observations={"actor": replace(actor, terms=actor.terms | {"own": ObservationTermCfg(**term)})})


def test_go1_swaps_legs_reverses_its_hips_and_shifts_its_gait():
    found = mirrors(task("go1_flat", "+task.observations.actor.history=2"))
    legs = Mirror([-1, 1, 1] * 4, LEGS)
    frame = [Mirror([1, -1, 1, -1, 1, -1, 1, -1, 1]), legs, legs, legs, Mirror([1, -1, -1, -1, -1])]
    assert found.actions == legs and found.observations["actor"] == Mirror.join(frame * 2)
    assert found.observations["critic"] == Mirror.join(
        [*frame, Mirror([1] * 5, [0, 2, 1, 4, 3]), Mirror([1, -1, 1, 1])]
    )


def test_a_bound_keeps_its_clock_and_a_cartpole_is_mirrored_along_its_rail():
    bound = mirrors(task("go1_flat", "task.rewards.gait.params.offsets=[0,0,0.5,0.5]"))
    assert bound.observations["actor"].signs[-2:].tolist() == [1, 1]
    cartpole = mirrors(task("cartpole"))
    assert cartpole.observations["actor"] == Mirror([-1, -1, 1, -1, -1]) and cartpole.actions == Mirror([-1])


def test_library_terms_know_their_mirrors():
    terms = {
        "place": "{func:root_pos}",
        "feet": "{func:site_pos,params:{robot:{site_names:'..(_foot)?'}}}",
        "circle": "{func:joint_sin_cos,scale:3}",
        "forces": "{func:contact_forces}",
        "targets": "{func:joint_targets,params:{action:joints}}",
        "rays": "{func:ray_distances}",
    }
    more = [f"+{ACTOR}.{name}={term}" for name, term in terms.items()]
    rays = "+scene.sensors.rays={type:raycast,entity:robot,azimuths:[-1,0,1],elevations:[-0.6]}"
    assert mirrors(task("go1_rough", *more, rays, "task.actions.joints.func=IncrementalJointPositionAction"))
    assert mirrors(task("go1_wheeled")).actions.signs[12:].tolist() == [1] * 4


def test_scan_is_mirrored_on_either_side_of_a_hill():
    env = make_env(task("go1_rough", "randomization=none", "scene.terrain.max_init_terrain_level=null"), 36)
    env.reset()
    reflection, terrain = Reflection(env), env.cfg.scene.rough
    top = torch.tensor(terrain.origins[-1, terrain.column_names.index("hill")], dtype=torch.float32)
    pose = env.sim.qpos[:1].clone()
    pose[0, :3] = torch.tensor([0.3, 1.2, 0.5])
    poses = torch.cat([pose, pose.new_tensor(reflection.plane.poses(pose.numpy()))])
    poses[:, :3] += top
    env.reset(given=ResetPlan(torch.arange(2), poses))
    term = env.observations.groups["actor"].terms["scan"]
    (left, right), mirror = term.compute()[:2], reflection.of_term(term.key, term.compute, None, term.size)
    assert (mirror(left) - right).abs().max() < 0.01 < 0.1 < (left - right).abs().max()


def test_own_terms_state_their_mirror_in_config_or_in_code():
    assert mirrors(with_term(task("go1_flat"), func=sideways, mirror=mjfleet.MirrorCfg((-1,))))
    assert mirrors(with_term(task("go1_flat"), func=torques)).observations["actor"].order[-12:].tolist() == [
        50 + index for index in LEGS
    ]
    for mirror, message in [
        (None, "terms.own: it states no mirror"),
        (mjfleet.MirrorCfg((1,)), "terms.own: column 0$"),
        (mjfleet.MirrorCfg((1, 1)), "terms.own: its mirror has 2 columns"),
        (mjfleet.MirrorCfg((2,)), "terms.own: mirroring it twice"),
    ]:
        with pytest.raises(ConfigError, match=message):
            mirrors(with_term(task("go1_flat"), func=sideways, mirror=mirror))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        (f"+{ACTOR}.gait_phase.mirror={{signs:[1,1]}}", "gait"),
        (f"+{ACTOR}.joint_vel.params.robot.joint_names=.L_.*", "joint_vel: it leaves out robot/FR_hip_joint"),
        (f"+{ACTOR}.base_ang_vel.clip=[-1,5]", "base_ang_vel: its clip"),
        ("task.rewards.stance.params.robot.joint_names=.L_hip_joint", "task.rewards.stance: it favours one side"),
        (f"+task.actions.joints.mirror.signs={[1] * 12}".replace(" ", ""), "do not give the mirrored motion"),
        (f"{ACTUATORS}.knees.joint_names=.R_calf_joint +{ACTUATORS}.left={STRONGER}", "differs at .*FL_calf_joint"),
    ],
)
def test_what_breaks_the_symmetry_is_named(override, message):
    with pytest.raises(ConfigError, match=message):
        mirrors(task("go1_flat", *override.split()))


def two_arms(axes, forward="1 0 0", longer=0.0):
    """Each arm has a hinge for each of its axes, and the right one's may point either way."""
    arms = ""
    for side, y in (("left", 0.2), ("right", -0.2 - longer)):
        joints = "".join(f'<joint name="{side}{n}" axis="{x}" damping=".1"/>' for n, x in enumerate(axes[side]))
        arms += f'<body pos=".1 {y} 0">{joints}<geom size=".05" pos=".1 {y / 2} -.2"/></body>'
    motors = "".join(f'<motor joint="{side}{n}"/>' for side in ("right", "left") for n in range(2))
    xml = mjcf(
        f'<body pos="1 2 1" xyaxes="{forward} 0 1 0"><geom size=".05"/>{arms}</body>', f"<actuator>{motors}</actuator>"
    )
    terms = {name: ObservationTermCfg(name) for name in ("joint_pos_rel", "joint_vel")}
    seen, drive = {"actor": ObservationGroupCfg(terms)}, {"motors": ActionTermCfg("ControlAction")}
    return passive_task(entity(xml), observations=seen, actions=drive)


@pytest.mark.parametrize("seed", range(4))
def test_signs_follow_the_axes_whichever_way_they_point(seed):
    random = np.random.default_rng(seed)
    left, flips = random.normal(size=(2, 3)), random.choice([-1, 1], 2)
    axes = {"left": left, "right": left * [1, -1, 1] * flips[:, None]}
    found = mirrors(two_arms({side: [" ".join(map(str, axis)) for axis in own] for side, own in axes.items()}))
    assert found.actions == Mirror(np.tile(-flips, 2), [2, 3, 0, 1])


def test_models_without_a_mirror_are_refused():
    with pytest.raises(ConfigError, match="nothing lies and turns opposite robot/left0"):
        mirrors(two_arms(dict.fromkeys(("left", "right"), ("1 0 0", "0 1 0")), longer=0.1))
    lopsided = mjcf('<body><joint axis="0 1 0"/><geom size=".1" pos=".3 0 .1"/></body>')
    with pytest.raises(ConfigError, match="not its own mirror image|no left and right"):
        mirrors(passive_task(entity(lopsided)))


@pytest.mark.parametrize(
    "model",
    [
        "unitree_go1/go1.xml",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("unitree_g1/g1.xml", "agility_cassie/cassie.xml")),
    ],
)
def test_public_robots_are_symmetric_enough(model, robots, cli):
    cfg = generate(cli, robots / model)[0].cfg
    assert (mirrors(cfg).actions.order != torch.arange(len(mirrors(cfg).actions))).sum() >= 10

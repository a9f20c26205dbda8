"""What `new` makes of models that hold more, or less, than a tidy robot."""

import pytest

import mjfleet
from helpers import zeros
from robot_files import ARM, arm_package, write

LEGS = "".join(
    f'<body pos="{x} {y} 0"><joint name="leg{x}{y}" axis="0 1 0"/><geom size=".05" pos="0 0 -.25"/></body>'
    for x in (-0.2, 0.2)
    for y in (-0.1, 0.1)
)
DOG = f'<body name="dog" pos="0 0 .9"><freejoint/><geom type="box" size=".2 .1 .05"/>{LEGS}</body>'  # 0.3 m tall
CUBE = '<body name="cube" pos="1 0 .05"><freejoint/><geom size=".05"/></body>'
PLANE = '<geom name="floor" type="plane" size="0 0 1" pos="0 0 {}"/>'


def new(cli, world, rest="", *options):
    write("bot.xml", f"<mujoco><worldbody>{world}</worldbody>{rest}</mujoco>")
    return cli("new", "model=bot.xml", "out=mine", *options)


def settled(*overrides):
    """After a second under zero action, in which no episode may end."""
    env = mjfleet.make_env(mjfleet.load_task("bot", overrides, "mine"), 2)
    env.reset()
    assert not any(env.step(zeros(env)).endings for _ in range(50))
    return env


@pytest.mark.parametrize(
    ("scenery", "floor"),
    [
        ("", 0.0),
        (f"<body>{PLANE.format(0)}</body>", 0.0),
        (PLANE.format(0) + CUBE, 0.0),
        (PLANE.format(-1), -1.0),
        ('<geom type="box" size="2 2 .25" pos="0 0 .25"/>', 0.5),
        ('<geom type="box" size=".1 2 1" pos="2 0 1"/>', 0.0),
    ],
    ids=["bare", "floor in a body", "prop", "low floor", "platform", "wall"],
)
def test_robot_starts_just_above_whatever_is_the_floor(scenery, floor, cli):
    assert new(cli, DOG + scenery)[0] == 0
    env = settled()
    assert env.scene.model.key("init").qpos[2] == pytest.approx(floor + 0.31, abs=1e-3)
    assert env.sim.qpos[:, 2].tolist() == pytest.approx([floor + 0.3] * 2, abs=5e-3)


def test_freed_base_is_lifted_and_keeps_its_unnamed_keyframe(cli):
    welded = DOG.replace("<freejoint/>", "").replace("0 0 .9", "0 0 0")
    assert new(cli, welded, '<keyframe><key qpos=".1 .1 -.1 -.1"/></keyframe>', "floating=true")[0] == 0
    start = settled().scene.model.key("init").qpos
    assert start[2] > 0.3 and start[7:].tolist() == [0.1, 0.1, -0.1, -0.1]


def test_root_on_the_ground_does_not_count_as_fallen(cli):
    trunk = DOG.replace("<freejoint/>", "").replace("0 0 .9", "0 0 .3")
    assert new(cli, f'<body name="base_footprint"><freejoint/>{trunk}</body>')[0] == 0
    assert settled().sim.qpos[:, 2].abs().max() < 5e-3


def test_swimmer_gets_no_ground(cli):
    slides = '<joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/>'
    assert (
        new(cli, f'<body>{slides}<geom size=".1"/><body><joint/><geom size=".1" pos=".3 0 0"/></body></body>')[0] == 0
    )
    assert settled().cfg.scene.terrain is None


def test_drone_needs_no_joints(cli):
    rotor = '<actuator><motor site="hub" gear="0 0 1 0 0 0" ctrlrange="0 10"/></actuator>'
    assert new(cli, '<body><freejoint/><geom type="box" size=".2 .2 .05"/><site name="hub"/></body>', rotor)[0] == 0
    assert settled().scene.ctrl.tolist() == [[5.0]] * 2


def test_bent_knee_leaves_a_tight_hip_within_its_range(cli):
    knee = '<body pos="0 0 -.2"><joint name="knee" axis="0 1 0" range="-150 -50"/><geom size=".05"/></body>'
    leg = f'<body><joint name="hip" axis="0 1 0" range="-30 30"/><geom size=".05"/>{knee}</body>'
    assert new(cli, f'<body><freejoint/><geom size=".1"/>{leg}</body>')[0] == 0
    hip, knee = mjfleet.make_env(mjfleet.load_task("bot", config_dir="mine"), 1).scene["robot"].data.default_joint_pos
    assert 0.4 < hip < 0.5236 and knee == pytest.approx(-1.75)


@pytest.mark.parametrize(("servos", "actions", "said"), [(1, 4, False), (3, 3, True)])
def test_actuators_are_driven_or_named(servos, actions, said, cli):
    joints = [f"leg{x}{y}" for x in (-0.2, 0.2) for y in (-0.1, 0.1)]
    actuators = [f'<{"position" if n < servos else "motor"} name="a{n}" joint="{j}"/>' for n, j in enumerate(joints)]
    assert ("and not a3" in new(cli, DOG, f"<actuator>{''.join(actuators)}</actuator>")[1]) == said
    assert mjfleet.make_env(mjfleet.load_task("bot", config_dir="mine"), 1).actions.size == actions


@pytest.mark.parametrize(
    ("world", "options", "message"),
    [
        (DOG.replace('name="dog"', 'name="dog" euler="90 0 0"'), [], "does not point up"),
        (DOG.replace("<freejoint/>", "<joint/>"), ["floating=false"], "has joints of its own"),
    ],
    ids=["y up", "no base link"],
)
def test_model_that_would_be_misread_is_refused(world, options, message, cli):
    code, output = new(cli, world, "", *options)
    assert code == 2 and message in output


def test_own_floor_cannot_cut_through_generated_terrain(cli):
    assert new(cli, PLANE.format(0) + DOG)[0] == 0
    with pytest.raises(mjfleet.ConfigError, match="the plane 'floor' of robot would cut through"):
        settled("+scene.terrain={type:generator,patches:{pit:{type:slope,range:[-0.1,-0.2]}}}")


def test_xacro_in_a_comment_is_no_macro(cli):
    file = write(arm_package(), ARM.replace("</robot>", '<!-- <xacro:include filename="a"/> --></robot>'))
    assert cli("new", f"model={file}", "out=mine")[0] == 0

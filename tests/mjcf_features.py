"""Small models that each use a corner of MJCF, and a comparison of an entity with plain MuJoCo."""

import io
from pathlib import Path

import mujoco
import numpy as np
from PIL import Image

from mjfleet import EntityCfg, SceneBuilder, SceneCfg
from robot_files import cube_obj, cube_stl, write

BALL = '<body name="b" pos="0 0 .09"><freejoint/><geom name="g" size=".1"/><site name="s"/>{}</body>'
ARM = '<body name="a" pos="0 0 1"><joint name="j" axis="0 1 0"/><geom name="ag" size=".1" pos=".2 0 0"/>{}</body>'
FLOOR = '<geom name="floor" type="plane" size="2 2 .1"/>'
CUBE = '<asset><mesh name="cube" file="cube.stl"/></asset>'
PAINT = '<asset><texture name="t" type="2d" file="dot.png"/><material name="m" texture="t"/></asset>'
SEEN_CUBE = '<geom name="seen" type="mesh" mesh="cube" pos=".1 0 0" contype="0" conaffinity="0" {}/>'


def world(*content):
    return f"<worldbody>{''.join(content)}</worldbody>"


def ball(inside=""):
    return world(FLOOR, BALL.format(inside))


def arm(inside=""):
    return world(ARM.format(inside))


FEATURES = {
    "materials in defaults": PAINT
    + """<default><geom material="m"/><site material="m"/><tendon material="m"/><material texture="t"/>
      <default class="unused"><geom material="m"/><default class="deep"><site material="m"/></default></default>
      <default class="joints"><joint damping="1"/></default></default>"""
    + arm('<body><joint class="joints"/><geom size=".1" pos="0 .3 0"/><site/></body>')
    + '<tendon><fixed><joint joint="j" coef="1"/></fixed><spatial><site site="p"/><site site="q"/></spatial></tendon>'
    + world('<site name="p"/><site name="q" pos="1 0 0" material="m"/>'),
    "texture in a default": '<default><material texture="t"/></default>' + PAINT + arm('<site material="m"/>'),
    "scenery": world(FLOOR),
    "mesh in a default": CUBE
    + '<default><default class="v"><geom type="mesh" mesh="cube" contype="0" conaffinity="0" mass="0"/>'
    "</default></default>" + arm('<geom class="v"/>'),
    "unnamed assets": '<asset><texture type="skybox" builtin="flat" width="8" height="8"/><mesh file="cube.stl"/>'
    '<texture type="2d" file="dot.png"/><material name="m" texture="dot"/>'
    '<hfield file="dot.png" size="1 1 .1 .1"/></asset>'
    + world(
        '<geom type="hfield" hfield="dot" pos="0 0 -.1"/>', BALL.format('<geom type="mesh" mesh="cube" material="m"/>')
    ),
    "cube files": '<asset><texture name="t" fileup="dot.png" filedown="dot.png"/>'
    '<material name="m" texture="t"/></asset>' + arm('<geom size=".1" material="m"/>'),
    "asset folder": '<compiler assetdir="sub" strippath="true"/><asset>'
    '<mesh name="cube" file="else/where/in.obj"/></asset>' + ball('<geom type="mesh" mesh="cube"/>'),
    "exclude world": ball() + '<contact><exclude body1="world" body2="b"/></contact>',
    "weld to world": ball() + '<equality><weld body1="b" body2="world"/></equality>',
    "connect from world": arm() + '<equality><connect body1="world" body2="a" anchor=".2 0 1"/></equality>',
    "weld to nothing": ball() + '<equality><weld body1="b"/></equality>',
    "sensors of world": ball()
    + """<sensor><framepos objtype="body" objname="b" reftype="xbody" refname="world"/><subtreecom body="world"/>
      <contact body1="world" body2="b"/><distance geom1="floor" geom2="g" cutoff="1"/><clock/></sensor>""",
    "camera on world": arm('<camera mode="targetbody" target="world"/><light mode="targetbody" target="world"/>'),
    "things in world": world(
        '<site name="top" pos="0 0 2"/><camera name="c" pos="0 0 3"/><geom name="peg" size=".05" pos=".1 0 1.5"/>',
        ARM.format('<site name="s" pos=".2 0 0"/>'),
    )
    + """<tendon><spatial name="t" stiffness="50" springlength=".5"><site site="top"/><geom geom="peg"/>
      <site site="s"/></spatial></tendon>
      <sensor><camprojection site="s" camera="c"/><tendonpos tendon="t"/></sensor>""",
    "replicate": world(FLOOR, '<replicate count="3" offset=".5 0 0" euler="0 0 20">', BALL.format(""), "</replicate>")
    + '<sensor><touch site="s"/></sensor>',
    "frames": '<compiler eulerseq="zyx"/>'
    + world(
        '<frame euler="10 20 30"><geom size=".1"/>',
        ARM.format('<frame pos=".1 0 0" euler="0 40 0"><geom type="box" size=".1 .2 .05"/></frame>'),
        "</frame>",
    ),
    "inertial in a frame": arm(
        '<frame pos=".1 0 0" euler="0 40 0"><inertial pos=".1 0 0" mass="1" diaginertia=".1 .2 .25"/></frame>'
    ),
    "attach": '<compiler angle="radian"/><asset><model name="in" file="inner.xml"/></asset>'
    + arm(
        '<attach model="in" body="a" prefix="l/"/><frame pos="0 1 0"><attach model="in" body="a" prefix="r/"/></frame>'
    ),
    "flexcomp": world(
        FLOOR,
        '<flexcomp name="f" type="grid" count="3 3 1" spacing=".1 .1 .1" pos="0 0 .01" dim="2">'
        '<edge equality="true"/></flexcomp>',
    ),
    "pinned flexcomp": PAINT
    + world(
        '<flexcomp name="f" material="m" type="grid" count="3 3 1" spacing=".1 .1 .1" dim="2"><pin id="0"/>'
        '<edge equality="true"/></flexcomp>'
    ),
    "elastic flexcomp": arm(
        '<flexcomp name="f" type="grid" count="2 2 2" spacing=".1 .1 .1" pos="0 1 0" dim="3"><pin id="0"/>'
        '<elasticity young="100"/></flexcomp>'
    ),
    "trilinear flexcomp": world(
        FLOOR,
        '<flexcomp name="f" type="grid" count="3 3 3" spacing=".1 .1 .1" pos="0 0 .1" dim="3" dof="trilinear">'
        '<contact selfcollide="none" internal="false"/><elasticity young="100"/></flexcomp>',
    ),
    "cable": '<extension><plugin plugin="mujoco.elasticity.cable"/></extension>'
    + world("""<composite type="cable" curve="s" count="5 1 1" size="1" initial="none">
      <plugin plugin="mujoco.elasticity.cable">
      <config key="twist" value="1e5"/><config key="bend" value="1e5"/></plugin>
      <geom type="capsule" size=".01"/></composite>"""),
    "skin": PAINT
    + arm()
    + """<deformable><skin material="m" vertex="0 0 0 1 0 0 0 1 0" face="0 1 2">
      <bone body="a" bindpos="0 0 0" bindquat="1 0 0 0" vertid="0 1 2" vertweight="1 1 1"/></skin></deformable>""",
    "skin file": arm() + '<deformable><skin file="a.skn"/></deformable>',
    "elevations": '<asset><hfield name="h" nrow="2" ncol="2" elevation="0 1 .5 0" size="1 1 .1 .1"/></asset>'
    + world('<geom type="hfield" hfield="h"/>', BALL.format("")),
    "actuator plugin": '<extension><plugin plugin="mujoco.pid"><instance name="p"><config key="kp" value="4"/>'
    "</instance></plugin></extension>"
    + arm()
    + '<actuator><plugin joint="j" plugin="mujoco.pid" instance="p"/></actuator>',
    "sdf": CUBE + world(FLOOR, '<body pos="0 0 .09"><freejoint/><geom type="sdf" mesh="cube"/></body>'),
    "custom": CUBE
    + PAINT
    + arm(SEEN_CUBE.format('mass="0"') + '<light name="l"/>')
    + """<keyframe><key name="k"/></keyframe><custom><numeric name="n" data="1 2"/><text name="t" data="x"/>
      <tuple name="u"><element objtype="geom" objname="seen"/>
      <element objtype="body" objname="world"/><element objtype="material" objname="m"/>
      <element objtype="light" objname="l"/><element objtype="key" objname="k"/></tuple></custom>""",
    "fusestatic": '<compiler fusestatic="true"/>' + arm('<body pos="0 0 .3"><geom size=".1"/></body>'),
    "discardvisual": '<compiler discardvisual="true"/>' + CUBE + arm(SEEN_CUBE.format("")),
    "settotalmass": '<compiler settotalmass="3"/>' + CUBE + arm(SEEN_CUBE.format("")),
    "inertiagrouprange": '<compiler inertiagrouprange="0 1"/>' + CUBE + arm(SEEN_CUBE.format('group="2"')),
    "inertiafromgeom": '<compiler inertiafromgeom="true"/>'
    + CUBE
    + arm('<inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>' + SEEN_CUBE.format("")),
    "bounds": '<compiler boundmass=".5" boundinertia=".01" balanceinertia="true" settotalmass="1"/>'
    + arm(
        '<body><joint/><body><joint axis="1 0 0"/><inertial pos="0 0 0" mass="1" diaginertia="1 1 5"/></body></body>'
    ),
    "fitted primitives": '<compiler fitaabb="true"/>'
    + CUBE
    + ball(
        '<geom type="cylinder" mesh="cube" pos=".2 0 0"/>'
        '<geom type="box" mesh="cube" contype="0" conaffinity="0" mass="0"/>'
    ),
    "our names": '<asset><texture name="sky" type="skybox" builtin="flat" width="8" height="8"/>'
    '<material name="ground"/></asset>'
    + arm('<geom name="terrain" size=".1"/>')
    + '<keyframe><key name="init" qpos="1"/><key qpos="2"/><key/></keyframe>',
    "mocap": world('<body name="m" mocap="true" pos="0 0 .2"/>', BALL.format(""))
    + '<equality><weld body1="m" body2="b"/></equality><keyframe><key mpos="0 0 1"/></keyframe>',
    "unnamed everything": world(
        FLOOR, '<body pos="0 0 .1"><freejoint/><geom size=".11"/><site/><camera/><light/></body>'
    ),
    "muscle": world(ARM.format("").replace("<joint", '<joint range="-60 60"'))
    + '<actuator><muscle joint="j"/></actuator>',
    "damping ratio": arm() + '<actuator><position joint="j" kp="30" dampratio="1"/></actuator>',
    "gravity compensation": world(ARM.format("").replace("<body", '<body gravcomp=".5"')),
    "user data": '<size nuserdata="3" nuser_body="2" nkey="2" memory="1M"/>'
    + arm()
    + '<sensor><user dim="2" needstage="pos"/></sensor>',
    "statistic": '<statistic meaninertia="5" extent="2"/><visual><global offwidth="800"/></visual>' + ball(),
    "meshes without files": '<asset><mesh name="v" vertex="0 0 0 .2 0 0 0 .2 0 0 0 .2"/>'
    '<mesh name="w" builtin="sphere" params="1" scale=".1 .1 .1"/></asset>'
    + ball('<geom type="mesh" mesh="v"/><geom type="mesh" mesh="w" pos=".2 0 0"/>'),
    "ray at a visual": CUBE
    + world('<site name="eye" pos=".1 0 2" zaxis="0 0 -1"/>', ARM.format(SEEN_CUBE.format('mass="0"')))
    + '<sensor><rangefinder site="eye"/></sensor>',
    "ray through glass": '<asset><material name="m" rgba="1 1 1 0"/></asset>'
    + world(FLOOR, '<site name="eye" pos="0 0 2" zaxis="0 0 -1"/>', ARM.format('<geom size=".1" material="m"/>'))
    + '<sensor><rangefinder site="eye"/></sensor>',
    "visual in a fluid": '<option density="1000" viscosity=".1"/>'
    + CUBE
    + arm(SEEN_CUBE.format('mass="0" fluidshape="ellipsoid"')),
    "adhesion": ball() + '<actuator><adhesion body="b" ctrlrange="0 1" gain="5"/></actuator>',
    "pair": ball() + '<contact><pair geom1="floor" geom2="g" solref=".05 1"/></contact>',
    "texture on a light": PAINT + arm('<light type="image" texture="t"/>'),
}


def write_feature(name):
    write("cube.stl", cube_stl(0.2))
    write("sub/in.obj", cube_obj(0.2))
    inner = arm(SEEN_CUBE.format('euler="0 30 0"')) + '<keyframe><key name="k" qpos="1"/></keyframe>'
    write("inner.xml", f'<mujoco>{CUBE}{PAINT}<default><geom material="m"/></default>{inner}</mujoco>')
    picture = io.BytesIO()
    Image.fromarray(np.arange(16, dtype=np.uint8).reshape(4, 4)).save(picture, "png")
    write("dot.png", picture.getvalue())
    counts, corners, face = np.int32([3, 0, 1, 1]), np.eye(3, dtype="f4"), np.int32([0, 1, 2])
    bone = b"a".ljust(40, b"\0") + np.float32([0, 0, 0, 1, 0, 0, 0]).tobytes() + np.int32([3, 0, 1, 2]).tobytes()
    write("a.skn", counts.tobytes() + corners.tobytes() + face.tobytes() + bone + np.ones(3, "f4").tobytes())
    return write("model.xml", f"<mujoco>{FEATURES[name]}</mujoco>")


def motion(model, steps=30):
    """Joint velocities and sensor values after some steps under a steady control."""
    data = mujoco.MjData(model)
    data.ctrl[:] = 0.2
    mujoco.mj_step(model, data, steps)
    return np.concatenate([data.qvel, data.sensordata])


def assert_moves_as_in_plain_mujoco(file):
    """For physics, for viewing, and as an exported scene, whose numbers have six digits."""
    expected = motion(mujoco.MjModel.from_xml_path(str(file)))
    builder = SceneBuilder(SceneCfg({"robot": EntityCfg(Path(file))}))
    np.testing.assert_allclose(motion(builder.models().layout), expected, atol=1e-6, err_msg="physics")
    np.testing.assert_allclose(motion(builder.view()[1]), expected, atol=1e-6, err_msg="view")
    builder.to_zip("scene.zip")
    exported = mujoco.MjSpec.from_zip("scene.zip").compile()
    np.testing.assert_allclose(motion(exported), expected, atol=1e-2, rtol=1e-2, err_msg="zip")
    reopened = SceneBuilder(SceneCfg({"robot": EntityCfg(Path("scene.zip"))})).models().layout
    np.testing.assert_allclose(motion(reopened), expected, atol=1e-2, rtol=1e-2, err_msg="zip as an entity")

"""`root_frame` against the model without it."""

import mujoco
import numpy as np
import pytest

from mjfleet.scene.cfg import EntityCfg, InitialStateCfg
from mjfleet.scene.parts.part import load_part
from robot_files import write

MODEL = """<mujoco><worldbody><body euler="20 30 40"><freejoint/>{}
  <geom type="capsule" size=".05" fromto="0 0 0 .1 .2 .3"/><frame euler="0 10 0"><site pos=".1 0 .2"/></frame>
  <body pos=".3 .1 0" zaxis="1 1 0"><joint/><geom size=".1" pos=".1 0 0"/></body></body></worldbody>
  <keyframe><key name="spin" qpos="0 0 1 .6 0 .8 0 .3" qvel="1 0 0 1 2 3 4"/></keyframe></mujoco>"""


@pytest.mark.parametrize("keyframe", [None, "spin"])
@pytest.mark.parametrize(
    "inertial",
    [
        "",
        '<inertial pos=".1 .2 0" mass="2" diaginertia=".2 .3 .4" euler="10 0 50"/>',
        '<inertial pos=".1 .2 0" mass="2" fullinertia=".2 .3 .4 .01 .02 .03"/>',
    ],
    ids=["from geoms", "diagonal", "full"],
)
def test_root_frame_changes_no_motion(inertial, keyframe):
    file, ends = write("bot.xml", MODEL.format(inertial)), []
    for frame in (None, (0.5, 0.5, 0.5, 0.5)):
        entity = EntityCfg(file, root_frame=frame, init_state=InitialStateCfg(keyframe=keyframe))
        part = load_part(entity, entity, visuals=False)
        data = mujoco.MjData(part.model)
        data.qpos[:], data.qvel[:] = part.start.qpos, part.start.qvel
        mujoco.mj_step(part.model, data, 200)
        ends.append(data)
    plain, turned = ends
    assert np.r_[turned.geom_xpos, turned.site_xpos] == pytest.approx(np.r_[plain.geom_xpos, plain.site_xpos], abs=1e-6)
    assert turned.xmat[1].reshape(3, 3) == pytest.approx(plain.xmat[1].reshape(3, 3)[:, [1, 2, 0]], abs=1e-6)

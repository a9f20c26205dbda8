from ctypes.util import find_library

import imageio_ffmpeg
import numpy as np
import pytest
from scipy import ndimage

from helpers import entity
from mjfleet import SceneBuilder, SceneCfg, TerrainCfg
from mjfleet.errors import RunError
from mjfleet.scene.terrain.patches import PatchCfg
from mjfleet.viewing.video import write_video

BALL = '<mujoco><worldbody><body pos="0 0 .13">{}<geom size=".1" rgba="1 0 0 1"/></body></worldbody></mujoco>'
ROUGH = TerrainCfg("generator", patches={"bumps": PatchCfg("noise", (0.02, 0.02))}, rows=8, resolution=0.25)


@pytest.mark.parametrize(
    ("joint", "terrain", "far"),
    [("<joint/>", TerrainCfg(), 0), ("<freejoint/>", TerrainCfg(), 100), ("<freejoint/>", ROUGH, 17.5)],
    ids=["fixed", "plane", "rough"],
)
def test_video_has_one_shadow_under_the_robot_and_no_speckles(joint, terrain, far, tmp_path):
    _, model = SceneBuilder(SceneCfg({"robot": entity(BALL.format(joint))}, terrain=terrain)).view()
    states = np.tile(model.key("init").qpos, (40 if far else 2, 1))
    states[1:, 0] += far  # the camera takes some frames to get there
    try:
        write_video(model, states, 0.04, tmp_path / "clip.mp4", size=(160, 120))
    except RunError:
        if not find_library("OSMesa"):
            pytest.skip("there is no OpenGL")
        raise
    *_, last = imageio_ffmpeg.read_frames(str(tmp_path / "clip.mp4"))
    red, green, _ = np.frombuffer(last, np.uint8).reshape(120, 160, 3).astype(int).transpose(2, 0, 1)
    ball = red > green + 25
    dark = (green < 105) & ~ndimage.binary_dilation(ball, iterations=2)
    patches, _ = ndimage.label(dark)
    shadow = patches == np.bincount(patches[dark], minlength=1).argmax()
    assert 0.1 * ball.sum() < shadow.sum() < ball.sum() and (dark & ~shadow).sum() < 5
    below, beside = np.argwhere(shadow).mean(axis=0) - np.argwhere(ball).mean(axis=0)
    assert below > 10 and abs(beside) < 25

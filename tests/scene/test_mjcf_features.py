"""What plain MuJoCo loads, loads as an entity, and moves the same."""

from pathlib import Path

import mujoco
import numpy as np
import pytest

from mjcf_features import FEATURES, assert_moves_as_in_plain_mujoco, motion, write_feature
from mjfleet import EntityCfg, InitialStateCfg, SceneBuilder, SceneCfg


@pytest.mark.filterwarnings("ignore:flex .* is not rigid")
@pytest.mark.parametrize("name", FEATURES)
def test_feature_moves_as_in_plain_mujoco(name):
    assert_moves_as_in_plain_mujoco(write_feature(name))


def test_material_of_sites_in_a_default_class():
    file = next(Path(__file__).parents[1].glob("data/cases/default_material/*.xml"))
    assert_moves_as_in_plain_mujoco(file)
    _, model = SceneBuilder(SceneCfg({"robot": EntityCfg(file)})).view()
    assert model.site("robot/tip").rgba.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("name", ["connect from world", "pinned flexcomp"])
def test_what_is_tied_to_the_world_moves_with_a_fixed_base(name):
    file = write_feature(name)
    moved = EntityCfg(file, init_state=InitialStateCfg(pos=(3, 2, 1)))
    model = SceneBuilder(SceneCfg({"first": EntityCfg(file), "moved": moved})).models().layout
    expected = motion(mujoco.MjModel.from_xml_path(str(file)))
    np.testing.assert_allclose(motion(model), np.tile(expected, 2), atol=1e-5)

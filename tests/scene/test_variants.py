from dataclasses import replace
from functools import partial
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch

from helpers import entity, from_xml, passive_task, task, zeros
from mjfleet import (
    ConfigError,
    InitialStateCfg,
    MeshFolderCfg,
    ModelCfg,
    SceneBuilder,
    SceneCfg,
    TerrainCfg,
    VariantEntityCfg,
    make_env,
)
from mjfleet.scene.variants.assignment import apportion, assign, rebalance
from mjfleet.sim.models import join_meshes
from mjfleet_tasks import props

CORNERS = "-1 -1 -1 -1 -1 1 -1 1 -1 -1 1 1 1 -1 -1 1 -1 1 1 1 -1 1 1 1"
FREE = "<freejoint/>"


def model_xml(geoms, joint=FREE, extra="", color="1 0 0 1"):
    """`geoms` holds the half height and the other attributes of each box-shaped mesh, or a primitive's XML."""
    boxes = [(n, *geom) for n, geom in enumerate(geoms) if not isinstance(geom, str)]
    meshes = "".join(f'<mesh name="m{n}" vertex="{CORNERS}" scale=".1 .08 {half}"/>' for n, half, _ in boxes)
    shapes = {n: f'<geom type="mesh" mesh="m{n}" material="paint" {more}/>' for n, _, more in boxes}
    body = "".join(shapes.get(n, geom) for n, geom in enumerate(geoms))
    return f"""<mujoco><asset>{meshes}<material name="paint" rgba="{color}"/></asset>
      <worldbody><body name="prop">{joint}{body}{extra}</body></worldbody></mujoco>"""


def variants(xmls, **settings):
    return VariantEntityCfg({name: partial(from_xml, xml) for name, xml in xmls.items()}, **settings)


# The body's origin is outside every one of these, and below two, so an empty slot that collided would show.
OFF_CENTRE = {
    "raised": model_xml([(0.02, 'pos="0.1 0 0.08" density="300"')]),
    "stack": model_xml([(0.03, 'pos="0 0.1 -0.1"'), (0.02, 'pos="0 0.1 -0.05" friction="0.3"')], color="0 1 0 1"),
    "tall": model_xml([(0.06, 'pos="0 0 0.1" euler="0 0 30"'), (0.2, 'contype="0" conaffinity="0" mass="2"')]),
}


def env_of(entities, worlds, backend, **changes):
    env = make_env(
        passive_task(SceneCfg(entities, TerrainCfg(), option={"timestep": 0.005}), **changes), worlds, backend
    )
    env.reset()
    return env


def settle(env, steps=60):
    for _ in range(steps):
        assert env.step(zeros(env)).endings is None


def resting_height(xml):
    spec = from_xml(xml)
    spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1))
    spec.option.timestep = 0.005
    model = spec.compile()
    data = mujoco.MjData(model)
    data.qpos[2] = 0.15
    mujoco.mj_step(model, data, 240)
    return data.qpos[2]


def assert_inertias(env, name, xmls):
    bodies = env.scene[name].model_ids["body"]
    for field in ("body_mass", "body_inertia", "body_ipos", "body_subtreemass", "body_invweight0"):
        values = env.sim.read_field(field, env.sim.all_ids).cpu().numpy()[:, bodies]
        for world, variant in enumerate(env.sim.world_to_variant[name].tolist()):
            spec = from_xml(list(xmls.values())[variant])
            spec.body("prop").simple = False
            alone = getattr(spec.compile(), field)[1:]
            if field in ("body_subtreemass", "body_invweight0"):
                np.testing.assert_allclose(values[world], alone, rtol=1e-3)
            else:
                np.testing.assert_array_equal(values[world], alone.astype(values.dtype))


def test_each_world_has_its_own_variants_inertia_and_rests_at_its_height(backend):
    env = env_of({"prop": variants(OFF_CENTRE, init_state=InitialStateCfg(pos=(0, 0, 0.15)))}, 6, backend)
    heights = np.array([resting_height(xml) for xml in OFF_CENTRE.values()])
    assert env.sim.world_to_variant["prop"].tolist() == [0, 0, 1, 1, 2, 2] and np.abs(np.diff(heights)).min() > 0.1
    assert_inertias(env, "prop", OFF_CENTRE)
    assert env.sim.read_field("geom_friction", env.sim.all_ids[2:3])[0, -1, 0].item() == pytest.approx(0.3)
    settle(env)
    # m. Warp rests a flat face on four contacts and MuJoCo on three, so they sink in by different amounts.
    tolerance = 1e-5 if backend.name == "pool" else 1e-3
    np.testing.assert_allclose(env.sim.qpos[:, 2].cpu(), heights.repeat(2), atol=tolerance)

    moved, kept = env.sim.all_ids[[0, 5]], env.sim.qpos[1:5].clone()
    env.sim.set_variants(moved, torch.tensor([[1], [0]], device=env.device))
    env.reset(moved)
    assert torch.equal(env.sim.qpos[1:5], kept)
    assert_inertias(env, "prop", OFF_CENTRE)
    settle(env)
    np.testing.assert_allclose(env.sim.qpos[moved, 2].cpu(), heights[[1, 0]], atol=tolerance)


def test_fixed_base_variants_hold_a_box_at_their_own_heights(backend):
    tables = {
        "low": model_xml([(0.02, 'pos="0 0 .02"')], ""),
        "high": model_xml([(0.02, ""), (0.03, 'pos="0 0 .1"')], ""),
    }
    box = entity(model_xml([(0.01, "")]), init_state=InitialStateCfg(pos=(1, 0, 0.16)))
    env = env_of({"table": variants(tables, init_state=InitialStateCfg(pos=(1, 0, 0))), "box": box}, 2, backend)
    settle(env)
    np.testing.assert_allclose(env.sim.qpos[:, 2].cpu(), [0.05, 0.14], atol=1e-3)


def test_articulated_variants_of_two_entities(backend, monkeypatch):
    def hinged(half, pieces):
        lid = "".join(f'<geom type="mesh" mesh="m0" pos="0 0 {0.1 * n}"/>' for n in range(pieces))
        return model_xml([(half, "")], extra=f'<body name="lid" pos="0 0 .3"><joint name="hinge"/>{lid}</body>')

    boxes, compiles, compile_ = {"a": hinged(0.02, 2), "b": hinged(0.04, 1)}, [], mujoco.MjSpec.compile
    monkeypatch.setattr(mujoco.MjSpec, "compile", lambda spec: compiles.append(1) or compile_(spec))
    entities = {"box": variants(boxes), "prop": variants(OFF_CENTRE, assignment=lambda n: np.arange(n) % 3)}
    env = make_env(passive_task(SceneCfg(entities, option={"flag_contact": False})), 6, backend)
    # Each variant alone, the scene, and the rehearsal's scene; the pool also needs each combination.
    assert len(compiles) == (2 + 3) + 1 + 1 + (6 if backend.name == "pool" else 0)
    assert_inertias(env, "box", boxes)
    assert_inertias(env, "prop", OFF_CENTRE)


def test_geoms_line_up_by_slot_whatever_their_order():
    ball = '<geom name="ball" size="{}" pos="0 0 .5"/>'
    xmls = {
        "a": model_xml([ball.format(0.01), (0.02, 'name="own"')]),
        "b": model_xml([(0.03, 'pos=".1 0 0" euler="0 20 0" friction=".4"'), (0.04, ""), ball.format(0.02)]),
    }
    builder, alone = SceneBuilder(SceneCfg({"p": variants(xmls)})), from_xml(xmls["b"]).compile()
    first, second = (builder.compile_variant((index,)) for index in (0, 1))
    for model in (first, second):
        assert [model.geom(i).name for i in range(3)] == ["p/ball", "p/prop_collision0", "p/prop_collision1"]
    assert first.geom_contype.tolist() == [1, 1, 0]
    for field in ("geom_size", "geom_pos", "geom_quat", "geom_friction"):
        np.testing.assert_allclose(getattr(second, field), getattr(alone, field)[[2, 0, 1]], atol=1e-12)


def test_each_variant_is_shown_with_its_own_mesh_and_material():
    builder = SceneBuilder(SceneCfg({"prop": variants(OFF_CENTRE)}))
    views = [builder.view((index,))[1] for index in range(3)]
    assert [view.mat_rgba[view.geom_matid[0]].tolist() for view in views[:2]] == [[1, 0, 0, 1], [0, 1, 0, 1]]
    for view, xml in zip(views, OFF_CENTRE.values(), strict=True):
        np.testing.assert_array_equal(view.mesh_vert, from_xml(xml).compile().mesh_vert)


def test_joined_meshes_equal_those_of_one_compile():
    specs = [
        props.barrel(8, 0.02, 0.05, 1, (0, 0, 0)),
        from_xml(OFF_CENTRE["tall"]),
        props.step((1, 1, 1), 1, (0, 0, 0)),
    ]
    joined, scene = join_meshes([spec.compile() for spec in specs]), mujoco.MjSpec()
    for number, spec in enumerate(specs):
        scene.attach(spec.copy(), prefix=str(number), frame=scene.worldbody.add_frame())
    together = scene.compile()
    for name, values in joined.items():
        np.testing.assert_array_equal(values, getattr(together, name), name)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (model_xml([(0.1, "")], extra='<body name="lid"/>'), "the body names"),
        (model_xml([(0.1, "")], joint='<joint type="slide"/>'), "jnt_type|dof_|body_dofnum"),
        (model_xml([(0.1, ""), '<geom size="1"/>']), "the primitive geoms"),
        (model_xml([(0.1, 'condim="6"')]), "geom_condim of collision geom 0 of body 'prop': 6 against 3"),
        (model_xml([(0.1, 'priority="1"')]), "geom_priority"),
        (model_xml([(0.1, 'contype="2"')]), "geom_contype"),
    ],
)
def test_validator_names_the_variant_and_the_mismatch(odd, message):
    xmls = {"plain": model_xml([(0.1, "")]), "odd": odd}
    with pytest.raises(ConfigError, match=f"entities.p: variant 'odd' differs from 'plain' in ({message})"):
        SceneBuilder(SceneCfg({"p": variants(xmls)}))
    builder = SceneBuilder(SceneCfg({"p": variants(xmls, mixed_topologies=True)}))
    assert builder.topologies(builder.assign(2)).tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("weights", "total", "expected"),
    [
        ([1, 2, 1], 10, [3, 5, 2]),
        ([0.25, 0.5, 0.25], 10, [3, 5, 2]),
        ([0, 1, 1], 3, [0, 2, 1]),
        ([0.1, 0.3], 2, [1, 1]),
    ],
)
def test_largest_remainder(weights, total, expected):
    assert apportion(weights, total).tolist() == expected


@pytest.mark.parametrize("seed", range(20))
def test_shares_stay_within_one_of_their_quota_and_rebalancing_moves_the_fewest(seed):
    random = np.random.default_rng(seed)
    weights, total = random.integers(0, 5, 6) + np.eye(6)[seed % 6], random.integers(1, 200)
    shares, current = apportion(weights, total), random.integers(0, 6, total)
    assert shares.sum() == total and np.abs(shares - weights / weights.sum() * total).max() < 1
    dealt = rebalance(current, weights)
    assert np.bincount(dealt, minlength=6).tolist() == shares.tolist()
    assert (dealt != current).sum() == np.abs(np.bincount(current, minlength=6) - shares).sum() // 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"assignment": {"tal": 1}}, "Did you mean 'tall'"),
        ({"assignment": {"tall": -1}}, "negative"),
        ({"assignment": dict.fromkeys(OFF_CENTRE, 0)}, "positive weight"),
        ({"assignment": lambda n: [0]}, "must give 4"),
        ({"assignment": lambda n: [3] * n}, "from 0 to 2"),
        ({"assignment": lambda n: [2] * n, "held_out": ("tall",)}, "held out"),
    ],
)
def test_bad_assignment_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        assign(variants(OFF_CENTRE, **settings), 4)


def test_variants_from_files_and_a_folder_of_meshes():
    def tetrahedron(path, side):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(
            f"v 0 0 0\nv {side} 0 0\nv 0 {side} 0\nv 0 0 {side}\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
        )

    for path, side in [("meshes/small.obj", 100), ("meshes/pair/a.obj", 100), ("meshes/pair/b.obj", 200)]:
        tetrahedron(path, side)
    Path("meshes/notes.txt").touch()
    Path("box.xml").write_text(model_xml([(0.05, 'mass="7"')], joint='<freejoint name="root"/>'))
    cfg = VariantEntityCfg({"box": "box.xml"}, MeshFolderCfg(Path("meshes"), scale=0.001, density=600))
    assert list(cfg.sources) == ["box", "pair", "small"] and cfg.sources["box"] == ModelCfg(Path("box.xml"))
    env = make_env(passive_task(cfg), 3)
    np.testing.assert_allclose(env.sim.read_field("body_mass", env.sim.all_ids)[:, 1], [7, 0.9, 0.1], rtol=1e-6)
    with pytest.raises(ConfigError, match="no folder"):
        replace(cfg, folder=MeshFolderCfg(Path("nowhere")))


def test_lift_trains_on_shapes_that_span_a_wide_range_of_mass():
    env = make_env(task("lift"), 6)
    masses = env.sim.read_field("body_mass", env.sim.all_ids)[:, env.scene["object"].root_body]
    assert env.sim.world_to_variant["object"].tolist() == list(range(6)) and masses.max() / masses.min() >= 5

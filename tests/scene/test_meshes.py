"""Meshes of other formats, and the hulls that stand in for large ones."""

import struct
from pathlib import Path

import mujoco
import numpy as np
import pytest
import trimesh
from scipy.spatial import ConvexHull

from mjfleet import (
    ConfigError,
    EntityCfg,
    MeshFolderCfg,
    RayCastSensorCfg,
    SceneBuilder,
    SceneCfg,
    VariantEntityCfg,
)
from robot_files import ARM, arm_package, cube_dae, cube_faces, cube_stl, write

PROP = """<mujoco><asset><mesh name="m" file="{}" {}/></asset><worldbody><geom type="plane" size="1 1 1"/>
  <body name="b" pos="0 0 .3"><freejoint/><geom name="g" type="mesh" mesh="m" euler="20 30 0"/></body>
</worldbody>{}</mujoco>"""


def prop(mesh, attributes="", more=""):
    return write("prop.xml", PROP.format(mesh, attributes, more))


def scene(file, sensors=None, **settings):
    return SceneBuilder(SceneCfg({"robot": EntityCfg(Path(file), **settings)}, sensors=sensors or {}))


def world_vertices(model, geom):
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    mesh = model.mesh(model.geom(geom).dataid[0])
    vertices = model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]]
    return vertices @ data.geom(geom).xmat.reshape(3, 3).T + data.geom(geom).xpos


def bumpy_ball(name="ball.stl", radius=0.1):
    """20,480 faces, with hollows, and away from the file's origin."""
    ball = trimesh.creation.icosphere(5, radius)
    ball.vertices *= 1 + 0.2 * np.sin(5 * ball.vertices[:, :1] / radius)
    ball.apply_scale([1, 0.8, 0.6]).apply_translation([0.05, 0, 0.02]).export(name)
    return name


@pytest.mark.parametrize("name", ["box.dae", "box.glb", "box.gltf", "box.ply", "BOX.PLY"])
def test_converted_mesh_has_its_mass_and_centre(name):
    trimesh.creation.box([0.1, 0.2, 0.3]).apply_translation([0.1, 0.2, 0.3]).export(name)
    builder = scene(write("m.xml", PROP.format(name, "", "").replace('euler="20 30 0"', "")))
    builder.to_zip("scene.zip")
    for model in (builder.models().layout, mujoco.MjSpec.from_zip("scene.zip").compile()):
        assert model.body("robot/b").mass == pytest.approx(6.0)
        np.testing.assert_allclose(model.body("robot/b").ipos, [0.1, 0.2, 0.3], atol=1e-6)


def test_dae_has_its_unit_and_nodes_applied_and_keeps_its_axes():
    write("arm_description/meshes/collision/base.dae", cube_dae())
    model = scene(write(arm_package(), ARM.replace("collision/base.STL", "collision/base.dae"))).models().layout
    vertices = world_vertices(model, 0)
    np.testing.assert_allclose([vertices.min(0), vertices.max(0)], [[-0.05] * 3, [0.05, 0.25, 0.05]], atol=1e-6)


def test_visuals_keep_their_colours_and_are_not_read_for_physics(caplog):
    file, logo = arm_package(), write("arm_description/meshes/visual/logo.dae", cube_dae())
    _, model = scene(file).view()
    assert {(1, 0, 0, 1), (0, 0, 1, 1)} <= set(map(tuple, model.geom_rgba)) and model.body("robot/base").mass == 3
    write(logo, "damaged")
    builder = scene(file)
    assert not caplog.text
    assert builder.view()[1].ngeom == model.ngeom - 2 and "cannot read the mesh" in caplog.text


def test_folder_of_variants_takes_any_format():
    write("shapes/a.stl", cube_stl(0.1))
    trimesh.creation.box([0.2] * 3).export("shapes/b.glb")
    builder = SceneBuilder(SceneCfg({"prop": VariantEntityCfg(folder=MeshFolderCfg(Path("shapes")))}))
    assert [builder.compile_variant((i,)).body_mass[1] for i in range(2)] == pytest.approx([1, 8])


def test_stl_with_more_faces_than_mujoco_reads():
    cube = trimesh.creation.box([0.1] * 3).subdivide().subdivide().subdivide().subdivide()
    repeats = 200_000 // len(cube.faces) + 1
    faces = cube.export(file_type="stl")[84:] * repeats
    write("big.stl", bytes(80) + struct.pack("<I", repeats * len(cube.faces)) + faces)
    assert scene(prop("big.stl", 'inertia="convex"')).models().layout.body("robot/b").mass == pytest.approx(1.0)


def test_flat_collision_mesh_becomes_a_plate(caplog):
    file = arm_package()
    trimesh.Trimesh(cube_faces(0.1)[0], [[0, 1, 2]]).export("arm_description/meshes/collision/base.STL")
    model = scene(file).models().layout
    assert ConvexHull(model.mesh_vert).volume == pytest.approx(0.005 * 1e-4, rel=0.01) and "is flat" in caplog.text


@pytest.mark.parametrize(("name", "message"), [("a.ply", "cannot read the mesh"), ("a.fbx", "Convert it to one of")])
def test_unreadable_collision_mesh_is_refused(name, message):
    with pytest.raises(ConfigError, match=message):
        scene(prop(write(name, "damaged")))


@pytest.mark.parametrize("attributes", ["", 'scale="1 -1.5 1" refpos=".02 0 0" refquat="1 .3 0 0"'])
def test_hull_is_small_and_collides_like_its_mesh(attributes):
    file = prop(bumpy_ball(), attributes)
    plain, ours = mujoco.MjModel.from_xml_path(str(file)), scene(file).models().layout
    assert ours.nbuffer < 1.5e6 < plain.nbuffer / 2
    for field in ("body_mass", "body_inertia", "body_ipos", "body_iquat"):
        np.testing.assert_allclose(getattr(ours, field), getattr(plain, field), atol=1e-12)
    directions = trimesh.creation.icosphere(3).vertices.T
    reach, plain_reach = ((world_vertices(model, 1) @ directions).max(axis=0) for model in (ours, plain))
    np.testing.assert_allclose(reach, plain_reach, atol=2e-4)


def test_faces_are_kept_for_rays_for_sensed_frames_and_on_request():
    file = prop(bumpy_ball())
    assert scene(file, exact_meshes=True).models().layout.nmeshface == 20480
    assert scene(file, {"rays": RayCastSensorCfg(entity="robot")}).models().layout.nmeshface == 20480
    sensed = prop("ball.stl", more='<sensor><framepos objtype="geom" objname="g"/></sensor>')
    assert scene(sensed).models().layout.nmeshface == 20480


def test_primitive_fitted_to_a_large_mesh_keeps_its_fit():
    geom = '<geom name="g" type="mesh" mesh="m" euler="20 30 0"/>'
    fitted = f'<frame pos=".1 0 0" euler="0 0 50">{geom.replace("mesh", "box", 1)}</frame>'
    file = write("fit.xml", PROP.format(bumpy_ball(), "", "").replace(geom, fitted))
    plain, ours = mujoco.MjModel.from_xml_path(str(file)), scene(file).models().layout
    for field in ("geom_size", "geom_pos", "geom_quat"):
        np.testing.assert_allclose(getattr(ours, field), getattr(plain, field), atol=1e-9)


def test_variants_have_the_same_hulls_for_both_backends():
    Path("shapes").mkdir()
    bumpy_ball("shapes/a.stl"), bumpy_ball("shapes/b.ply", 0.05)
    builder = SceneBuilder(SceneCfg({"prop": VariantEntityCfg(folder=MeshFolderCfg(Path("shapes")))}))
    models = builder.with_meshes(builder.models((0,)), (0,))
    for index in range(2):
        whole, values = builder.compile_variant((index,)), models.tables[0].values
        mesh = values["geom_dataid"][index, 0]
        shared = models.meshes["mesh_vert"][models.meshes["mesh_vertadr"][mesh] :][
            : models.meshes["mesh_vertnum"][mesh]
        ]
        assert whole.nmeshface <= 5000
        np.testing.assert_array_equal(shared, whole.mesh_vert)
        np.testing.assert_allclose(values["geom_pos"][index], whole.geom_pos, atol=1e-12)

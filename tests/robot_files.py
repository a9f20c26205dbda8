"""Model files for tests, as people have them."""

import itertools
import struct
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

ARM = """<?xml version="1.0"?>
<robot name="arm">
  <link name="base">
    <inertial><mass value="3"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual><geometry><mesh filename="package://arm_description/meshes/visual/base.STL"/></geometry></visual>
    <visual><geometry><mesh filename="package://arm_description/meshes/visual/logo.dae"/></geometry></visual>
    <collision><geometry><mesh filename="package://arm_description/meshes/collision/base.STL"/></geometry></collision>
  </link>
  <link name="upper">
    <inertial><origin xyz="0 0 .1"/><mass value="1"/>
      <inertia ixx=".004" iyy=".004" izz=".001" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <link name="lower">
    <inertial><origin xyz="0 0 .1"/><mass value=".5"/>
      <inertia ixx=".002" iyy=".002" izz=".001" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0 0 .1"/><geometry><sphere radius=".03"/></geometry></collision>
  </link>
  <link name="flap">
    <inertial><mass value=".1"/><inertia ixx=".001" iyy=".001" izz=".001" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <link name="tool"/>
  <joint name="shoulder" type="revolute"><parent link="base"/><child link="upper"/><origin xyz="0 0 .1"/>
    <axis xyz="0 1 0"/><limit lower="-2" upper="2" effort="20" velocity="3"/></joint>
  <joint name="elbow" type="revolute"><parent link="upper"/><child link="lower"/><origin xyz="0 0 .2"/>
    <axis xyz="1 0 0"/><limit lower="-2" upper="2" effort="10" velocity="3"/></joint>
  <joint name="flap" type="continuous"><parent link="upper"/><child link="flap"/><axis xyz="0 0 1"/>
    <mimic joint="elbow" multiplier="-2"/></joint>
  <joint name="mount" type="fixed"><parent link="lower"/><child link="tool"/><origin xyz="0 0 .2"/></joint>
</robot>
"""


def write(path, content):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def cube_faces(side):
    """(12, 3, 3), wound outward."""
    corners = side * np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
    faces = corners[ConvexHull(corners).simplices]
    return np.array([face if np.linalg.det(face) > 0 else face[::-1] for face in faces])


def cube_stl(side):
    faces = (struct.pack("<12fH", 0, 0, 0, *face.ravel(), 0) for face in cube_faces(side))
    return b"solid, as SolidWorks starts its binary files".ljust(80) + struct.pack("<I", 12) + b"".join(faces)


def cube_text_stl(side):
    loops = ("".join(f"vertex {x} {y} {z}\n" for x, y, z in face) for face in cube_faces(side))
    return "solid cube\n" + "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)


def cube_obj(side):
    vertices = "".join(f"v {x} {y} {z}\n" for x, y, z in cube_faces(side).reshape(-1, 3))
    return vertices + "".join(f"f {i + 1} {i + 2} {i + 3}\n" for i in range(0, 36, 3))


def arm_package(folder="arm_description", urdf="arm_description/urdf/arm.urdf"):
    write(f"{folder}/meshes/visual/base.STL", cube_stl(0.3))
    write(f"{folder}/meshes/collision/base.STL", cube_stl(0.1))
    return write(urdf, ARM)


def cube_dae():
    """In millimetres, with y up: a red cube of 100 at the origin, and a blue one that nested nodes put at y = 200."""
    numbers = " ".join(map(str, cube_faces(100).ravel()))
    colours = {"red": "1 0 0 1", "blue": "0 0 1 1"}
    effects = "".join(
        f'<effect id="{name}-effect"><profile_COMMON><technique sid="t"><phong><diffuse><color>{rgba}</color></diffuse>'
        "</phong></technique></profile_COMMON></effect>"
        for name, rgba in colours.items()
    )
    materials = "".join(f'<material id="{name}"><instance_effect url="#{name}-effect"/></material>' for name in colours)
    cube = """<instance_geometry url="#cube"><bind_material><technique_common>
      <instance_material symbol="paint" target="#{}"/></technique_common></bind_material></instance_geometry>"""
    return f"""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
    <asset><unit name="millimetre" meter="0.001"/><up_axis>Y_UP</up_axis></asset>
    <library_effects>{effects}</library_effects><library_materials>{materials}</library_materials>
    <library_geometries><geometry id="cube"><mesh>
      <source id="points"><float_array id="numbers" count="108">{numbers}</float_array><technique_common>
        <accessor source="#numbers" count="36" stride="3">
          <param name="X" type="float"/><param name="Y" type="float"/><param name="Z" type="float"/>
        </accessor></technique_common></source>
      <vertices id="corners"><input semantic="POSITION" source="#points"/></vertices>
      <triangles count="12" material="paint"><input semantic="VERTEX" source="#corners" offset="0"/>
        <p>{" ".join(map(str, range(36)))}</p></triangles>
    </mesh></geometry></library_geometries>
    <library_visual_scenes><visual_scene id="scene">
      <node id="first">{cube.format("red")}</node>
      <node id="turned"><rotate>0 0 1 90</rotate>
        <node id="second"><translate>200 0 0</translate>{cube.format("blue")}</node></node>
    </visual_scene></library_visual_scenes>
    <scene><instance_visual_scene url="#scene"/></scene></COLLADA>"""

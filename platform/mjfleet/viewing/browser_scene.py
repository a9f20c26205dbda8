"""The browser's 3D scene: a page of worlds side by side, and the chosen one's markers."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import mujoco
import numpy as np
import trimesh
import viser

from mjfleet.env.markers import Ghost, Marker
from mjfleet.scene.parts.part import is_floating
from mjfleet.viewing.markers import MARKER_RADIUS
from mjfleet.viewing.playback import Playback
from mjfleet.viewing.renderer import GHOST_RGBA, bounds, framing
from mjfleet.viewing.shapes import Shape, floors, shapes_of, visible_geoms

_UPRIGHT = (1.0, 0.0, 0.0, 0.0)
_CAMERA = np.array([0.75, -1.45, 0.7])  # from the chosen world, in diagonals of its entities' box
_DISTANT_VERTICES = 1000  # of a mesh that is far from the camera


class BrowserScene:
    """The chosen world is kept at the origin, so that it is followed while the camera stays the user's to move."""

    def __init__(self, server: viser.ViserServer, playback: Playback, world: int) -> None:
        self._server, self._playback, self._page, self._chosen = server, playback, range(0), -1
        self._shapes_of = cache(lambda model: [(shape.key(), shape) for shape in shapes_of(model)])
        self._middle, self._diagonal = framing(playback.model(world), playback.qpos(world))
        server.initial_camera.look_at, server.initial_camera.position = np.zeros(3), self._diagonal * _CAMERA
        server.scene.configure_environment_map(environment_intensity=0.6)
        self._ghost_data: mujoco.MjData | None = None
        self._ghost_meshes: list[tuple[viser.MeshHandle, int]] = []
        self._build(playback.page(world))

    def update(self, chosen: int, markers: Sequence[Marker], others: bool, ghost: Ghost | None = None) -> None:
        if chosen not in self._page:
            self._build(self._playback.page(chosen))
        for world, data in self._data.items():
            data.qpos[:] = self._playback.qpos(world)
            mujoco.mj_kinematics(data.model, data)
        with self._server.atomic():
            self._centre_on(chosen)
            for handle, places in self._meshes:
                handle.batched_positions = np.array([self._data[n].xpos[body] + self.offsets[n] for n, body in places])
                handle.batched_wxyzs = np.array([self._data[n].xquat[body] for n, body in places])
                handle.batched_scales = np.array([float(others or n == chosen) for n, _ in places])
            for world, label in self._labels.items():
                label.position = self._focus(world) + self.offsets[world] + [0, 0, 0.4 * self._diagonal]
                label.visible = others or world == chosen
            self._draw_markers(markers, self.offsets[chosen])
            self._draw_ghost(ghost, chosen)

    def _draw_ghost(self, ghost: Ghost | None, world: int) -> None:
        self._ghost_root.visible = ghost is not None
        if ghost is None:
            return
        model = self._playback.model(world)
        if self._ghost_data is None or self._ghost_data.model is not model:
            self._add_ghost(model, ghost.entity)
        data = self._ghost_data
        assert data is not None
        data.qpos[:] = ghost.qpos
        mujoco.mj_kinematics(model, data)
        for handle, body in self._ghost_meshes:
            handle.position, handle.wxyz = data.xpos[body] + self.offsets[world], data.xquat[body].copy()

    def _add_ghost(self, model: mujoco.MjModel, entity: str) -> None:
        for handle, _ in self._ghost_meshes:
            handle.remove()
        self._ghost_data, self._ghost_meshes = mujoco.MjData(model), []
        color = np.multiply(GHOST_RGBA[:3], 255).astype(np.uint8)
        for number, (_, shape) in enumerate(self._shapes_of(model)):
            if shape.geoms and model.body(shape.body).name.startswith(f"{entity}/"):
                mesh = shape.mesh()
                handle = self._server.scene.add_mesh_simple(
                    f"/worlds/ghost/{number}",
                    mesh.vertices,
                    mesh.faces,
                    color=color,
                    opacity=GHOST_RGBA[3],
                    cast_shadow=False,
                )
                self._ghost_meshes.append((handle, shape.body))

    def _focus(self, world: int) -> np.ndarray:
        data = self._data[world]
        return data.xpos[1] if is_floating(data.model, 1) else self._middle

    def _centre_on(self, world: int) -> None:
        position = -(self._focus(world) + self.offsets[world])
        if world == self._chosen:  # or the ground would bob with every stride
            position[2] += 0.9 * (self._root.position[2] - position[2])
        self._root.position, self._chosen = position, world

    def _draw_markers(self, markers: Sequence[Marker], offset: np.ndarray) -> None:
        balls = [item for item in markers if item.vector is None]
        arrows = [(item, item.vector) for item in markers if item.vector is not None]
        # An arrow that is shorter than its head would point backwards.
        arrows = [(item, vector) for item, vector in arrows if np.linalg.norm(vector) > self._arrows.head_length]
        self._balls.visible, self._arrows.visible = bool(balls), bool(arrows)
        if balls:
            self._balls.batched_positions = np.array([item.pos for item in balls]) + offset
            self._balls.batched_wxyzs = np.tile(_UPRIGHT, (len(balls), 1))
            self._balls.batched_scales = np.array([item.size for item in balls])
            self._balls.batched_colors = np.array([item.color for item in balls], dtype=np.uint8)
        if arrows:
            self._arrows.points = np.array([(item.pos, np.add(item.pos, vector)) for item, vector in arrows]) + offset
            self._arrows.colors = np.array([item.color for item, _ in arrows], dtype=np.uint8)

    def _build(self, page: range) -> None:
        scene, playback = self._server.scene, self._playback
        scene.remove_by_name("/worlds")
        self._root, self._page = scene.add_frame("/worlds", show_axes=False), page
        self._data = {world: mujoco.MjData(playback.model(world)) for world in page}
        for world, data in self._data.items():
            data.qpos[:] = playback.qpos(world)
            mujoco.mj_kinematics(data.model, data)
        self.offsets = self._lay_out()
        """m by which each world is moved, to stand beside the others."""
        self._add_ground()
        self._add_bodies()
        self._add_markers()
        self._ghost_root = scene.add_frame("/worlds/ghost", show_axes=False)
        self._ghost_data, self._ghost_meshes = None, []
        self._labels = {
            world: scene.add_label(f"/worlds/label{world}", playback.labels[world], anchor="bottom-center")
            for world in (page if len(playback.labels) > 1 else ())
        }

    def _lay_out(self) -> dict[int, np.ndarray]:
        """A square grid that leads away from the camera."""
        if self._playback.share_ground:
            return dict.fromkeys(self._page, np.zeros(3))
        boxes = [bounds(data, visible_geoms(data.model)) for data in self._data.values()]
        width = max(max((high - low)[:2].max() for low, high in boxes), self._diagonal / 2)
        spacing = width * (2.0 if is_floating(self._playback.model(self._page[0]), 1) else 1.25)
        side = math.ceil(math.sqrt(len(self._page)))
        return {world: spacing * np.array([-(n % side), n // side, 0.0]) for n, world in enumerate(self._page)}

    def _add_ground(self) -> None:
        scene, data = self._server.scene, self._data[self._page[0]]
        for number, height in enumerate(np.unique(data.geom_xpos[floors(data.model), 2])):
            style = {"fade_distance": 50.0, "shadow_opacity": 0.35, "plane_opacity": 0.4}
            scene.add_grid(f"/worlds/floor{number}", infinite_grid=True, position=(0, 0, height), **style)
        for key, shape in self._shapes_of(data.model):
            if self._is_ground(shape):
                scene.add_mesh_trimesh(f"/worlds/ground{key}", _relief(shape.mesh()), cast_shadow=False)

    def _is_ground(self, shape: Shape) -> bool:
        return self._playback.share_ground and shape.body == 0

    def _add_bodies(self) -> None:
        shapes, places = {}, defaultdict(list)
        for world, data in self._data.items():
            for key, shape in self._shapes_of(data.model):
                if not self._is_ground(shape):
                    shapes[key] = shape
                    places[key].append((world, shape.body))
        self._meshes = []
        for key, shape in shapes.items():
            mesh, count = shape.mesh(), len(places[key])
            kept = _DISTANT_VERTICES / len(mesh.vertices)
            handle = self._server.scene.add_batched_meshes_trimesh(
                f"/worlds/{key}",
                mesh,
                np.tile(_UPRIGHT, (count, 1)),
                np.zeros((count, 3)),
                batched_scales=np.zeros(count),
                lod=((3 * self._diagonal, kept),) if kept < 0.5 and shape.model.body_weldid[shape.body] else "off",
            )
            self._meshes.append((handle, places[key]))

    def _add_markers(self) -> None:
        scene, radius = self._server.scene, MARKER_RADIUS * self._diagonal
        ball = trimesh.creation.icosphere(subdivisions=1, radius=radius)
        self._balls = scene.add_batched_meshes_simple(
            "/worlds/balls",
            ball.vertices,
            ball.faces,
            (_UPRIGHT,),
            np.zeros((1, 3)),
            batched_scales=np.ones(1),
            lod="off",
            cast_shadow=False,
            visible=False,
        )
        sizes = {"shaft_radius": radius / 2, "head_radius": radius, "head_length": 2 * radius}
        self._arrows = scene.add_arrows("/worlds/arrows", np.eye(3)[None, :2], (0, 0, 0), visible=False, **sizes)


def _relief(ground: trimesh.Trimesh) -> trimesh.Trimesh:
    """Darker where it is low or steep. Under the browser's even light, steps of one colour could not be seen."""
    if not isinstance(ground.visual, trimesh.visual.TextureVisuals):
        return ground
    heights, shaded = ground.vertices[:, 2], trimesh.Trimesh(ground.vertices, ground.faces, process=False)
    level = (heights - heights.min()) / max(np.ptp(heights), 1e-6)
    brightness = (0.55 + 0.45 * level) * np.abs(shaded.vertex_normals[:, 2]) ** 3
    shaded.visual.vertex_colors = ((0.15 + 0.85 * brightness[:, None]) * [170, 178, 188]).astype(np.uint8)
    return shaded

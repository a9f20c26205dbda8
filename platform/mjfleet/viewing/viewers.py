"""Shows a playback in a browser, or in MuJoCo's own window."""

import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import mujoco
import numpy as np

from mjfleet.env.markers import Marker
from mjfleet.errors import require
from mjfleet.scene.parts.part import is_floating
from mjfleet.viewing.markers import KINDS, MARKER_RADIUS
from mjfleet.viewing.playback import Playback
from mjfleet.viewing.renderer import Sun, add_ghost, enlarged, framing

_KEYS = {"next": ord("."), "previous": ord(","), "restart": 259, "up": 265, "down": 264, "right": 262, "left": 263}
_FRAME_S, _PLOT_S = 0.02, 0.1  # of simulated time, at least, between updates of the scene and of the plot
_PICTURE = (192, 512)  # pixels of height, and of width at most


class BrowserViewer:
    """Serves on loopback only. To watch from another machine, forward the port over ssh."""

    def __init__(self, playback: Playback, world: int, port: int) -> None:
        import viser

        from mjfleet.viewing.browser_scene import BrowserScene
        from mjfleet.viewing.reward_plot import RewardPlot

        self._playback, self.world, self._ticks = playback, world, 0
        self.server = viser.ViserServer("127.0.0.1", port, label="mjfleet", verbose=False)
        self.url = f"http://127.0.0.1:{self.server.get_port()}"
        gui = self.server.gui
        gui.configure_theme(show_share_button=False, show_logo=False)
        self._status = gui.add_text("Policy", playback.status, disabled=True, visible=bool(playback.status))
        self._choice = gui.add_dropdown("World", playback.labels, initial_value=playback.labels[world])
        self._paused = gui.add_checkbox("Pause", False)
        self._restart = threading.Event()
        gui.add_button("Restart").on_click(lambda _: self._restart.set())
        self._steer = gui.add_checkbox("Steer", False, visible=bool(playback.controls))
        self._sliders = [
            gui.add_slider(axis, low, high, (high - low) / 40 or 1.0, (low + high) / 2)
            for (_, axis), (low, high) in playback.controls.items()
        ]
        for slider in self._sliders:
            slider.on_update(self._take_over)
        picture = playback.picture(world)
        self._seen = (
            None
            if picture is None
            else gui.add_image(enlarged(picture, *_PICTURE), label="The policy sees", format="png")
        )
        self._plot = RewardPlot(gui, playback.reward_names, playback.dt) if playback.reward_names else None
        with gui.add_folder("Show", visible=bool(playback.markers(world))):
            self._others = gui.add_checkbox("Other worlds", True)
            self._kinds = {kind: gui.add_checkbox(kind, True) for kind in KINDS}
            self._ghost = gui.add_checkbox("Reference", True, visible=playback.ghost(world) is not None)
        self._scene = BrowserScene(self.server, playback, world)

    def tick(self) -> None:
        """One control step."""
        playback = self._playback
        self.world = world = playback.labels.index(self._choice.value)
        if self._restart.is_set():
            self._restart.clear()
            playback.restart(world)
        if not self._paused.value:
            playback.advance(world, [slider.value for slider in self._sliders] if self._steer.value else None)
        if self._is_due(_FRAME_S):
            self._status.value = playback.status
            for slider, goal in zip(self._sliders, playback.goals(world), strict=True):
                if not self._steer.value:
                    slider.value = float(np.clip(round(goal, 3), slider.min, slider.max))
            markers = [
                item for kind, items in playback.markers(world).items() if self._kinds[kind].value for item in items
            ]
            self._scene.update(world, markers, self._others.value, playback.ghost(world) if self._ghost.value else None)
        if self._seen and self._is_due(_PLOT_S) and (picture := playback.picture(world)) is not None:
            self._seen.image = enlarged(picture, *_PICTURE)
        if self._plot and self._is_due(_PLOT_S):
            self._plot.update(playback.rewards(world))
        self._ticks += 1

    def run(self, seconds: float | None) -> None:
        print(f"Open {self.url} in a browser. Ctrl-C ends the viewer.", flush=True)
        try:
            for _ in _in_real_time(self._playback.dt, seconds):
                self.tick()
        finally:
            self.server.stop()

    def _take_over(self, event: Any) -> None:
        if event.client is not None:  # a person moved it, not `tick`
            self._steer.value = True

    def _is_due(self, period: float) -> bool:
        return self._ticks % max(1, round(period / self._playback.dt)) == 0


def show_natively(playback: Playback, world: int, seconds: float | None) -> None:
    require(
        sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"),
        "there is no display for the native viewer. Use viewer=browser, or out=clip.mp4.",
    )
    import mujoco.viewer

    print("Keys: , and . switch worlds. Backspace restarts. Left and right pick a goal, and up and down change it.")
    pressed: list[int] = []
    clock, steering, axis = _in_real_time(playback.dt, seconds), None, 0
    ranges, shown = list(playback.controls.values()), None
    while world != shown:  # each variant has its own model, and so its own window
        shown, model = world, playback.model(world)
        data, (middle, diagonal) = mujoco.MjData(model), framing(model, playback.qpos(world))
        sun, ghost_data = Sun(model, reach=2 * diagonal), mujoco.MjData(model)
        options = {"key_callback": pressed.append, "show_left_ui": False, "show_right_ui": False}
        with mujoco.viewer.launch_passive(model, data, **options) as window:
            if is_floating(model, 1):
                window.cam.type, window.cam.trackbodyid = mujoco.mjtCamera.mjCAMERA_TRACKING, 1
            for _ in clock:
                key = pressed.pop(0) if pressed else None
                world = (world + (key == _KEYS["next"]) - (key == _KEYS["previous"])) % len(playback.labels)
                if world != shown or not window.is_running():
                    break
                if key == _KEYS["restart"]:
                    playback.restart(world)
                axis += (key == _KEYS["right"]) - (key == _KEYS["left"])
                if ranges and (nudge := (key == _KEYS["up"]) - (key == _KEYS["down"])):
                    steering, axis = steering or playback.goals(world), axis % len(ranges)
                    low, high = ranges[axis]
                    steering[axis] = min(max(steering[axis] + nudge * (high - low) / 10, low), high)
                    print(
                        ", ".join(f"{name} {x:.2f}" for (_, name), x in zip(playback.controls, steering, strict=True))
                    )
                playback.advance(world, steering)
                with window.lock():
                    data.qpos[:] = playback.qpos(world)
                    mujoco.mj_forward(model, data)
                    sun.aim(data, data.xpos[1] if is_floating(model, 1) else middle)
                    markers = [item for items in playback.markers(world).values() for item in items]
                    draw_markers(window.user_scn, markers, MARKER_RADIUS * diagonal)
                    if ghost := playback.ghost(world):
                        add_ghost(window.user_scn, ghost_data, ghost.entity, ghost.qpos)
                if (picture := playback.picture(world)) is not None:
                    inset = np.ascontiguousarray(enlarged(picture, *_PICTURE))
                    window.set_images((mujoco.MjrRect(0, 0, inset.shape[1], len(inset)), inset))
                window.sync()


def draw_markers(scene: mujoco.MjvScene, markers: Sequence[Marker], radius: float) -> None:
    """Make them the geoms of a MuJoCo scene. `radius` is that of a ball of size 1, m."""
    visible = [marker for marker in markers if marker.vector is None or np.any(marker.vector)][: scene.maxgeom]
    scene.ngeom = len(visible)
    for number, marker in enumerate(visible):
        geom, pos, size = scene.geoms[number], np.array(marker.pos, dtype=float), marker.size * radius
        rgba = np.array([*marker.color, 255], dtype=np.float32) / 255
        mujoco.mjv_initGeom(geom, mujoco.mjtGeom.mjGEOM_SPHERE, np.full(3, size), pos, np.eye(3).ravel(), rgba)
        if marker.vector is not None:  # MuJoCo draws an arrow half as long as its size
            mujoco.mjv_connector(geom, mujoco.mjtGeom.mjGEOM_ARROW, radius / 2, pos, pos + 2 * np.array(marker.vector))


def _in_real_time(dt: float, seconds: float | None) -> Iterator[None]:
    started = due = time.monotonic()
    while seconds is None or time.monotonic() - started < seconds:
        yield
        due = max(due + dt, time.monotonic() - dt)  # a slow machine plays slowly, and never rushes to catch up
        time.sleep(max(0.0, due - time.monotonic()))

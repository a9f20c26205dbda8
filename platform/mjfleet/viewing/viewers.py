"""Shows a playback in a browser, or in MuJoCo's own window."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from mjfleet.errors import require
from mjfleet.scene.parts.part import is_floating
from mjfleet.viewing.playback import Playback

_KEYS = {"next": ord("."), "previous": ord(","), "restart": 259, "up": 265, "down": 264, "right": 262, "left": 263}


class BrowserViewer:
    """Serves on loopback only. To watch from another machine, forward the port over ssh."""

    def __init__(self, playback: Playback, world: int, port: int) -> None:
        import viser

        self._playback, self.world = playback, -1
        self.server = viser.ViserServer("127.0.0.1", port, label="mjfleet", verbose=False)
        self.url = f"http://127.0.0.1:{self.server.get_port()}"
        gui = self.server.gui
        gui.configure_theme(show_share_button=False, show_logo=False)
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

    def tick(self) -> None:
        playback = self._playback
        if (world := playback.labels.index(self._choice.value)) != self.world:
            self._show(world)
        if self._restart.is_set():
            self._restart.clear()
            playback.restart(world)
        if not self._paused.value:
            playback.advance(world, [slider.value for slider in self._sliders] if self._steer.value else None)
        for slider, goal in zip(self._sliders, playback.goals(world), strict=True):
            if not self._steer.value:
                slider.value = float(np.clip(round(goal, 3), slider.min, slider.max))
        self._data.qpos[:] = playback.qpos(world)
        mujoco.mj_kinematics(self._scene.mj_model, self._data)
        self._scene.update_from_mjdata(self._data)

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

    def _show(self, world: int) -> None:
        from mjviser import ViserMujocoScene

        model = self._playback.model(world)
        self.server.scene.reset()
        self.world, self._data, self._scene = world, mujoco.MjData(model), ViserMujocoScene(self.server, model, 1)
        follows = is_floating(model, 1)
        self._scene.camera_tracking_enabled = follows
        target = np.zeros(3) if follows else np.array([0.2, 0.0, model.stat.center[2] / 2])
        self.server.initial_camera.look_at = target
        self.server.initial_camera.position = target + model.stat.extent * np.array([0.7, -0.8, 0.45])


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
        data = mujoco.MjData(model)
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
                window.sync()


def _in_real_time(dt: float, seconds: float | None) -> Iterator[None]:
    started = due = time.monotonic()
    while seconds is None or time.monotonic() - started < seconds:
        yield
        due = max(due + dt, time.monotonic() - dt)  # a slow machine plays slowly, and never rushes to catch up
        time.sleep(max(0.0, due - time.monotonic()))

import io
import socket

import numpy as np
import psutil
import pytest
from PIL import Image

from helpers import wait_until
from mjfleet.viewing.viewers import BrowserViewer


def coloured(page):
    """Of the strongly red pixels of the 3D view, and of the green ones, how far they are from its middle."""
    pixels = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), dtype=int)[:, :560]
    masks = [pixels[..., channel] > np.delete(pixels, channel, axis=2).max(axis=2) + 40 for channel in (0, 1)]
    for mask in masks:
        mask[:160, :330] = False  # the browser's notice of software rendering
    return [np.linalg.norm(np.argwhere(mask).mean(axis=0) - (250, 450)) if mask.sum() > 30 else None for mask in masks]


def test_browser_viewer_shows_the_worlds_side_by_side_plots_and_steers(runs, cli, browser, monkeypatch):
    def drive(viewer, seconds):
        def until(condition):
            wait_until(lambda: viewer.tick() or condition(), seconds=240)

        def shows_both_with_red_nearer():
            red, green = coloured(page)
            return red is not None and green is not None and red < green

        def shows_green_alone():
            red, green = coloured(page)
            return red is None and green is not None and green < 120

        playback, port = viewer._playback, viewer.server.get_port()
        listening = [item.laddr.ip for item in psutil.Process().net_connections() if item.laddr.port == port]
        assert listening == ["127.0.0.1"]
        viewer._kinds["Commands"].value = viewer._kinds["Contacts"].value = False  # they are green and orange
        viewer.tick()
        page = browser.new_page(viewport={"width": 900, "height": 500})
        page.set_default_timeout(240_000)
        page.goto(viewer.url)
        page.add_style_tag(content="canvas { opacity: 1 !important }")  # it fades in over many slow frames
        until(shows_both_with_red_nearer)
        assert page.evaluate("window.ran") is None
        assert page.locator(".u-legend .u-label").all_text_contents() == list(playback.reward_names)
        assert page.locator("input:disabled").first.input_value() == "iteration 1"

        page.locator("input[aria-haspopup=listbox]:visible").first.click()
        page.get_by_role("option", name="1 =1+1").click()
        page.get_by_label("Other worlds").dispatch_event("click")
        until(lambda: viewer.world == 1 and shows_green_alone())

        page.locator("[role=slider]:visible").first.press("End")
        until(lambda: playback.goals(1)[0] == pytest.approx(0.5))
        for _ in range(15):  # past the end of an episode, which draws a new goal
            viewer.tick()
        assert playback.goals(1)[0] == pytest.approx(0.5) and playback.goals(0)[0] < 0.499
        page.close()
        viewer.server.stop()

    with socket.create_server(("127.0.0.1", 0)) as probe:
        free = probe.getsockname()[1]
    monkeypatch.setattr(BrowserViewer, "run", drive)
    assert cli("play", f"checkpoint={runs}/lift", "worlds=2", f"port={free}")[0] == 0


def test_browser_viewer_follows_the_ghost_and_what_the_policy_sees(cli, monkeypatch):
    shown = []

    def drive(viewer, seconds):
        for _ in range(2):
            for _ in range(12):
                viewer.tick()
            shown.append(viewer._seen.image.copy() if viewer._seen else viewer._scene._ghost_meshes[0][0].wxyz.copy())
        viewer.server.stop()

    monkeypatch.setattr(BrowserViewer, "run", drive)
    for name in ("lift_depth", "go1_track"):
        assert cli("play", f"task={name}", "policy=random", "worlds=1", "port=0")[0] == 0
    assert shown[0].shape == (192, 256, 3) and (shown[0] != shown[1]).any() and (shown[2] != shown[3]).any()


def test_native_viewer_without_a_display_says_what_else_there_is(runs, cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    code, output = cli("play", f"checkpoint={runs}/a", "viewer=native")
    assert code == 2 and "viewer=browser" in output

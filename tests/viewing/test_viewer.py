import io
import socket

import numpy as np
import psutil
import pytest
from PIL import Image

from helpers import wait_until
from mjfleet.viewing.viewers import BrowserViewer


def share_of(page, channel):
    """How much of the 3D view is strongly red (0) or green (1)."""
    pixels = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), dtype=int)[160:400, 330:560]
    return (pixels[..., channel] > np.delete(pixels, channel, axis=2).max(axis=2) + 40).mean()


def test_browser_viewer_shows_each_worlds_variant_and_steers(runs, cli, browser, monkeypatch):
    def drive(viewer, seconds):
        def until(condition):
            wait_until(lambda: viewer.tick() or condition(), seconds=120)

        playback, port = viewer._playback, viewer.server.get_port()
        listening = [item.laddr.ip for item in psutil.Process().net_connections() if item.laddr.port == port]
        assert listening == ["127.0.0.1"]
        viewer.tick()
        page = browser.new_page(viewport={"width": 900, "height": 500})
        page.set_default_timeout(120_000)
        page.goto(viewer.url)
        until(lambda: share_of(page, 0) > 0.005)
        assert share_of(page, 1) < 0.0002 and page.evaluate("window.ran") is None

        page.locator("input[aria-haspopup=listbox]:visible").first.click()
        page.get_by_role("option", name="1 =1+1").click()
        until(lambda: viewer.world == 1 and share_of(page, 1) > 0.005 and share_of(page, 0) < 0.0002)

        page.locator("[role=slider]:visible").first.press("End")
        until(lambda: playback.goals(1)[0] == pytest.approx(0.5))
        for _ in range(15):  # past the end of an episode, which draws a new goal
            viewer.tick()
        assert playback.goals(1)[0] == pytest.approx(0.5)
        page.close()
        viewer.server.stop()

    with socket.create_server(("127.0.0.1", 0)) as probe:
        free = probe.getsockname()[1]
    monkeypatch.setattr(BrowserViewer, "run", drive)
    assert cli("play", f"checkpoint={runs}/lift", f"port={free}")[0] == 0


def test_native_viewer_without_a_display_says_what_else_there_is(runs, cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    code, output = cli("play", f"checkpoint={runs}/a", "viewer=native")
    assert code == 2 and "viewer=browser" in output

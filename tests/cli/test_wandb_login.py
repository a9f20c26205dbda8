"""Real wandb with made-up keys, against a stand-in for its server on loopback."""

import base64
import gzip
import json
import logging
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

from helpers import wandb_records
from mjfleet.cli.loggers.tracking import logged_in

TRAIN = ("train", "task=cartpole", "fleet=inline", "fleet.num_envs=4", "train.iterations=1", "run.dir=run")
KEY, REVOKED_KEY = "0123456789abcdef" * 3, "fedcba9876543210" * 3
TEAM = {"name": "team"}
ANSWERS = {
    "viewer": {"id": "1", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}},
    "upsertBucket": {"bucket": {"id": "1", "name": "run", "project": {"name": "mjfleet", "entity": TEAM}}},
    "createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []},
}


class StandIn(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        text = (gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body).decode("latin-1")
        known = self.headers.get("Authorization") == f"Basic {base64.b64encode(f'api:{KEY}'.encode()).decode()}"
        if known:
            self.server.received.append(text)
        data = {name: answer for name, answer in ANSWERS.items() if name in text}
        answer = json.dumps({"data": data} if known else {"errors": [{"message": "user is not logged in"}]}).encode()
        self.send_response(200 if known else 401)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def do_CONNECT(self):
        self.server.outside.append(self.path)
        self.send_error(403)

    do_GET = do_CONNECT

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch, caplog):
    """It is also the proxy, so a request for any other host ends here, and fails the test."""
    import wandb

    server = ThreadingHTTPServer(("127.0.0.1", 0), StandIn)
    server.received, server.outside, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    wandb.teardown()  # it keeps its settings and its login
    for name in [name for name in os.environ if name.startswith("WANDB_") and name != "WANDB_ERROR_REPORTING"]:
        monkeypatch.delenv(name)
    for name, value in {"http_proxy": server.url, "https_proxy": server.url, "no_proxy": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
        monkeypatch.setenv(name.upper(), value)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "config"))
    monkeypatch.setenv("WANDB_X_STATS_COREWEAVE_METADATA_BASE_URL", server.url)
    caplog.set_level(logging.INFO, "mjfleet")
    yield server
    wandb.teardown()
    server.shutdown()
    server.server_close()
    assert not server.outside


def wandb_command(*arguments):
    subprocess.run([sys.executable, "-m", "wandb", *arguments], check=True, timeout=120)


def test_key_under_wandbs_default_host_is_found_without_the_network(monkeypatch):
    import wandb
    from wandb.sdk.lib import wbauth

    connections, children = [], set(psutil.Process().children())
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: connections.append(address))
    assert not logged_in()
    wbauth.write_netrc_auth(host=wandb.Settings().base_url, api_key=KEY)  # as `wandb login` does
    assert logged_in()
    assert not connections and set(psutil.Process().children()) <= children  # wandb's service would be a child


def test_run_is_online_after_wandb_login_and_offline_after_wandb_offline(cli, server, caplog):
    wandb_command("login", "--host", server.url, KEY)
    code, output = cli(*TRAIN, "logger.artifacts=false")
    assert code == 0 and f"wandb logs online, because it has a login for {server.url}: http" in caplog.text
    assert any("env_steps" in text and "wandb-history" in text for text in server.received)
    assert not wandb_records("run") and KEY not in output + caplog.text

    wandb_command("offline")
    server.received.clear()
    assert cli(*TRAIN, "run.dir=second")[0] == 0 and "wandb's settings file is offline" in caplog.text
    assert wandb_records("second") and not server.received


@pytest.mark.parametrize(
    ("key", "mode", "arguments", "reason"),
    [
        (None, None, (), "because it has no login for http://127.0.0.1"),
        ("too0short", None, (), "login cannot be used: WANDB_API_KEY invalid"),
        (REVOKED_KEY, None, (), "wandb refused the login"),
        (KEY, "dryrun", (), "because WANDB_MODE is dryrun"),
        (KEY, None, ("logger=offline",), "because logger.mode is offline"),
    ],
    ids=["no key", "malformed key", "revoked key", "variable", "config"],
)
def test_offline_run_says_why(cli, server, monkeypatch, caplog, key, mode, arguments, reason):
    for name, value in {"WANDB_BASE_URL": server.url, "WANDB_API_KEY": key, "WANDB_MODE": mode}.items():
        if value:
            monkeypatch.setenv(name, value)
    code, output = cli(*TRAIN, *arguments)
    assert code == 0 and reason in caplog.text and wandb_records("run") and not server.received
    assert not key or key not in output + caplog.text

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from ipaddress import ip_address
from pathlib import Path

import mujoco
import psutil
import pytest

from helpers import ROOT, command, iterations_done, read_json, read_metrics, task, wait_until
from mjfleet.storage.checkpoint import Checkpoint

QUICK = ("task=cartpole", "fleet=inline", "fleet.num_envs=8", "train.iterations=2", "logger=none")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fleet.actor=2", "Did you mean 'fleet.actors'"),
        ("fleet.actors=many", "fleet.actors: expected a whole number"),
        ("fleet.actors=0", "actors must be from 1"),
        ("task=go1_falt", "Did you mean 'go1_flat'"),
        ("backend=gpu", "unknown backend 'gpu'"),
        ("algo.gamma=1.5", "algo: gamma"),
        ("algo.actor.activation=sliu", "Did you mean 'silu'"),
        ("+task.reward={}", "Did you mean 'rewards'"),
        ("+trian.iterations=1", "Did you mean 'train'"),
        ("task.rewards.gait.weight=heavy", "task.rewards.gait.weight: expected a number"),
        ("scene.entities.robot.actuators.knees.joint_names=knee", "actuators.knees: unknown joint 'knee'"),
        ("seed=${nothing}", "nothing"),
        ("seed", "seed"),
        ("eval.episodes=5", "do nothing in training without eval.every"),
        ("run.dir=nowhere://bucket/run", "cannot open nowhere://"),
        ("run.dir=ftp://user:word@127.0.0.1/run", "password"),
        ("run.resume=true", "resume needs run.dir"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, monkeypatch, override, message):
    monkeypatch.setattr("mjfleet.fleet.fleet.Fleet.__enter__", lambda self: pytest.fail("the fleet was started"))
    code, output = cli("train", override)
    assert code == 2 and message in output and "Traceback" not in output
    assert not list(Path().iterdir())


def test_cartpole_learns(cli):
    code, output = cli("train", "task=cartpole", "fleet=inline", "logger=none", "run.dir=my run")
    assert code == 0 and "mjfleet play 'checkpoint=my run'" in output and "\x1b" not in output
    assert read_metrics("my run")[-1]["metrics/success"] > 0.9


def test_saved_config_reproduces_the_run(cli):
    cli("train", *QUICK, "seed=7", "task.rewards.effort.weight=-1e-1", "run.dir=a")
    assert cli("train", "--config-dir", "a", "--config-name", "config", "run.dir=b")[0] == 0
    assert read_json("a/summary.json") == read_json("b/summary.json")
    assert sorted(path.name for path in Path().iterdir()) == ["a", "b"]


def python_task(length: float):
    return task("cartpole", episode_length_s=length)


def test_users_task_can_come_from_a_python_factory(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    Path("own/task").mkdir(parents=True)
    Path("own/task/short.yaml").write_text("factory: mine.python_task\nlength: 0.04\n")
    assert cli("train", "--config-dir", "own", *QUICK[1:], "task=short", "run.dir=a")[0] == 0
    assert read_metrics("a")[-1]["episode/length"] == 1


def test_export_scene(cli):
    assert cli("export-scene", "task=go1_flat", "out=scene.zip")[0] == 0
    assert mujoco.MjSpec.from_zip("scene.zip").compile().nu == 12


def test_help_does_not_import_torch():
    script = "import sys; from mjfleet.cli.main import main; main(); assert 'torch' not in sys.modules"
    assert (
        "mjfleet train"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    )


def test_embedded_ray_is_private_matches_inline_and_stops_cleanly_on_ctrl_c(cli):
    # Without the suite's own precautions: mjfleet must take them itself. HOME stays, as a safety net.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_ENABLE")}
    shared = ("task=go1_flat", "fleet.actors=2", "fleet.num_envs=16")
    arguments = command("train", *shared, "train.iterations=100000", "run.dir=ray")
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(arguments, env=environment, start_new_session=True, **options) as driver:
        try:
            wait_until(lambda: iterations_done("ray") >= 3, driver)
            family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
            sockets = [socket for process in family for socket in process.net_connections("inet")]
            homes = {process.environ()["HOME"] for process in family if process.name() in ("raylet", "gcs_server")}
            assert len(homes) == 1 and homes != {os.environ["HOME"]}
            assert Path(homes.pop(), "ray_bootstrap_config.yaml").exists()
        finally:
            os.killpg(driver.pid, signal.SIGINT)  # as a terminal does
        output = driver.communicate(timeout=120)[0]

    addresses = {
        address.ip.removeprefix("::ffff:") for socket in sockets for address in (socket.laddr, socket.raddr) if address
    }
    assert addresses and all(ip_address(address).is_loopback for address in addresses), addresses
    _, alive = psutil.wait_procs(family, timeout=20)
    assert not [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]

    summary, shards = read_json("ray/summary.json"), read_json("ray/fleet.json")
    assert driver.returncode == 130 and summary["status"] == "interrupted" and "Traceback" not in output
    assert [(shard["backend"], shard["num_envs"]) for shard in shards] == [("pool", 8)] * 2
    assert {shard["pid"] for shard in shards} < {process.pid for process in family[1:]}
    assert Checkpoint.load(max(Path("ray/checkpoints").iterdir())).iteration == summary["iterations"]
    assert list(Path("ray/wandb").glob("offline-run-*/*.wandb"))

    cli("train", *shared, "fleet=inline", "logger=none", f"train.iterations={summary['iterations']}", "run.dir=inline")
    assert read_json("inline/summary.json")["weights_sha256"] == summary["weights_sha256"]


def test_wheel_carries_configs_and_tasks(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall("site")
    assert Path("site/mjfleet/conf/task/cartpole.yaml").exists() and Path("site/mjfleet_tasks/go1.py").exists()
    shutil.copy("site/mjfleet/conf/task/cartpole.yaml", "site/mjfleet/conf/task/only_in_wheel.yaml")
    arguments = command("train", *QUICK[1:], "task=only_in_wheel")
    subprocess.run(arguments, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}, check=True)
    assert read_json(next(Path("runs/cartpole").iterdir()), "summary.json")["status"] == "finished"

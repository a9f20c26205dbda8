"""A real head from `ray start`, on loopback, with token authentication."""

import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

from arm_logs import hidden_values, simulate, write_log, write_task
from helpers import ROOT, command, read_json, read_metrics

QUICK = ("task=cartpole", "fleet.num_envs=8", "train.iterations=2", "logger=none")


@pytest.fixture(scope="module")
def head(nodes):
    port, dashboard = nodes.free_port(), nodes.free_port()
    nodes.start("--head", "--num-cpus=2", f"--port={port}", f"--dashboard-port={dashboard}")

    def run(*arguments, http=False, **options):
        address = f"http://127.0.0.1:{dashboard}" if http else f"127.0.0.1:{port}"
        environment = nodes.environment | {"RAY_ADDRESS": address} | options.pop("env", {})
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.run(list(map(str, arguments)), env=environment, timeout=400, **output, **options)

    return run


@pytest.fixture
def tree():
    """A copy of this checkout, with a term that the installed mjfleet does not have."""
    for name in ("platform", "tasks", "conf", "cluster", "scripts"):
        shutil.copytree(ROOT / name, f"tree/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    with Path("tree/platform/mjfleet/terms/rewards.py").open("a") as file:
        file.write("\n\ndef submitted(env):\n    return 0 * env.clock.step + 7\n")
    config = Path("tree/conf/task/cartpole.yaml")
    config.write_text(
        config.read_text().replace("  metrics:", "  metrics:\n    new: {func: mjfleet.terms.rewards.submitted}")
    )
    return Path("tree").absolute()


def test_script_sends_the_tree_and_a_users_folder_and_the_outputs_outlive_the_job(head, tree, nodes):
    (tree / ".venv/bin").mkdir(parents=True)
    (tree / ".venv/bin/ray").symlink_to(shutil.which("ray", path=nodes.environment["PATH"]))
    (tree / "scripts/setup").write_text("#!/bin/sh\n")
    own = Path("my robots")
    (own / "experiment").mkdir(parents=True)
    (own / ".gitignore").write_text("*.xml\n")
    (own / "ball.xml").write_text('<mujoco><worldbody><body pos="0 3 5"><geom size=".1"/></body></worldbody></mujoco>')
    (own / "my_terms.py").write_text("def height(env):\n    return env.scene['ball'].data.root_pos_w[:, 2]\n")
    (own / "experiment/mine.yaml").write_text(
        "# @package _global_\nscene: {entities: {ball: {file: ball.xml}}}\n"
        "task: {metrics: {height: {func: my_terms.height}}}\n"
    )
    submit, run = (tree / "scripts/submit"), Path("run $HOME; it's").absolute()
    result = head(submit, "train", "--config-dir", own, *QUICK, "experiment=mine", f"run.dir={run}", http=True)
    assert result.returncode == 0, result.stdout
    assert (read_metrics(run)[-1]["metrics/new"], read_metrics(run)[-1]["metrics/height"]) == (7, 5)
    token = nodes.environment["RAY_AUTH_TOKEN"]
    assert token not in result.stdout and not [
        f for f in run.rglob("*") if f.is_file() and token.encode() in f.read_bytes()
    ]

    evaluation = (
        "eval",
        f"checkpoint={run}",
        "trust=[my_terms]",
        "eval.episodes=2",
        "eval.sweep.damping=[0,0.1]",
        "logger=none",
    )
    result = head(submit, *evaluation, "--config-dir", own, f"run.dir={Path.cwd()}/out", http=True)
    assert result.returncode == 0, result.stdout
    assert [cell["measures"]["height"]["mean"] for cell in read_json("out/eval.json")["cells"]] == [5, 5]


@pytest.mark.slow
def test_searches_run_as_jobs(head, tree):
    def submit(*arguments, folder):
        job = ("ray", "job", "submit", "--working-dir", ".", "--runtime-env", "cluster/runtime_env.yaml", "--")
        result = head(
            *job,
            "python",
            "-m",
            "mjfleet",
            *arguments,
            "logger=none",
            f"run.dir={Path.cwd() / folder}",
            http=True,
            cwd=tree,
        )
        assert result.returncode == 0, result.stdout

    submit("optimize", "experiment=putt_design", "optimize.generations=2", folder="best")
    assert read_json("best/optimum.json")["gain"]["mean"] > 0
    submit(
        "eval",
        f"checkpoint={Path.cwd()}/best",
        "eval=stress",
        "eval.stress.episodes=8",
        "eval.episodes=2",
        folder="out",
    )
    assert read_json("out/eval.json")["stress"]["terms"][0]["term"] == "grass"
    truth = hidden_values(0)
    log = Path(write_log("log.csv", simulate(truth, 0, 6.0))).absolute()
    submit(
        "identify",
        "--config-dir",
        Path(write_task()).absolute(),
        "task=arm",
        f"log={log}",
        "terms=[damping,armature,payload]",
        folder="fit",
    )
    assert read_json("fit/fit.json")["parameters"]["payload"]["value"] == pytest.approx(truth["payload"], rel=0.02)


@pytest.mark.slow
def test_plain_command_and_its_two_traps(head, tree):
    def submit(*options, folder):
        arguments = ("ray", "job", "submit", "--working-dir", ".", *options, "--", "python", "-m", "mjfleet", "train")
        return head(*arguments, *QUICK, "fleet.actors=2", f"run.dir={folder}", http=True, cwd=tree)

    documented = ("--runtime-env", "cluster/runtime_env.yaml")
    result = submit(*documented, folder=Path.cwd() / "run")
    assert result.returncode == 0 and read_metrics("run")[-1]["metrics/new"] == 7, result.stdout
    assert "inside the Ray job's temporary directory" in submit(*documented, folder="runs/a").stdout
    assert "would run an installed mjfleet" in submit(folder=Path.cwd() / "other").stdout


def test_jobs_need_the_token(head):
    assert head("ray", "job", "list", http=True).returncode == 0
    assert head("ray", "job", "list", http=True, env={"RAY_AUTH_TOKEN": "wrong" * 8}).returncode != 0


@pytest.mark.slow
def test_parallel_sweep_takes_turns_when_each_job_needs_the_whole_cluster(head):
    arguments = command(
        "train", "-m", "hydra/launcher=ray", *QUICK, "fleet.actors=2", "fleet.wait_s=1", "seed=1,2", "run.dir=sweep"
    )
    result = head(*arguments, "logger=offline")
    assert result.returncode == 0 and "Traceback" not in result.stdout, result.stdout
    assert len(list(Path("sweep").glob("*/wandb/offline-run-*/*.wandb"))) == 2
    assert [job["status"] for job in read_json("sweep/sweep.json")] == ["finished"] * 2
    pids = {shard["pid"] for job in (0, 1) for shard in read_json(f"sweep/{job}/fleet.json")}
    assert len(pids) == 4 and not [pid for pid in pids if psutil.pid_exists(pid)]


def test_fleet_that_cannot_fit_says_what_is_missing(head):
    result = head(*command("train", *QUICK, "fleet.actors=3", "algo.device=cuda", "fleet.wait_s=1", "run.dir=run"))
    assert result.returncode == 2 and "Traceback" not in result.stdout
    assert "It needs 4 CPU, and there are 2; 1 GPU, and there are 0." in result.stdout

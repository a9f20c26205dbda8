"""Every command that mjfleet prints works as it is printed."""

import os
import re
import shlex
import subprocess
import sys
from html import unescape
from pathlib import Path

import pytest

from helpers import ROOT, read_json
from mjfleet.commands import program
from robot_files import write

QUICK = ("fleet=inline", "fleet.num_envs=4", "algo.steps=4", "train.iterations=1", "logger=none")
BARE_PATH = "/usr/bin:/bin"
TASK = """# @package _global_
defaults: [cartpole]
task: {episode_length_s: 0.2, rewards: {own: {func: lab_terms.one}}}
"""


@pytest.fixture(autouse=True)
def _own_task():
    write("my tasks/task/own.yaml", TASK)
    write("my tasks/lab_terms.py", "from lab_library import one\n")
    write("my tasks/lab_library.py", "def one(env):\n    return env.clock.step * 0.0 + 1\n")


def shell(line):
    """In a new process that has nothing of ours on its PATH."""
    result = subprocess.run(line, shell=True, capture_output=True, text=True, env=os.environ | {"PATH": BARE_PATH})
    assert result.returncode == 0, (line, result.stderr)
    return result.stdout


def printed(output):
    return {shlex.split(line)[len(program())]: line for line in output.splitlines() if line.startswith("  ")}


def test_hints_after_training_on_own_terms_run_in_a_fresh_shell():
    start = [sys.executable, "-m", "mjfleet", "train", "--config-dir", "my tasks", "task=own", *QUICK, "run.dir=a run"]
    hints = printed(shell(shlex.join(start)))
    assert all("'trust=[lab_library,lab_terms]'" in hints[name] for name in ("play", "eval", "export"))
    shell(hints["export"])
    shell(f"{hints['play']} seconds=0.1 port=0")
    shell(f"{hints['eval']} fleet=inline eval.episodes=2 logger=none run.dir=out")
    replay = unescape(re.search(r">([^<>]* play [^<>]*evaluation=[^<>]*)<", Path("out/report.html").read_text())[1])
    assert "Row " in shell(f"{replay} seconds=0.1 port=0")


def test_hints_of_a_sweep_and_of_an_interrupted_run_have_the_users_folder(cli, monkeypatch):
    own = ("--config-dir", "my tasks", "task=own", *QUICK)
    monkeypatch.setenv("PATH", BARE_PATH)
    compare = cli("train", "-m", *own, "seed=1,2", "run.dir=sweep")[1].splitlines()[-1]
    assert "--config-dir 'my tasks'" in compare and "lab_terms" in compare
    monkeypatch.setattr(
        "mjfleet.training.run.Training._note_shards", lambda run: run.driver.iteration and os.kill(os.getpid(), 15)
    )
    code, output = cli("train", *own, "train.iterations=4", "run.dir=run")
    assert code == 130
    shell(printed(output)["train"])
    assert read_json("run/summary.json")["iterations"] == 4


def test_wrapper_script_is_named_as_it_was_called():
    write("scripts/run", (ROOT / "scripts/run").read_text()).chmod(0o755)
    write("scripts/setup", "#!/bin/sh\n").chmod(0o755)
    write(".venv/bin/python", f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n').chmod(0o755)
    assert "    scripts/run train task=" in shell("scripts/run --help")


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("checkpoint=run", "give train.init_from=RUN"),
        ("task.min_reward=0", "write +task.min_reward=VALUE"),
        ("task.min_rewrd=0", None),
        ("fleet.actor=2", None),
    ],
)
def test_error_suggests_a_plus_only_where_that_would_work(override, advice, cli):
    code, output = cli("train", "task=cartpole", override)
    assert code == 2 and (advice or "unknown key") in output and ("write +" in output) == ("+" in (advice or ""))
    if "write +" in output:
        assert cli("train", "task=cartpole", f"+{override}", *QUICK)[0] == 0

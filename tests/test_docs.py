"""The manual's examples and lists, against the code."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import mjfleet
from helpers import GO1_POLICY, ROOT, read_metrics, run_for
from made_robots import quadruped_urdf
from robot_files import write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_public_api_is_the_listed_one():
    table = (ROOT / "docs/reference.md").read_text().split("| topic | names |")[1].split("\n\n")[0]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(mjfleet.__all__)
    assert all(getattr(mjfleet, name) for name in mjfleet.__all__)


def test_term_library_is_the_listed_one():
    table = (ROOT / "docs/reference.md").read_text().split("| module | terms |")[1].split("\n\n")[0]
    assert sorted(re.findall(r"`(\w+)`", table)) == mjfleet.terms.__all__


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"]\(([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_yaml_task_trains_and_evaluates(cli):
    Path("mine/task").mkdir(parents=True)
    Path("mine/task/spin.yaml").write_text(blocks("tasks.md", "yaml")[0])
    Path("mine/my_terms.py").write_text(blocks("tasks.md", "python")[0])
    Path("mine/wheel.xml").write_text('<mujoco><worldbody><body><joint/><geom size=".2"/></body></worldbody></mujoco>')
    quick = ("fleet=inline", "fleet.num_envs=8", "logger=none")
    assert cli("train", "--config-dir", "mine", "task=spin", *quick, "train.iterations=1", "run.dir=run")[0] == 0
    assert read_metrics("run")[0]["reward/speed"] > 0
    assert cli("eval", "checkpoint=run", "trust=[my_terms]", *quick, "eval.episodes=2")[0] == 0


@pytest.mark.parametrize(
    ("page", "shown"),
    [
        ("tasks.md", "torch.Size([16, 5])"),
        ("randomization.md", "-1.62"),
        ("training.md", "torch.Size([4])"),
        ("search.md", "(8,)"),
    ],
)
def test_python_example_runs(page, shown, capsys):
    shutil.copy(GO1_POLICY, "RUN")
    exec(blocks(page, "python")[-1], {})
    assert shown in capsys.readouterr().out


# These need Ray, Warp's kernels or a person. Other tests run their like.
NOT_QUICK = re.compile(r" -m |warp|mixed|backend_gap|scale|runs/|play checkpoint=RUN( viewer=native| follow=true)?$")
SMALLER = {
    "train": "fleet=inline fleet.num_envs=8 algo.steps=4 train.iterations=1 logger=none",
    "bench": "fleet=inline fleet.num_envs=8 algo.steps=4 turns=1 warm_up=1",
    "eval": "fleet=inline eval.episodes=18 task.episode_length_s=0.1 logger=none run.dir=OUT",
    "record": "fleet=inline task.episode_length_s=0.1",
    "play": "seconds=0.1 out=clip.mp4",
}


@pytest.mark.parametrize(
    "page",
    [
        "../README.md",
        "robots.md",
        "terrain.md",
        "variants.md",
        "evaluation.md",
        "viewing.md",
        "training.md",
        "recording.md",
    ],
)
def test_quick_commands_run(page, cli):
    shutil.copy(GO1_POLICY, "RUN")
    for name in ("ROBOT.xml", "robots/my_dog.xml"):
        write(name, '<mujoco><worldbody><body><joint/><geom size=".2" pos=".1 0 0"/></body></worldbody></mujoco>')
    lines = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [line[1:] for line in lines if line[0] in ("mjfleet", "scripts/run")]
    quick = [line for line in commands if not NOT_QUICK.search(" ".join(line))]
    assert quick
    for command in quick:
        if command[0] == "eval":
            shutil.rmtree("OUT", ignore_errors=True)
        if command[0] == "report":  # RUN is a bare checkpoint here, which has no curves
            command[1] = str(next(Path("runs").rglob("metrics.jsonl")).parent)
        code, output = cli(*command, *SMALLER.get(command[0], "").split())
        assert code == 0 or (command[0] == "play" and "libosmesa6" in output), (command, output)


def test_tutorial_runs_from_a_urdf_to_the_example(cli):
    write("robots/dog.urdf", quadruped_urdf())
    smaller = SMALLER | {"eval": f"{SMALLER['eval']} eval.stress.episodes=4", "check": "fleet.num_envs=8"}
    *commands, example = (shlex.split(line) for block in blocks("tutorial.md", "sh") for line in block.splitlines())
    for _, command, *keys in commands:
        code, output = cli(command, *keys, *smaller.get(command, "").split())
        assert code == 0 or (command == "play" and "libosmesa6" in output), (command, output)
    result = subprocess.run([sys.executable, ROOT / example[1], *example[2:]], capture_output=True, text=True)
    assert "After 6 s the robot is at" in result.stdout, result.stderr


def test_actuator_network_of_the_manual_drives_its_joint():
    network = torch.nn.Linear(6, 1, bias=False).requires_grad_(False)
    network.weight[:] = torch.tensor([0, 0, 0, 0, 20, -2])  # a PD law on the latest sample
    program = torch.export.export(network, (torch.zeros(4, 1, 6),), dynamic_shapes=[{0: torch.export.Dim("worlds")}])
    torch.export.save(program, "net.pt2")
    write("mine/my_laws.py", blocks("actuators.md", "python")[0])
    write("mine/experiment/law.yaml", blocks("actuators.md", "yaml")[0])
    write("mine/task/spin.yaml", blocks("tasks.md", "yaml")[0].replace("kp: 20.0, kd: 1.0, ", ""))
    write("mine/wheel.xml", '<mujoco><worldbody><body><joint/><geom size=".1"/></body></worldbody></mujoco>')
    env = mjfleet.make_env(mjfleet.load_task("spin", ["experiment=law", "task.rewards.speed=null"], "mine"), 2)
    env.reset()
    assert run_for(env, 1, 1.0).qpos[:, 0].tolist() == pytest.approx([0.5] * 2, abs=1e-3)


def test_algorithm_and_adaptation_of_the_manual_train(cli):
    for name, code in zip(("my_algo", "my_starts"), blocks("extending.md", "python"), strict=True):
        write(f"mine/{name}.py", code)
    command = shlex.split(blocks("extending.md", "sh")[0])[1:]
    starts = ("+task.events.bins.func=my_starts.StartWhereItFails", "task.episode_length_s=0.1", "run.dir=run")
    assert cli(*command, *SMALLER["train"].split(), *starts)[0] == 0
    assert "learn/loss" in read_metrics("run")[0] and cli("export", "checkpoint=run")[0] == 0

"""`new`, `check` and `list`, and a user's own configs and packages."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium
import pytest

import mjfleet
from helpers import ROOT, read_json, read_metrics, run_command
from mjfleet import ConfigError
from robot_files import arm_package, write

QUICK = ("fleet=inline", "fleet.num_envs=4", "algo.steps=4", "train.iterations=2", "logger=none")
GYMNASIUM = Path(gymnasium.__file__).parent / "envs/mujoco/assets"
MODELS = {  # and whether the task is to move about
    "unitree_go1/go1.xml": True,
    "unitree_g1/g1.xml": True,
    "agility_cassie/cassie.xml": True,
    "franka_emika_panda/panda.xml": False,
    "robotiq_2f85/2f85.xml": False,
    "ant.xml": True,
    "half_cheetah.xml": True,
    "arm.urdf": False,
    "floating/arm.urdf": True,
}
WHEEL = '<mujoco><worldbody><body><joint name="{0}"/><geom size=".2" pos=".1 0 0"/></body></worldbody></mujoco>'


@pytest.mark.parametrize("engine", ["pool", pytest.param("warp", marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", MODELS)
def test_new_check_and_train(model, engine, cli, request):
    if model.endswith(".urdf"):
        file = arm_package()
    else:
        file = request.getfixturevalue("robots") / model if "/" in model else GYMNASIUM / model
    code, output = cli("new", f"model={file}", "out=mine", *["floating=true"] * model.startswith("floating"))
    assert code == 0 and ("velocity tracking" if MODELS[model] else "reaching") in output, output
    choice = ("--config-dir", "mine", f"task={file.stem}", f"backend={engine}")
    code, output = cli("check", *choice)
    assert code == 0 and "Under zero action" in output and "diverged" not in output, output
    code, output = cli("train", *choice, *QUICK, "run.dir=run")
    assert code == 0, output
    last = read_metrics("run")[-1]
    assert last["fleet/diverged"] == 0 and last["reward/track_lin_vel" if MODELS[model] else "reward/approach"] > 0


@pytest.mark.parametrize("name", ["g1_flat", "panda_reach"])
def test_menagerie_examples_train(name, cli, robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    assert cli("train", f"task={name}", *QUICK, "run.dir=run")[0] == 0
    assert read_metrics("run")[-1]["episode/return"] > 0


@pytest.mark.parametrize(
    ("stem", "joint"),
    [("mon röbot", "épaule: #1"), ("cartpole", "${oc.env:HOME}"), ("007", "on"), ("arm.v2", "a[0]"), ("null_", "1e3")],
)
def test_new_keeps_names_as_text_and_its_commands_work(stem, joint, cli):
    model = f"""<mujoco><worldbody><body><joint name="{joint}"/><geom size=".2"/>
      <body><joint name="passive"/><geom size=".1"/></body></body></worldbody>
      <actuator><position joint="{joint}"/></actuator></mujoco>"""
    write(f"my robots/{stem}.xml", model)
    code, output = cli("new", f"model=my robots/{stem}.xml", "out=my robots")
    assert code == 0, output
    code, output = cli(*shlex.split(output.splitlines()[-2])[1:])
    assert code == 0 and output.startswith(f"{stem}: 2 bodies") and joint in output, output


def test_new_overwrites_nothing_and_refuses_what_it_cannot_drive(cli):
    write("wheel.xml", WHEEL.format("axle"))
    write("mine/task/wheel.yaml", "# my edits")
    code, output = cli("new", "model=wheel.xml", "out=mine")
    assert code == 2 and "exists already" in output and Path("mine/task/wheel.yaml").read_text() == "# my edits"
    write("rock.xml", '<mujoco><worldbody><body><freejoint/><geom size="1"/></body></worldbody></mujoco>')
    for arguments, message in [
        (["model=rock.xml", "out=other"], "no hinge or slide"),
        (["model=gone.xml", "out=other"], "no model file at"),
        (["model=wheel.xml"], "give model=FILE out=FOLDER"),
        (["model=wheel.xml", "out=other", "flaoting=true"], "Did you mean 'floating'"),
    ]:
        code, output = cli("new", *arguments)
        assert code == 2 and message in output and not Path("other").exists()


def test_check_reports_layout_support_and_stability(cli):
    code, output = cli("check", "task=go1_flat", "+scene.option.noslip_iterations=2")
    assert code == 0 and not Path("runs").exists()
    for line in (
        "Observations, actor: 50",
        r"9-20 +joint_pos +joint_pos_rel",
        r"2 +joints +FR_calf_joint +35 +0.5 +35.55",
        r"friction +geom_friction +geom x 4 +set +0.4 to 1.2",
        r"pool +supports it +0.\d\d MB per world",
        r"warp +refuses it: .*noslip",
        r"Speed: [\d,]+ steps/s",
        "for 3 s: stable",
    ):
        assert re.search(line, output), line
    limp = [f"scene.entities.robot.actuators.{name}.kp=1" for name in ("hips", "knees")]
    assert "not stable. Of 32 worlds, 32 by fell" in cli("check", *limp)[1]
    assert "not at rest" in cli("check", "task=cartpole", "scene.entities.robot.init_state.joint_pos.hinge=1")[1]


def test_list_and_help_import_no_heavy_library():
    write("mine/task/spin.yaml", "# Spins a wheel. And more.\ntask: {}")
    program = """import sys
from mjfleet.cli.main import main
for sys.argv[1:] in (["--help"], ["train", "--help"], ["list", "--config-dir", "mine"]):
    try: main()
    except SystemExit as stop: assert not stop.code
print(sorted({"torch", "mujoco", "ray", "numpy"} & set(sys.modules)))"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert output.endswith("[]\n") and "run.resume=true" in output
    assert re.search(r"task=spin +Spins a wheel.\n", output) and "task=go1_rough" in output and "fleet=mixed" in output


@pytest.mark.parametrize("worlds", [1_000_000, 10**10])
def test_fleet_beyond_memory_is_refused_with_the_estimate(worlds, cli, monkeypatch):
    monkeypatch.setattr("mjfleet.fleet.planning.footprint.available_memory", lambda: 16e9)
    code, output = cli("train", "task=go1_rough", f"fleet.num_envs={worlds}", "run.dir=run")
    assert code == 2 and re.search(r"needs (about|at least) [\d,.]+ GB of memory, and 16.0 GB is available", output)
    assert not Path("run").exists()


SPIN = """# @package _global_
scene:
  option: {timestep: 0.001}
  entities:
    robot:
      file: roue é.xml
      actuators: {all: {joint_names: épaule, kp: 10}}
task:
  substeps: 4096
  actions: {joints: {func: JointPositionAction}}
  observations: {actor: {terms: {position: {func: joint_pos_rel}}}}
  rewards: {calm: {func: joint_vel_l2, weight: -0.5}}
"""


def spin(content, name="spin.yaml"):
    write("my tasks/roue é.xml", WHEEL.format("épaule"))
    write(f"my tasks/task/{name}", content)
    return mjfleet.load_task("spin", config_dir="my tasks")


@pytest.mark.parametrize(
    "content",
    [
        SPIN.encode("utf-8-sig"),
        SPIN.encode("utf-16"),
        SPIN.encode("utf-16-be"),
        SPIN.replace("\n", "\r\n"),
        SPIN.replace("\n", " \t\n"),
        SPIN.replace(": ", ":\xa0"),
        SPIN.replace("é", "e\u0301"),
        "# My task\n---\n" + SPIN,
        SPIN.replace("# @package _global_", ""),
        SPIN.replace("0.001", "1e-3").replace("4096", "4_096").replace("-0.5", "-.5").replace("kp: 10", "kp: 010"),
        SPIN.replace("0.001", "1.E-3").replace("4096", "4.096e3").replace("kp: 10", "kp: +1e1"),
    ],
    ids=range(11),
)
def test_task_file_reads_the_same_however_it_was_saved(content):
    expected = spin(SPIN)
    assert spin(content) == expected
    assert (expected.substeps, expected.scene.entities["robot"].actuators["all"].kp) == (4096, 10.0)


def test_task_file_may_end_in_yml_and_names_may_be_given_on_the_command_line():
    spin(SPIN, "spin.YML")
    cfg = mjfleet.load_task("spin", ["scene.entities.robot.actuators.all.joint_names=épaul."], "my tasks")
    assert mjfleet.make_env(cfg, 1).actions.terms["joints"].labels == ("épaule",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SPIN.encode("cp1252"), "spin.yaml, line 6: the byte 0xe9 is not UTF-8"),
        (SPIN.replace("  substeps", "\tsubsteps"), r"(?s)spin.yaml.*line 9"),
        (SPIN + "  substeps: 2\n", r"(?s)'substeps' is given twice.*line 13"),
        (SPIN.replace("4096", "4,096"), "task.substeps: expected a whole number, got '4,096'"),
        (SPIN.replace("4096", "1:30"), "task.substeps: expected a whole number, got '1:30'"),
        (SPIN.replace("-0.5", "-0,5"), "task.rewards.calm: unknown key '5'"),
        (SPIN.replace("rewards", "reward"), "Did you mean 'rewards'"),
        ("", "spin.yaml must hold keys with values"),
        (SPIN + "hydra: {mode: MULTIRUN}", "give -m and hydra/launcher on the command line"),
        (SPIN + "defaults: [override /hydra/launcher: ray]", "give -m and hydra/launcher on the command line"),
    ],
    ids=range(10),
)
def test_unclear_task_file_names_the_cause(content, message):
    with pytest.raises(ConfigError, match=message):
        spin(content)


def test_installed_task_package_trains_on_ray_actors_and_its_checkpoint_is_trusted(tmp_path):
    site = tmp_path / "elsewhere"
    write(site / "lab-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: lab\nVersion: 1\n")
    write(site / "lab-1.dist-info/entry_points.txt", "[mjfleet.tasks]\nlab = lab\n")
    write(site / "lab/__init__.py", "import os\n\ndef pid(env):\n    return env.clock.step * 0.0 + os.getpid()\n")
    write(site / "lab/conf/roue é.xml", WHEEL.format("épaule"))
    write(site / "lab/conf/task/spin.yaml", SPIN.replace("4096", "400") + "  metrics: {pid: {func: lab.pid}}\n")
    write("work/empty", "")
    options = {"cwd": "work", "env": os.environ | {"PYTHONPATH": str(site)}}
    result = run_command("train", "task=spin", *QUICK[1:], "fleet.actors=1", "run.dir=run", **options)
    assert result.returncode == 0, result.stderr
    assert read_metrics("work/run")[-1]["metrics/pid"] == read_json("work/run/fleet.json")[0]["pid"]
    result = run_command("export-scene", "checkpoint=run", **options)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_installed_from_a_git_url_it_trains_outside_the_checkout(tmp_path):
    """pip builds the wheel from the URL, and installs that."""
    for name in ("platform", "tasks", "conf", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / "clone" / name)
    git = ["git", "-C", "clone", "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "all"]):
        subprocess.run([*git, *step], check=True)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", "site", f"git+{(tmp_path / 'clone').as_uri()}"], check=True)
    shutil.rmtree("clone")
    write("wheel.xml", WHEEL.format("axle"))
    program = f"""import sys, mjfleet, mjfleet_tasks
from mjfleet.cli.commands import new, train
assert all(module.__file__.startswith({str(tmp_path)!r}) for module in (mjfleet, mjfleet_tasks))
new.main(["model=wheel.xml", "out=mine"])
train.main([*{QUICK!r}, "run.dir=run"])"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}, check=True)
    assert len(read_metrics("run")) == 2 and Path("mine/task/wheel.yaml").is_file()

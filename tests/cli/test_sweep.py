from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from helpers import read_json, read_metrics, wandb_records
from mjfleet.cli.hydra_edge.arguments import Arguments

QUICK = ("task=cartpole", "fleet=inline", "fleet.num_envs=8", "train.iterations=2", "task.episode_length_s=0.4")


def test_serial_sweep_gives_each_job_a_folder_and_a_wandb_run_and_ends_with_a_table(cli):
    code, output = cli("train", "-m", *QUICK, "seed=1,2", "run.dir=sweep")
    assert code == 0 and [path.name for path in Path().iterdir()] == ["sweep"]
    started = [
        next(record.run for record in wandb_records(f"sweep/{job}")[0] if record.HasField("run")) for job in (0, 1)
    ]
    assert started[0].run_id != started[1].run_id and started[0].run_group == started[1].run_group != ""
    for job, line in enumerate(output.splitlines()[-4:-2]):
        expected = read_metrics(f"sweep/{job}")[-1]["episode/return"]
        assert line.split()[:4] == [str(job), f"seed={job + 1}", "finished", f"{expected:.4g}"]

    assert cli("train", "-m", *QUICK, "seed=3,4", "run.dir=sweep")[0] == 2
    assert cli("eval", "checkpoint=sweep", "fleet=inline", "eval.episodes=3", "logger=none", "run.dir=out")[0] == 0
    assert [entry["checkpoint"] for entry in read_json("out/eval.json")["checkpoints"]] == ["0", "1"]


def test_optuna_optimizes_the_returned_objective(cli):
    search = (
        "hydra/sweeper=optuna",
        "hydra.sweeper.direction=maximize",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
    )
    objective = ("train.objective=metrics/upright", "algo.init_std=interval(0.1,2)")
    assert cli("train", "-m", *QUICK, *search, *objective, "logger=none", "run.dir=sweep")[0] == 0
    values = [job["metrics"]["metrics/upright"] for job in read_json("sweep/sweep.json")]
    assert len(set(values)) == 3
    assert yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())["best_value"] == max(values)


def test_mistyped_objective_is_refused(cli):
    code, output = cli("train", "-m", *QUICK, "train.objective=metrics/uprigth", "logger=none")
    assert code == 2 and "Did you mean 'metrics/upright'" in output


def test_optuna_needs_a_direction_and_a_value(cli):
    optuna = ("train", "-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=1", "algo.init_std=interval(0.2,1)")
    code, output = cli(*optuna)
    assert code == 2 and "hydra.sweeper.direction=maximize" in output
    unfinished = ("task=cartpole", "task.episode_length_s=1e4", "train.objective=episode/success", "train.iterations=1")
    code, output = cli(*optuna, "hydra.sweeper.direction=maximize", *unfinished, "fleet=inline", "logger=none")
    assert code == 1 and "without a value of train.objective=episode/success" in output


def test_names_and_files_can_be_swept():
    overrides = Arguments.parse(["task=glob(go1*)", "task=007,é", "scene.entities.robot.file=a b.xml,c.xml"]).overrides
    glob, tasks, files = OverridesParser.create().parse_overrides(overrides)
    assert glob.is_sweep_override()
    assert [[item.text for item in sweep.value().list] for sweep in (tasks, files)] == [
        ["007", "é"],
        ["a b.xml", "c.xml"],
    ]

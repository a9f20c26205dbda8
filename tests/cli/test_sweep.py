import subprocess
from pathlib import Path

import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from helpers import command, iterations_done, read_json, read_metrics, wait_until, wandb_records
from mjfleet.cli.hydra_edge.arguments import Arguments

QUICK = ("task=cartpole", "fleet=inline", "fleet.num_envs=8", "train.iterations=2", "task.episode_length_s=0.4")
OPTUNA = (
    "hydra/sweeper=optuna",
    "hydra.sweeper.direction=maximize",
    "hydra.sweeper.n_trials=3",
    "hydra.sweeper.n_jobs=1",
)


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
    objective = ("train.objective=metrics/upright", "algo.init_std=interval(0.1,2)")
    assert cli("train", "-m", *QUICK, *OPTUNA, *objective, "logger=none", "run.dir=sweep")[0] == 0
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


def kill_in_job(number, *arguments):
    """Start a sweep, and kill it once that job is past a checkpoint."""
    with subprocess.Popen(command(*arguments), stdout=subprocess.DEVNULL) as driver:
        try:
            wait_until(lambda: iterations_done(f"sweep/{number}") >= 3, driver)
        finally:
            driver.kill()
    assert read_json(f"sweep/{number}/job.json")["status"] == "unfinished"


def stamps(folder):
    return {file: file.stat().st_mtime_ns for file in Path(folder).rglob("*")}


@pytest.mark.parametrize(
    "search",
    [
        pytest.param(["algo.init_std=0.3,0.6,0.9"], marks=pytest.mark.slow),
        [*OPTUNA, "hydra.sweeper.sampler.n_startup_trials=2", "algo.init_std=interval(0.1,2)"],
    ],
    ids=["grid", "optuna"],
)
def test_killed_sweep_keeps_its_finished_jobs_and_the_others_go_on(cli, search):
    shared = ("train", "-m", *QUICK, "train.iterations=20", "train.checkpoint_every=2", "logger=none", *search)
    kill_in_job(1, *shared, "run.dir=sweep")
    finished, first_row = stamps("sweep/0"), read_metrics("sweep/1")[0]
    assert cli(*shared, "run.dir=sweep", "run.resume=true")[0] == 0
    assert stamps("sweep/0") == finished and read_metrics("sweep/1")[0] == first_row

    jobs = read_json("sweep/sweep.json")
    seed = [f"hydra.sweeper.sampler.seed={jobs[0]['sampler_seed']}"] if len(search) > 1 else []
    assert cli(*shared, *seed, "run.dir=calm")[0] == 0
    assert [job["status"] for job in jobs] == ["finished"] * 3
    resumed, calm = ([read_json(f"{name}/{n}/summary.json") for n in range(3)] for name in ("sweep", "calm"))
    assert resumed == calm and len({summary["weights_sha256"] for summary in calm}) == 3


def test_resumed_sweep_may_grow_but_not_give_a_job_other_values(cli):
    shared = ("train", "-m", *QUICK, "logger=none", "run.dir=sweep", "run.resume=true")
    assert cli(*shared, "algo.gamma=0.9,0.95")[0] == 0
    before = stamps("sweep/0") | stamps("sweep/1")
    for changed in ("algo.gamma=0.95,0.9", "algo.gamma=0.8"):
        code, output = cli(*shared, changed)
        assert code == 2 and "holds the job with algo.gamma=0.9," in output
    assert stamps("sweep/0") | stamps("sweep/1") == before
    assert cli(*shared, "algo.gamma=0.9,0.95,0.99", "train.iterations=3")[0] == 0
    assert [iterations_done(f"sweep/{job}") for job in range(3)] == [3, 3, 3]


def test_search_that_cannot_repeat_its_draws_is_not_resumed(cli):
    grid = ("train", "-m", *QUICK, *OPTUNA, "hydra/sweeper/sampler=grid", "seed=1,2", "logger=none", "run.dir=sweep")
    assert cli(*grid)[0] == 0
    code, output = cli(*grid, "run.resume=true")
    assert code == 2 and "would not draw its earlier trials again" in output

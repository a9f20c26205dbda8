"""`logger=tensorboard`, through TensorBoard's own reader."""

import sys
from pathlib import Path

import fsspec
import pytest
import yaml
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator

from helpers import read_metrics

QUICK = ("task=cartpole", "fleet=inline", "fleet.num_envs=8", "algo.steps=4", "logger=tensorboard")


def assert_events_are_the_metrics(run):
    events, rows = event_accumulator.EventAccumulator(f"{run}/tensorboard").Reload(), read_metrics(run)
    assert set(events.Tags()["scalars"]) == {key for row in rows for key in row}
    for key in rows[-1]:
        logged = [(row["env_steps"], pytest.approx(row[key], rel=1e-6)) for row in rows if key in row]
        assert [(event.step, event.value) for event in events.Scalars(key)] == logged
    (config,) = events.Tensors("config")
    assert yaml.safe_load(config.tensor_proto.string_val[0]) == yaml.safe_load(Path(run, "config.yaml").read_text())
    assert not list(Path(run).glob("wandb*"))


def test_resume_leaves_no_stale_step_even_in_an_open_reader(cli):
    assert cli("train", *QUICK, "train.iterations=4", "train.checkpoint_every=2", "run.dir=run")[0] == 0
    assert_events_are_the_metrics("run")
    reader = plugin_event_accumulator.EventAccumulator("run/tensorboard").Reload()
    Path("run/checkpoints/0000004.pt").unlink()  # as if it had been killed before that
    assert cli("train", *QUICK, "train.iterations=3", "run.dir=run", "run.resume=true")[0] == 0
    assert_events_are_the_metrics("run")
    assert [event.step for event in reader.Reload().Tensors("episode/return")] == [32, 64, 96]


def test_sweep_at_a_url_resumes(cli, tmp_path):
    url = f"memory://{tmp_path.name}/sweep"
    for more in (["train.iterations=1"], ["train.iterations=2", "run.resume=true"]):
        assert cli("train", "-m", *QUICK, "seed=1,2", f"run.dir={url}", *more)[0] == 0
    fsspec.filesystem("memory").get(url, "sweep", recursive=True)
    for job in ("sweep/0", "sweep/1"):
        assert len(read_metrics(job)) == 2
        assert_events_are_the_metrics(job)


def test_what_would_not_be_logged_is_refused_before_work(cli, runs, monkeypatch):
    code, output = cli("train", *QUICK, "logger.project=mine")
    assert code == 2 and "project is for wandb" in output
    code, output = cli("eval", f"checkpoint={runs / 'a'}", "fleet=inline", "logger=tensorboard")
    assert code == 2 and "eval does not log to TensorBoard" in output

    monkeypatch.delitem(sys.modules, "mjfleet.cli.loggers.tensorboard", raising=False)
    monkeypatch.setitem(sys.modules, "tensorboard.compat.proto.event_pb2", None)
    code, output = cli("train", *QUICK)
    assert code == 2 and "`tensorboard` extra" in output and not list(Path().iterdir())

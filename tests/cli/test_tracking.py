"""Real wandb, offline, with its files read back."""

import json
import re
import socket
from pathlib import Path

import pytest

from helpers import read_json, read_metrics, wandb_history, wandb_records
from mjfleet import RunError
from mjfleet.cli.commands import dashboard

QUICK = ("task=lift", "fleet=inline", "fleet.num_envs=6", "task.episode_length_s=0.2", "run.dir=run")
KEY = "0123456789abcdef0123456789abcdef01234567"


def one(records, field):
    return next(getattr(record, field) for record in records if record.HasField(field))


def test_run_is_logged_and_a_resume_continues_it_and_a_failure_is_marked(cli, monkeypatch):
    cli("train", *QUICK, "train.iterations=2", "eval.every=2", "eval.episodes=1", "eval.video=true")
    (first,) = wandb_records("run")
    history = wandb_history(first)
    for logged, row in zip(history, read_metrics("run"), strict=True):
        assert {key: logged[key] for key in row} == row
    assert history[1]["eval/cells.nrows"] == 9
    assert ("eval/worst_episode.path" in history[1]) == Path("run/videos/0000002.mp4").exists()
    config = {item.key: json.loads(item.value_json) for item in one(first, "run").config.update}
    assert config["task"]["name"] == "lift" and config["fleet"]["num_envs"] == 6
    assert any(record.metric.glob_name == "*" and record.metric.step_metric == "env_steps" for record in first)
    checkpoints = next(record.artifact for record in first if record.artifact.type == "model")
    assert {entry.path for entry in checkpoints.manifest.contents} == {"0000002.pt", "best.pt"}
    assert one(first, "exit").exit_code == 0

    def broken(self):
        raise RunError("broken")

    monkeypatch.setattr("mjfleet.training.driver.Driver.iterate", broken)
    assert cli("train", *QUICK, "run.resume=true")[0] == 1
    second = wandb_records("run")[1]
    assert one(second, "run").run_id == one(first, "run").run_id and one(second, "exit").exit_code == 1

    layout = dashboard.workspace("team", "mjfleet")
    rules = [
        panel.metric_regex for section in layout.sections for panel in section.panels if hasattr(panel, "metric_regex")
    ]
    unmatched = [rule for rule in rules if not any(re.search(rule, key) for key in history[1])]
    assert len(rules) > 15 and unmatched == ["^terrain/"]  # this task has no terrain
    assert "env_steps" in layout._to_model().model_dump_json()


def test_unreachable_service_never_stops_training_and_the_key_is_written_nowhere(cli, monkeypatch, caplog):
    import wandb

    with socket.socket() as closed:  # ours, and not listening
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        wandb.teardown()
        try:
            code, output = cli("train", *QUICK, "train.iterations=2", "logger.timeout_s=2")
        finally:
            wandb.teardown()
    assert code == 0 and read_json("run/summary.json")["status"] == "finished" and "Cannot reach wandb" in caplog.text
    assert len(wandb_history(wandb_records("run")[0])) == 2
    assert KEY not in output and not [
        file for file in Path().rglob("*") if file.is_file() and KEY.encode() in file.read_bytes()
    ]


@pytest.mark.parametrize("name", ["WANDB_API_KEY", "RAY_AUTH_TOKEN"])
def test_config_that_holds_a_secret_is_refused(cli, monkeypatch, name):
    monkeypatch.setenv(name, KEY)
    code, output = cli("train", *QUICK, f"logger.name=${{oc.env:{name}}}")
    assert code == 2 and name in output and KEY not in output

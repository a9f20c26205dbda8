"""What was released keeps working. Add to the files in `data/`, and never change what they hold."""

import inspect
import shutil
from dataclasses import is_dataclass

import pytest

import format_1_task
import mjfleet
from helpers import ROOT, read_json, read_metrics

SIGNATURES = dict(line.split(":") for line in (ROOT / "tests/data/signatures.txt").read_text().splitlines())


def public():
    names = {name: getattr(mjfleet, name) for name in mjfleet.__all__}
    terms = {f"terms.{name}": getattr(mjfleet.terms, name) for name in mjfleet.terms.__all__}
    # Other classes are handed to users, who never build them.
    built = ("FleetVectorEnv", "RslRlVecEnv", "SceneBuilder")
    return terms | {n: x for n, x in names.items() if inspect.isfunction(x) or is_dataclass(x) or n in built}


def test_arguments_and_config_keys_keep_their_names_and_places():
    assert public().keys() == SIGNATURES.keys()
    for name, item in public().items():
        released, now = SIGNATURES[name].split(), inspect.signature(item).parameters
        positional = [key for key, value in now.items() if value.kind is value.POSITIONAL_OR_KEYWORD]
        keys = [key.removeprefix("*") for key in released]
        assert set(keys) <= now.keys(), name
        assert positional[: sum("*" not in key for key in released)] == [k for k in released if "*" not in k], name
        assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - keys), name


@pytest.fixture
def run():
    return shutil.copytree(ROOT / "tests/data/run_format_1", "run")


def test_run_of_format_1_resumes(run, cli):
    before = read_metrics(run)
    resume = ("--config-dir", run, "--config-name", "config", "run.resume=true", f"run.dir={run}")
    assert cli("train", *resume)[0] == 0
    stored = read_json(ROOT / "tests/data/run_format_1/summary.json")
    assert read_json(run, "summary.json")["weights_sha256"] == stored["weights_sha256"]
    assert cli("train", *resume, "train.iterations=3")[0] == 0
    *old, new = read_metrics(run)
    assert old == before and new["env_steps"] == 3 * before[0]["env_steps"]


def test_go1_flat_resumes_with_the_defaults_that_it_began_with(cli):
    """`go1_walking` has those of format 1."""
    small = ("fleet=inline", "fleet.num_envs=4", "logger=none", "run.resume=true", "task.rewards.fall.weight=-40.0")
    earlier = ("task=go1_walking", "task.name=go1_flat")
    assert cli("train", *earlier, *small, "run.dir=whole", "train.iterations=3")[0] == 0
    for iterations, choice in enumerate([earlier, ["task=go1_flat"], ["task=go1_flat"]], start=1):
        code, output = cli("train", *choice, *small, "run.dir=parts", f"train.iterations={iterations}")
        assert code == 0, output
    assert read_json("parts/summary.json")["weights_sha256"] == read_json("whole/summary.json")["weights_sha256"]


def test_run_of_format_1_evaluates_and_exports(run, cli):
    assert cli("eval", f"checkpoint={run}", "eval.episodes=2", "fleet=inline", "logger=none", "run.dir=out")[0] == 0
    assert cli("export", f"checkpoint={run}")[0] == 0
    assert read_json("policy.json")["task"] == read_json("out/eval.json")["task"] == "lift"


def test_run_of_format_1_keeps_its_layout_and_its_idle_term_through_resumes():
    stored = shutil.copytree(ROOT / "tests/data/run_format_1_layout", "run")
    before = read_json(stored, "summary.json")["weights_sha256"]
    assert format_1_task.train(stored, 1, resume=True)["weights_sha256"] == before
    assert [format_1_task.train(stored, n, resume=True)["iterations"] for n in (2, 3)] == [2, 3]
    assert read_metrics(stored)[1]["learn/kl"] > 0, "the samples that it had not yet learned from came along"
    with pytest.raises(mjfleet.ConfigError, match="idle: it has no effect"):
        format_1_task.train("new", 1, resume=False)

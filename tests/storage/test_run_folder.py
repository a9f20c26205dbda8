import os
import shutil
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import fsspec
import pytest

from helpers import command, read_json, read_metrics, settings, task
from mjfleet import ConfigError, FleetCfg, MetricTermCfg, Observer, TrainCfg, train
from mjfleet.evaluation.subjects import load_subjects
from mjfleet.storage import folder as storage
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.run_folder import checkpoint_files


def often(folder="run", iterations=5, resume=False, **changes):
    return settings(folder, resume=resume, train=TrainCfg(iterations, checkpoint_every=1), **changes)


def test_damaged_newest_checkpoint_falls_back_to_the_one_before(caplog):
    whole = train(task("cartpole"), often("whole", 6))
    train(task("cartpole"), often())
    files = checkpoint_files(Path("run"))
    assert [file.stem for file in files] == ["0000003", "0000004", "0000005"]
    files[-1].write_bytes(files[-1].read_bytes()[:5000])
    assert train(task("cartpole"), often(iterations=6, resume=True)) == whole
    assert "0000005.pt is damaged" in caplog.text
    assert [row["iteration"] for row in read_metrics("run")] == [1, 2, 3, 4, 5, 6]

    for file in checkpoint_files(Path("run")):
        file.write_bytes(b"")
    with pytest.raises(ConfigError, match="every checkpoint"):
        train(task("cartpole"), often(iterations=7, resume=True))
    assert len(read_metrics("run")) == 6


def test_resume_onto_another_number_of_actors_keeps_the_worlds():
    train(task("go1_flat"), often("whole", 4))
    train(task("go1_flat"), often(iterations=3))
    train(task("go1_flat"), often(iterations=4, resume=True, actors=3))
    ours, theirs = read_metrics("run")[-1], read_metrics("whole")[-1]
    assert len(read_json("run/fleet.json")) == 3
    for key in ("reward/gait", "metrics/lin_vel_error", "episode/return"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-4)


@pytest.mark.parametrize("change", [{"seed": 2}, {"fleet": FleetCfg(4, inline=True)}])
def test_resume_refuses_what_the_checkpoint_would_overrule(change):
    train(task("cartpole"), often(iterations=1))
    before = Path("run/config.yaml").read_text()
    with pytest.raises(ConfigError, match="a resume cannot change (seed|fleet.num_envs)"):
        train(task("cartpole"), often(resume=True, **change))
    assert Path("run/config.yaml").read_text() == before


def test_sigterm_checkpoints_and_ends_the_run():
    class Terminator(Observer):
        def iterated(self, run, metrics):
            if metrics["iteration"] == 2:
                os.kill(os.getpid(), signal.SIGTERM)

    assert train(task("cartpole"), settings(iterations=9), [Terminator()])["status"] == "interrupted"
    assert [file.stem for file in checkpoint_files(Path("run"))] == ["0000002"]


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("unshare"), reason="mounting a small disk needs root")
def test_full_disk_is_a_clear_error_and_leaves_older_checkpoints_whole():
    Path("disk").mkdir()
    script = 'mount -t tmpfs -o size=600k none disk && "$@"; code=$?; cp -r disk/run saved; exit $code'
    overrides = ("task=cartpole", "fleet=inline", "fleet.num_envs=8", "logger=none", "train.checkpoint_every=1")
    arguments = command("train", *overrides, "run.keep_checkpoints=99", "run.dir=disk/run")
    result = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script, "sh", *arguments], capture_output=True, text=True
    )
    assert result.returncode == 1 and "No space left on device" in result.stderr and "Traceback" not in result.stderr
    iterations = [Checkpoint.load(file).iteration for file in checkpoint_files(Path("saved"))]
    assert iterations and iterations[-1] <= len(read_metrics("saved"))


def test_run_at_a_url_resumes_and_has_one_writer(monkeypatch):
    monkeypatch.setattr(storage, "HEARTBEAT_S", 0.1)
    url, store = "memory://bucket/run", fsspec.filesystem("memory")
    train(task("cartpole"), often(url, 2))
    with pytest.raises(ConfigError, match="holds a run already"):
        train(task("cartpole"), often(url))

    class Rival(Observer):
        def iterated(self, run, metrics):
            assert store.exists(f"bucket/run/checkpoints/{metrics['iteration']:07d}.pt")
            if metrics["iteration"] == 3:
                with pytest.raises(ConfigError, match="another process is writing"):
                    train(task("cartpole"), often(url, resume=True))

    store.pipe_file("bucket/run/.lease", b"of a driver that was killed")
    assert train(task("cartpole"), often(url, resume=True), [Rival()]) == train(task("cartpole"), often())
    assert len(store.ls("bucket/run/checkpoints")) == 3 and store.read_text("bucket/run/metrics.jsonl").count("\n") == 5
    assert load_subjects(url)[0].checkpoint.iteration == 5


def test_faster_actors_get_more_worlds_and_no_world_is_lost():
    def slow_on_the_first_actor(env):
        time.sleep(0.002 * env.num_envs * (env.world_ids[0] == 0 and env.num_envs == 12))
        return env.clock.step

    cfg = task("cartpole", metrics={"step": MetricTermCfg(slow_on_the_first_actor)}, episode_length_s=1e5)
    train(cfg, replace(often(iterations=3), fleet=FleetCfg(24, actors=2, inline=True, balance_every=2)))
    rows = read_metrics("run")
    assert rows[1]["fleet/actor/0/worlds"] == 12 > rows[2]["fleet/actor/0/worlds"]
    assert rows[2]["fleet/actor/0/worlds"] + rows[2]["fleet/actor/1/worlds"] == 24
    assert [row["metrics/step"] for row in rows] == [4.5, 12.5, 20.5]

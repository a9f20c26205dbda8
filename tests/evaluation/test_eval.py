import csv
import re
import shlex
import shutil
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest

from helpers import GO1_POLICY, read_json, read_metrics, run_command, wandb_history, wandb_records
from mjfleet.storage.checkpoint import Checkpoint

QUICK = ("fleet=inline", "logger=none", "eval.episodes=6")
SHORT_WALK = (f"checkpoint={GO1_POLICY}", "task.episode_length_s=1.5")


def episodes(folder):
    return list(csv.DictReader(Path(folder, "episodes.csv").read_text().splitlines()))


def test_results_do_not_depend_on_the_actors(cli):
    shared = (*SHORT_WALK, "logger=none", "eval.episodes=5", "eval.batch=4", "eval.sweep.delay=[0,4]")
    assert cli("eval", *shared, "fleet=inline", "run.dir=one")[0] == 0
    assert cli("eval", *shared, "fleet.actors=2", "run.dir=two")[0] == 0
    assert episodes("one") == episodes("two") and read_json("one/eval.json") == read_json("two/eval.json")
    prompt, late = read_json("one/eval.json")["cells"]
    assert late["point"] == {"delay": 4} and late["measures"]["return"]["high"] < prompt["measures"]["return"]["low"]


def test_backend_gap_is_paired(cli):
    code, output = cli("eval", *SHORT_WALK, *QUICK, "eval=backend_gap", "run.dir=out")
    returns = {name: [float(r["return"]) for r in episodes("out") if r["backend"] == name] for name in ("pool", "warp")}
    gap = read_json("out/eval.json")["backend_gap"][0]["difference"]["return"]
    assert code == 0 and "on Warp against CPU MuJoCo" in output and returns["pool"] != returns["warp"]
    assert gap["mean"] == pytest.approx(np.mean(returns["warp"]) - np.mean(returns["pool"]))
    assert abs(gap["mean"]) < 0.02 * np.mean(returns["pool"])


def test_reports_own_command_replays_the_episode_and_films_it(cli):
    shutil.copy(GO1_POLICY, "policy.pt")
    folder = "it's a, b=c é"
    cli("eval", "checkpoint=policy.pt", SHORT_WALK[1], *QUICK, "eval.sweep.payload=[1,9]", f"run.dir={folder}")
    Path("policy.pt").unlink()
    printed = re.findall(r"<code>(.*?)</code>", Path(folder, "report.html").read_text())[1]
    words = shlex.split(printed.replace("&#39;", "'").replace("&#34;", '"'))
    code, output = cli(*words[1:], "out=clip.mp4", "seconds=0.4")
    row = episodes(folder)[int(words[-1].removeprefix("row="))]
    assert f"return {row['return']} in {row['length']} steps" in output
    if code and "libosmesa6" in output:
        pytest.skip("there is no OpenGL")
    reader = imageio_ffmpeg.read_frames("clip.mp4")
    assert next(reader)["size"] == (640, 480)
    frames = np.array([np.frombuffer(frame, np.uint8) for frame in reader], dtype=float)
    assert len(frames) == 10 and frames[0].std() > 10 and np.abs(frames[-1] - frames[0]).mean() > 0.5


def test_missing_gl_fails_a_video_but_no_evaluation(runs, monkeypatch, cli):
    monkeypatch.setenv("MUJOCO_GL", "absent")
    result = run_command("eval", f"checkpoint={runs}/a", *QUICK, "eval.video=true", "run.dir=out")
    assert result.returncode == 0 and "apt-get install libosmesa6" in result.stderr
    monkeypatch.setenv("MJFLEET_GL", "absent")
    code, output = cli("play", f"checkpoint={runs}/a", "out=clip.mp4", "seconds=0.1")
    assert code == 1 and "apt-get install libosmesa6" in output


def test_thresholds_set_the_exit_code(runs, cli):
    assert cli("eval", f"checkpoint={runs}/a", *QUICK, "eval.thresholds.upright.max=0.9", "run.dir=met")[0] == 0
    code, output = cli("eval", f"checkpoint={runs}/a", *QUICK, "eval.thresholds.success.min=0.9", "run.dir=unmet")
    assert code == 3 and "its min is 0.9" in output
    assert [read_json(name, "eval.json")["passed"] for name in ("met", "unmet")] == [True, False]


def test_report_in_a_browser_and_names_stay_text(runs, cli, browser):
    shutil.copytree(runs / "lift", "<b>other")
    sweep = "eval.sweep={friction:[0.2,0.8],gains:[0.5,1,2]}"
    arguments = (f"checkpoint=['{runs}/lift','<b>other']", *QUICK, "eval.episodes=2", "logger=offline", sweep)
    assert cli("eval", *arguments, "run.dir=out")[0] == 0
    rows, script = episodes("out"), "<script>window.ran = 1</script> $x$"
    assert len(rows) == 2 * 2 * 6 * 2
    assert {(row["variant"], row["held_out"]) for row in rows} == {(script, "0"), ("'=1+1", "1")}
    assert all(
        row["param/gains"] == row["sweep/gains"] and 0.8 <= float(row["param/pad_friction"]) <= 1.2 for row in rows
    )

    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(Path("out/report.html").absolute().as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.evaluate("window.ran") is None and page.locator("script, b").count() == 0
    assert script in page.text_content("#cells") and "=1+1, friction 0.2, gains 0.5 (held out)" in page.text_content(
        "#cells"
    )
    assert page.locator("#verdict").bounding_box()["y"] < page.locator("img").first.bounding_box()["y"]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 4

    (logged,) = wandb_history(wandb_records("out")[0])
    assert logged["eval/episodes.nrows"] == 48 and logged["eval/cells.nrows"] == 24
    assert "eval/robustness_table.nrows" in logged


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["task=go1_flat"], "the size of observation actor.cart is 1 in the first and absent in the second"),
        (["task.actions.force.params.scale=5"], r"the scale of action force is \[10.0\] in the first and \[5.0\]"),
        (["task.substeps=2"], "the control period"),
        (["eval.sweep.motor_strenght=[1]"], "Did you mean 'motor_strength'"),
        (["eval.sweep.motor_strength=[-1,1]"], "not physical"),
        (["eval.thresholds.sucess.min=1"], "Did you mean 'success'"),
        (["eval.variants=held_out"], "no held-out variant"),
        (["eval.backends=[gpu]"], "unknown backend"),
        (["algo.gamma=0.5"], "would do nothing in eval"),
        (["checkpoint=nowhere"], "nothing at nowhere"),
        (["checkpoint=."], "holds no checkpoint"),
    ],
)
def test_bad_input_is_refused_before_any_work(runs, cli, overrides, message):
    code, output = cli("eval", f"checkpoint={runs}/a", *QUICK, *overrides)
    assert code == 2 and re.search(message, output) and not list(Path().iterdir())


def test_evaluation_never_overwrites_a_run(runs, cli):
    code, output = cli("eval", f"checkpoint={runs}/a", *QUICK, f"run.dir={runs}/a")
    assert code == 2 and "in use already" in output


@pytest.mark.parametrize("path", ["mine.reward", "mjfleet_tasks.cartpole.torch.ones", "mjfleet.cli.main.main"])
def test_checkpoint_runs_only_trusted_code(runs, cli, monkeypatch, path):
    Path("mine.py").write_text("open('imported', 'w').close()\ndef reward(env):\n    return env.clock.step\n")
    checkpoint = Checkpoint.load(next((runs / "a/checkpoints").iterdir()))
    checkpoint.config["task"]["rewards"]["mine"] = {"func": path}
    checkpoint.config["task"]["name"] = "${oc.env:HOME}"
    checkpoint.save(Path("shared.pt"))
    code, output = cli("eval", "checkpoint=shared.pt", *QUICK)
    assert code == 2 and "add 'trust=[" in output and not Path("imported").exists()
    if path == "mine.reward":
        assert cli("eval", "checkpoint=shared.pt", *QUICK, "trust=[mine]", "run.dir=out")[0] == 0
        assert read_json("out/eval.json")["task"] == "${oc.env:HOME}"


def test_periodic_evaluation_keeps_the_best_and_leaves_the_training_alone(cli):
    shared = ("task=cartpole", "fleet=inline", "fleet.num_envs=16", "logger=none", "train.iterations=7")
    cli("train", *shared, "run.dir=plain")
    assert cli("train", *shared, "eval.every=3", "eval.episodes=4", "run.dir=watched")[0] == 0
    assert read_json("plain/summary.json") == read_json("watched/summary.json")
    scores = {
        row["iteration"]: (row["eval/success"], row["eval/return"])
        for row in read_metrics("watched")
        if "eval/return" in row
    }
    assert list(scores) == [3, 6, 7] and len(set(scores.values())) == 3
    assert Checkpoint.load(Path("watched/checkpoints/best.pt")).iteration == max(scores, key=scores.get)


@pytest.mark.parametrize(("limit", "rows"), [([], "012345"), (["scene.terrain.max_init_terrain_level=1"], "01")])
def test_rough_ground_is_evaluated_on_all_rows_unless_told_otherwise(limit, rows, cli):
    quick = ("task.episode_length_s=0.04", "eval.episodes=36", "fleet=inline", "logger=none", "run.dir=out")
    assert cli("eval", f"checkpoint={GO1_POLICY}", "scene=go1_rough", *limit, *quick)[0] == 0
    assert {row["terrain/level"] for row in episodes("out")} == set(rows)
    assert [row["terrain/patch"] for row in episodes("out")[:2]] == ["bumps", "hill"]

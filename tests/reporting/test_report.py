"""The training report, as a browser shows it."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest
import yaml

import mjfleet
from helpers import ROOT, read_metrics

QUICK = ("task=cartpole", "fleet=inline", "fleet.num_envs=8", "algo.steps=4", "train.iterations=2", "logger=none")

# Reads a path as a person would: by where it lies on the screen, between the first and the last labelled tick.
READ_PATHS = """([key, kind]) => [...document.querySelectorAll("g")].filter(g => g.dataset.key === key).flatMap(g => {
  const chart = g.closest(".chart"), box = chart.getBoundingClientRect(), log = "log" in chart.dataset;
  const number = text => parseFloat(text) * ({k: 1e3, M: 1e6}[text.at(-1)] ?? 1);
  const scale = (ticks, along, to) => {
    const [[p, a], [q, b]] = [ticks[0], ticks.at(-1)].map(t => [t[along].baseVal[0].value, to(number(t.textContent))]);
    return pixel => a + (pixel - p) * (b - a) / (q - p);
  };
  const x = scale([...chart.querySelectorAll("text:not(.y)")], "x", Number);
  const y = scale([...chart.querySelectorAll("text.y")], "y", log ? Math.log10 : Number);
  return [...g.querySelectorAll(`path[class="${kind}"]`)].map(path =>
    path.getAttribute("d").match(/\\d+,\\d+/g).map(pair => {
      const at = new DOMPoint(...pair.split(",").map(Number)).matrixTransform(path.getScreenCTM());
      return [x(at.x - box.left), log ? 10 ** y(at.y - box.top) : y(at.y - box.top)];
    }));
})"""


def drawn(page, key, kind="line"):
    """The (step, value) points of each path."""
    return [np.array(points) for points in page.evaluate(READ_PATHS, [key, kind])]


def assert_points(points, steps, values):
    np.testing.assert_allclose(points[:, 0], steps, atol=2e-3 * max(steps))
    np.testing.assert_allclose(points[:, 1], values, atol=2e-3 * (np.abs(values).max() or 1))


def write_run(folder, values, seed=1, key="episode/return", per_round=10, **config):
    Path(folder).mkdir(parents=True)
    Path(folder, "config.yaml").write_text(yaml.safe_dump({"seed": seed, "task": {"name": "walk"}} | config))
    rows = ({"iteration": n, "env_steps": per_round * n, key: value} for n, value in enumerate(values, 1))
    Path(folder, "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture
def show(browser):
    """Opens a page, which must raise no error and request nothing."""
    page, complaints, requests, opened = browser.new_page(), [], [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def open_page(file="report.html"):
        opened.append(Path(file).resolve().as_uri())
        page.goto(opened[-1])
        return page

    yield open_page
    page.close()
    assert not complaints and requests == opened


@pytest.mark.parametrize("name", ["b", "lift"])
def test_a_runs_own_page_plots_every_logged_value(runs, show, name):
    page, rows = show(runs / name / "report.html"), read_metrics(runs / name)
    for key in rows[-1].keys() - {"iteration", "env_steps"}:
        (points,) = drawn(page, key)
        assert_points(points, *zip(*((row["env_steps"], row[key]) for row in rows if key in row), strict=True))
    assert "finished" in page.inner_text("#runs")
    share = sum(row["time/learn"] for row in rows) / sum(row["time/iteration"] for row in rows)
    assert f"learning {share:.0%}" in page.inner_text("#time")


def test_seeds_get_a_band_that_ends_with_the_shortest(cli, show):
    write_run("sweep/0", [1, 2, 3, 4], seed=1, algo={"gamma": 0.9})
    write_run("sweep/1", [3, 8], seed=2, algo={"gamma": 0.9}, run={"dir": "elsewhere"})
    write_run("sweep/2", [5, 6], per_round=25, algo={"gamma": 0.5})
    assert cli("report", "sweep", "sweep/0/")[0] == 0
    page = show()
    mean, other = drawn(page, "episode/return")
    assert_points(mean, [10, 20], [2, 5])
    assert_points(other, [25, 50], [5, 6])
    assert_points(*drawn(page, "episode/return", "band"), [10, 20, 20, 10], [1, 2, 8, 3])
    assert_points(*drawn(page, "episode/return", "alone"), [20, 30, 40], [2, 3, 4])
    assert "from the lowest run to the highest" in page.inner_text("#reading")
    assert page.locator("#differences td").all_inner_texts() == ["algo.gamma", "0.9", "0.5"]

    page.get_by_role("button", name="algo.gamma=0.5").click()
    page.locator(".chart").hover()
    assert page.inner_text("#readout") == "5 algo.gamma=0.9 near 20 steps"


def test_a_round_without_a_count_of_divergences_had_none(cli, show):
    for seed in (1, 2):
        write_run(f"runs/{seed}", [1, 2, 3], seed)
    file = Path("runs/1/metrics.jsonl")
    file.write_text(file.read_text().replace('"iteration": 2', '"diverged/reward/speed": 6'))
    assert cli("report", "runs")[0] == 0
    assert_points(*drawn(show(), "diverged/reward/speed"), [10, 20, 30], [0, 3, 0])


def test_long_runs_stay_small_and_keep_their_spikes(cli, show):
    values = np.random.default_rng(0).random((2, 20_000))
    values[0, 7777], values[1, 12345] = 50, -30
    for seed in (0, 1):
        write_run(f"runs/{seed}", values[seed].tolist(), seed)
    for location, kind, lowest in (("runs/0", "line", 0), ("runs", "band", -30)):
        assert cli("report", location)[0] == 0 and Path("report.html").stat().st_size < 40_000
        (points,) = drawn(show(), "episode/return", kind)
        assert points[points[:, 1].argmax()] == pytest.approx([77_780, 50], rel=2e-3)
        assert points[:, 1].min() == pytest.approx(lowest, abs=0.1)


def test_live_damaged_and_released_runs_share_a_page(cli, show):
    write_run("live", [1, None, 3, float("inf"), 5], key="own/figure")
    with Path("live/metrics.jsonl").open("a") as lines:
        lines.write('damage\n{"env_steps": 50, "own/figure": 7}\n{"env_steps": 60, "own/fig')
    write_run("empty", [], task={"name": "other"})
    write_run("extreme", [1e308, -1e308, 5e-324], task=None)
    Path("extreme/config.yaml").write_text("{")
    code, output = cli("report", "live", "empty", "extreme", *ROOT.glob("tests/data/run_format_1*"))
    assert code == 0 and "5 runs" in output
    page = show()
    assert_points(*drawn(page, "own/figure", "dots"), [10, 30, 50], [1, 3, 7])
    for text in ("2 not finite", "are left out: 1", "nothing logged yet", "config.yaml is missing or damaged"):
        assert text in page.inner_text("body")
    assert cli("report", "empty")[0] == 0 and "nothing logged yet" in show().inner_text("#runs")


@pytest.mark.parametrize(("seed", "key", "bands"), [(2, "reward/a", 1), (1, "reward/a", 0), (2, "reward/b", 0)])
def test_python_tasks_are_grouped_only_if_they_look_like_seeds(cli, show, seed, key, bands):
    write_run("a", [1, 2], 1, "reward/a", task=None)
    write_run("b", [2, 3], seed, key, task=None)
    assert cli("report", "a", "b")[0] == 0
    page = show()
    assert page.locator(".band").count() == page.inner_text("#reading").count("made in Python") == bands


def test_names_stay_text(cli, show):
    text = '"><img src=x onerror=alert(1)>{{ 1 }} ${x}, é'
    write_run(f"lr={text}", [1, 2], key=f"reward/</script>{text}", task={"name": text})
    write_run("b [1]", [1, 2], key=f"variant/object/{text}/return", algo={text: text})
    assert cli("report", f"lr={text}", "b [1]", "out=a=b, c.html")[0] == 0
    page = show("a=b, c.html")
    page.locator(".chart").first.hover()
    assert page.locator("img").count() == 0
    assert all(text in page.inner_text(part) for part in ("h1", "#runs", "figcaption", "#differences", "#readout"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give the folders"),
        ("absent", "nothing at absent"),
        ("a output=x.html", "no such setting"),
        ("a/config.yaml", "is a file"),
        ("nothing", "holds no run"),
        ("evaluation", "holds an evaluation"),
        ("nowhere://a", "cannot open"),
        ("a out=a/metrics.jsonl", "must name a .html file"),
        ("a out=x.html out=y.html", "give out once"),
        ("a out=memory://x.html", "local file"),
        ("a out=evaluation/report.html", "an evaluation's report"),
        ("a b out=a/report.html", "the report of the run"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(cli, arguments, message):
    write_run("a", [1])
    write_run("b", [1])
    for folder in ("nothing", "evaluation"):
        Path(folder).mkdir()
    for file in ("a/report.html", "evaluation/report.html", "evaluation/eval.json", "evaluation/config.yaml"):
        Path(file).write_text("kept")
    before = {file: file.read_bytes() for file in Path().rglob("*.*")}
    code, output = cli("report", *arguments.split())
    assert code == 2 and message in output
    assert {file: file.read_bytes() for file in Path().rglob("*.*")} == before


def test_command_refreshes_a_runs_page_without_heavy_imports(runs):
    shutil.copytree(runs / "a", "copy")
    command = [sys.executable, "-X", "importtime", "-m", "mjfleet", "report", "copy", "out=copy/report.html"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "jinja2" in imports and not {"torch", "mujoco", "ray", "matplotlib"} & set(imports.split())
    assert "<title>copy" in Path("copy/report.html").read_text()


def test_sweep_at_a_url_leaves_a_page_for_each_job_and_one_over_all(cli, show, tmp_path):
    url = f"memory://{tmp_path.name}/seeds"
    assert cli("train", "-m", *QUICK, "seed=1,2", f"run.dir={url}")[0] == 0
    fsspec.filesystem("memory").get(url, "seeds", recursive=True)
    assert show("seeds/1/report.html").title() == "seeds/1: training"
    means = np.mean([[row["episode/return"] for row in read_metrics(f"seeds/{job}")] for job in (0, 1)], axis=0)
    assert cli("report", url)[0] == 0
    for file in ("seeds/report.html", "report.html"):
        assert_points(*drawn(show(file), "episode/return"), [32, 64], means)


def train(*observers):
    fleet, run = mjfleet.FleetCfg(num_envs=8, inline=True), mjfleet.RunCfg(dir="run")
    cfg = mjfleet.TrainingCfg(fleet=fleet, algo=mjfleet.PpoCfg(steps=4), train=mjfleet.TrainCfg(2), run=run)
    return mjfleet.train(mjfleet.load_task("cartpole"), cfg, observers)


def test_run_has_a_page_from_its_start_and_after_it_fails(show):
    class Failing(mjfleet.Observer):
        def iterated(self, run, metrics):
            raise RuntimeError(show("run/report.html").inner_text("#runs"))

    with pytest.raises(RuntimeError, match="running, or killed"):
        train(Failing())
    page = show("run/report.html")
    assert "failed" in page.inner_text("#runs") and len(drawn(page, "episode/return")[0]) == 1


def test_page_that_cannot_be_written_does_not_fail_the_run(caplog):
    Path("run/report.html").mkdir(parents=True)
    assert train()["status"] == "finished" and "Cannot write the report" in caplog.text

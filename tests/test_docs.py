"""The manual's examples and lists, against the code."""

import re
from pathlib import Path

import pytest

import mjfleet
from helpers import ROOT, read_metrics

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_public_api_is_the_listed_one():
    table = (ROOT / "docs/reference.md").read_text().split("| topic | names |")[1].split("\n\n")[0]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(mjfleet.__all__)
    assert all(getattr(mjfleet, name) for name in mjfleet.__all__)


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


@pytest.mark.parametrize(("page", "shown"), [("tasks.md", "torch.Size([16, 5])"), ("randomization.md", "-1.62")])
def test_python_example_runs(page, shown, capsys):
    exec(blocks(page, "python")[-1], {})
    assert shown in capsys.readouterr().out

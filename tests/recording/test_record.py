import csv
from pathlib import Path

import mujoco
import numpy as np
import pytest
from pyarrow import parquet

from helpers import GO1_POLICY, run_command, task
from mjfleet import SceneBuilder, load_policy

SHORT = ("task.episode_length_s=0.6", "fleet=inline")


def read_csv(name):
    header, *rows = csv.reader(Path(name).read_text().splitlines())
    return dict(zip(header, map(np.array, zip(*rows, strict=True)), strict=True))


def numbers(table, names):
    return np.column_stack([table[name] for name in names]).astype(float)


def go1_columns(model):
    joints = [model.joint(i).name.removeprefix("robot/") for i in range(1, model.njnt)]
    qpos = [*(f"root.pos.{a}" for a in "xyz"), *(f"root.quat.{a}" for a in "wxyz"), *(f"{j}.pos" for j in joints)]
    qvel = [*(f"root.{kind}_vel.{a}" for kind in ("lin", "ang") for a in "xyz"), *(f"{j}.vel" for j in joints)]
    return qpos, qvel, [model.actuator(i).name.removeprefix("robot/") + ".ctrl" for i in range(model.nu)]


@pytest.mark.parametrize("friction", [None, 0.3])
def test_controls_replayed_in_plain_mujoco_give_the_states(friction, cli):
    pinned = [f"eval.sweep.friction=[{friction}]"] if friction else []
    assert cli("record", f"checkpoint={GO1_POLICY}", "randomization=none", "episodes=2", *SHORT, *pinned)[0] == 0
    table, (_, model) = read_csv("episodes.csv"), SceneBuilder(task("go1_flat").scene).view()
    if friction:
        model.geom_friction[model.geom_contype == 1, 0] = float(table["param.friction"][0])
    qpos, qvel, ctrl = (numbers(table, names) for names in go1_columns(model))
    assert table["time"].astype(float).tolist() == pytest.approx(list(np.arange(30) * 0.02) * 2)
    for row, step in enumerate(table["step"].astype(int)):
        if step == 0:
            data = mujoco.MjData(model)
            data.qpos[:], data.qvel[:] = qpos[row], qvel[row]
        np.testing.assert_allclose([*data.qpos, *data.qvel], [*qpos[row], *qvel[row]], atol=1e-5)
        data.ctrl[:] = ctrl[row]
        mujoco.mj_step(model, data, 4)
    seen, actions = (numbers(table, [n for n in table if n.startswith(start)]) for start in ("obs.actor.", "action."))
    np.testing.assert_allclose(load_policy(GO1_POLICY)(seen), actions, atol=1e-5)
    assert np.ptp(qpos[:, 7:], axis=0).min() > 0.05


def test_record_over_ray_holds_the_episodes_of_an_evaluation_in_either_format(runs, cli):
    shared = (f"checkpoint={runs}/lift", "eval.episodes=3", "eval.batch=2", "seed=5")
    run_command("record", *shared, "fleet.actors=2", "out=ray.parquet").check_returncode()
    assert cli("record", *shared, "fleet=inline", "out=inline.csv")[0] == 0
    assert cli("eval", *shared, "fleet=inline", "logger=none", "run.dir=out")[0] == 0
    typed, text, evaluated = parquet.read_table("ray.parquet"), read_csv("inline.csv"), read_csv("out/episodes.csv")
    assert typed.column_names == list(text) and "object/root.quat.w" in text
    for name in set(text) - {"variant", "backend", "termination"}:
        column = typed[name].to_numpy()
        assert np.array_equal(column, text[name].astype(float).astype(column.dtype)), name
    assert "=1+1" in typed["variant"].to_pylist() and set(text["variant"]) == set(evaluated["variant"]) > {"'=1+1"}
    ends = (typed["terminated"].to_numpy() | typed["truncated"].to_numpy()).nonzero()[0]
    assert text["termination"][ends].tolist() == evaluated["termination"].tolist()
    returns = np.bincount(typed["episode"], typed["reward"].to_numpy())
    np.testing.assert_allclose(returns, evaluated["return"].astype(float), atol=1e-6)
    terms = numbers(text, [name for name in text if name.startswith("reward.")])
    np.testing.assert_allclose(terms.sum(axis=1), typed["reward"], atol=1e-6)
    gains = numbers(text, [f"param.gains.{n}" for n in range(8)])[ends]
    np.testing.assert_allclose(gains.mean(axis=1), evaluated["param/gains"].astype(float))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("out=table.xlsx", "a .csv or .parquet file"),
        ("episodes=1000000", "GB of memory"),
        ("eval.video=true", "would do nothing in record"),
    ],
)
def test_bad_request_is_refused(override, message, cli):
    code, output = cli("record", f"checkpoint={GO1_POLICY}", "fleet=inline", override)
    assert code == 2 and message in output and not list(Path().glob("*.*"))

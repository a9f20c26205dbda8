"""Fits of logs that plain MuJoCo made."""

from pathlib import Path

import mujoco
import numpy as np
import pytest

import mjfleet
from arm_logs import hidden_values, simulate, write_log, write_task
from helpers import GO1_POLICY, read_json, wandb_history, wandb_records
from mjfleet.fleet.workers import Workers

TRUTH = hidden_values(0)
ALL = "terms=[damping,armature,payload]"


@pytest.fixture
def identify(cli):
    def run(columns, *overrides, folder="fit"):
        log = write_log("log.csv", columns) if isinstance(columns, dict) else columns
        keys = ("task=arm", f"log={log}", "fleet=inline", "logger=none", f"run.dir={folder}", *overrides)
        code, output = cli("identify", "--config-dir", write_task(), *keys)
        return read_json(folder, "fit.json") if code == 0 else output

    return run


def assert_found(fit, truth=TRUTH, within=0.05):
    for name, values in truth.items():
        np.testing.assert_allclose(fit["parameters"][name]["value"], values, rtol=within, err_msg=name)


def test_arm_comes_out_and_its_task_trains_on_the_intervals(identify, cli):
    fit = identify(simulate(TRUTH, 0), ALL, "logger=offline")
    assert_found(fit, within=0.02)
    assert fit["converged"] and not (
        fit["indistinguishable"] or fit["undetermined"] or fit["at_limit"] or fit["latency_s"]
    )
    for errors in fit["check"].values():
        assert errors["before"] > 10 * errors["after"] and errors["after"] == pytest.approx(2e-3, rel=0.15)
    assert "identify/error" in wandb_history(wandb_records("fit")[0])[0]
    terms, damping = mjfleet.load_task("fitted", config_dir="fit").randomization, fit["parameters"]["damping"]
    assert terms["damping_elbow"].range == (damping["low"][2], damping["high"][2]) and "tool" in terms
    quick = ("fleet=inline", "fleet.num_envs=4", "logger=none", "train.iterations=1")
    assert cli("train", "--config-dir", "fit", "task=fitted", *quick)[0] == 0


def test_untidy_logs_with_latency_and_encoder_bias(identify):
    random, truth = np.random.default_rng(0), TRUTH | {"bias": [0.03, -0.02, 0.05]}
    for name, seed in (("a", 1), ("b", 2)):
        columns = simulate(TRUTH, seed, 8.0, late=2, bias=np.array(truth["bias"]))
        kept = (random.uniform(size=len(columns["time"])) > 0.05) & (np.abs(columns["time"] - 4) > 0.3)
        columns = {key: columns[key][kept] for key in random.permutation(list(columns))} | {
            "volts": 24 + 0 * kept[kept]
        }
        columns["time"] += 1.7e9
        columns["elbow.pos"][::17] = np.nan
        text = Path(write_log("plain.csv", columns)).read_text().replace("nan", "").replace(",", ";")
        header, rows = text.split("\n", 1)
        Path(f"{name}.csv").write_bytes(f"{header}\n{rows.replace('.', ',')}".replace("\n", "\r\n").encode("utf-8-sig"))
    fit = identify("[a.csv,b.csv]", "terms=[damping,armature,payload,bias]")
    assert_found(fit, TRUTH)
    np.testing.assert_allclose(fit["parameters"]["bias"]["value"][1:], truth["bias"][1:], atol=0.01)
    assert fit["undetermined"] == ["bias.yaw"] and fit["latency_s"]["value"] == pytest.approx(0.02, abs=1e-3)
    assert mjfleet.load_task("fitted", config_dir="fit").randomization["fitted_latency"].range in [
        (1, 2),
        (2, 2),
        (2, 3),
    ]


def test_uneven_rows_and_a_delay_term(identify):
    assert_found(identify(simulate(TRUTH, 3, 8.0, steps=(3, 5, 9)), ALL))
    fit = identify(simulate(TRUTH, 3, 8.0, late=3), "terms=[damping,armature,payload,delay]", folder="late")
    assert_found(fit, TRUTH | {"delay": [3]})


def test_two_masses_in_one_place_cannot_be_told_apart(identify):
    fit = identify(simulate(TRUTH, 4, 6.0), "terms=[damping,armature,payload,tool]")
    assert fit["indistinguishable"] == [["payload", "tool"]]
    payload, tool = (fit["parameters"][name] for name in ("payload", "tool"))
    assert payload["value"][0] + tool["value"][0] == pytest.approx(TRUTH["payload"][0], rel=0.02)
    assert (tool["low"], tool["high"]) == ([0.0], [0.5]) and "cannot tell apart" in Path("fit/report.html").read_text()


def test_missing_term_and_a_range_that_is_too_narrow_are_named(identify):
    fit = identify(simulate(TRUTH, 5, 6.0), "terms=[payload]", "task.randomization.payload.range=[0,0.05]")
    assert fit["at_limit"] == ["payload"] and "still differs from the robot" in Path("fit/report.html").read_text()


def test_stopped_fit_goes_on_to_the_same_result(identify, monkeypatch):
    columns, calls, run = simulate(TRUTH, 6, 6.0), [], Workers.map

    def counted(self, jobs):
        calls.append(len(jobs))
        if len(calls) == stop:
            raise KeyboardInterrupt
        return run(self, jobs)

    monkeypatch.setattr(Workers, "map", counted)
    stop = None
    whole, rounds, stop = identify(columns, ALL, folder="whole"), len(calls), len(calls) + 6
    assert isinstance(identify(columns, ALL), str) and "run.resume=true" in identify(columns, ALL)
    assert identify(columns, ALL, "run.resume=true", "fleet.actors=2") == whole and len(calls) == 2 * rounds + 1


def test_arm_comes_out_on_warp(identify):
    assert_found(
        identify(
            simulate(TRUTH, 7, 3.0), ALL, "backend=warp", "identify.window_s=0.3", "+scene.option={flag_contact:false}"
        ),
        within=0.1,
    )


def test_floating_go1_from_a_log_of_plain_mujoco(cli):
    steady = ("randomization=none", "task.episode_length_s=3")
    assert cli("record", f"checkpoint={GO1_POLICY}", *steady, "episodes=1", "fleet=inline", "out=walk.csv")[0] == 0
    walk = np.genfromtxt("walk.csv", delimiter=",", names=True, deletechars="")
    model = mjfleet.make_env(mjfleet.load_task("go1_flat"), 1).scene.model.__copy__()
    model.body("robot/trunk").mass += 2.0
    data, names, rows = mujoco.MjData(model), walk.dtype.names, []
    mujoco.mj_setConst(model, data)
    mujoco.mj_resetDataKeyframe(model, data, model.key("init").id)
    controls, random = [name for name in names if name.endswith(".ctrl")], np.random.default_rng(0)
    for row in walk[controls].tolist():
        rows.append([data.time, *(data.qpos + random.normal(0, 1e-3, model.nq)), *row])
        data.ctrl[:] = row
        mujoco.mj_step(model, data, 4)
    positions = [name for name in names if name.split(".")[1:2] in (["pos"], ["quat"])]
    write_log("log.csv", dict(zip(["time", *positions, *controls], np.transpose(rows), strict=True)))
    keys = (
        "task=go1_flat",
        "log=log.csv",
        "terms=[payload,motor_strength]",
        "fleet=inline",
        "logger=none",
        "run.dir=fit",
    )
    assert cli("identify", *keys)[0] == 0
    assert_found(read_json("fit/fit.json"), {"payload": [2.0], "motor_strength": [1.0]})


SWING = """<mujoco><option timestep=".002"/><default><joint axis="0 1 0" damping=".05" frictionloss=".02"/>
<geom type="capsule" size=".02" fromto="0 0 0 0 0 -.3" contype="0" conaffinity="0"/></default><worldbody>
<body><joint name="a"/><geom/><body name="hand" pos="0 0 -.3"><joint name="b"/><geom/></body></body></worldbody>
<actuator><motor name="a" joint="a" gear="2"/><general name="b" joint="b" dyntype="filter" dynprm=".03"/>
</actuator></mujoco>"""


def test_double_pendulum_under_steps_of_torque_with_a_filter_and_lost_rows(identify):
    model, random, rows = mujoco.MjModel.from_xml_string(SWING), np.random.default_rng(0), []
    model.dof_damping[:], model.dof_armature[:] = (0.2, 0.1), (0.02, 0.01)
    data = mujoco.MjData(model)
    mujoco.mj_setConst(model, data)
    for step in range(2000):
        data.ctrl[:] = data.ctrl if step % 40 else random.uniform(-1, 1, 2)
        rows.append([data.time, *(data.qpos + random.normal(0, 1e-3, 2)), *data.ctrl])
        mujoco.mj_step(model, data, 2)
    kept = np.array(rows)[random.uniform(size=len(rows)) > 0.05]
    columns = dict(zip(["time", "a.pos", "b.pos", "a.ctrl", "b.ctrl"], kept.T, strict=True))
    Path("swing.xml").write_text(SWING)
    keys = ("scene.entities.robot.file=swing.xml", "task.actions.joints.func=ControlAction", "terms=[damping,armature]")
    assert_found(identify(columns, *keys), {"damping": [0.2, 0.1], "armature": [0.02, 0.01]})
    assert "a.pos, b.pos looks like degrees" in identify(degrees("a.pos", "b.pos")(columns), *keys, folder="other")


def degrees(*names):
    return lambda columns: columns | {name: np.degrees(columns[name]) for name in names}


@pytest.mark.parametrize(
    ("change", "override", "message"),
    [
        (degrees("elbow.pos", "elbow.ctrl"), ALL, "elbow.pos looks like degrees"),
        (degrees("yaw.ctrl"), ALL, "yaw.ctrl looks like degrees"),
        (lambda x: x | {"yaw.vel": np.degrees(np.gradient(x["yaw.pos"], 0.01))}, ALL, "yaw.vel looks like degrees"),
        (lambda x: x | {"elbo.pos": x["elbow.pos"]}, ALL, "unknown column 'elbo.pos'. Did you mean 'elbow.pos'"),
        (lambda x: {key: x[key] for key in list(x)[:-1]}, ALL, "lacks the columns elbow.ctrl"),
        (lambda x: x | {"time": 1000 * x["time"]}, ALL, "must be in seconds"),
        (lambda x: x | {"time": x["time"] % 3}, ALL, "time jumps back at line"),
        (lambda x: {key: rows[:20] for key, rows in x.items()}, ALL, "a fit needs 5 windows"),
        (dict, "terms=[dampin]", "unknown randomization term 'dampin'"),
        (dict, "terms=[]", "out of the task's randomization: damping"),
    ],
)
def test_bad_input_is_named_before_work_starts(identify, change, override, message):
    assert message in identify(change(simulate(TRUTH, 0, 6.0)), override) and not Path("fit").exists()

"""Starting from another run's weights, loading a policy, and a budget in steps."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import GO1_POLICY, read_json, read_metrics, run_for, settings, task
from mjfleet import ConfigError, NetworkCfg, Observer, PpoCfg, TrainCfg, load_policy, make_env, train
from mjfleet.training.run import Training

SMALL = settings().algo


def started_from(location, cfg, **changes):
    return Training(cfg, settings("new", train=TrainCfg(1, init_from=str(location)), **changes))


def test_rough_task_started_from_a_flat_run_acts_as_that_policy(caplog):
    caplog.set_level("INFO", "mjfleet")
    train(task("go1_flat"), settings("flat"))
    flat, run = load_policy("flat"), started_from("flat", task("go1_rough"), seed=9)
    env = make_env(task("go1_rough"), 6)
    env.reset()
    run_for(env, 0.2, 0.3)
    seen = env.observations.read()
    learner, stored = run.driver.learner, Training(task("go1_flat"), settings("flat", resume=True))
    stored.run()
    torch.testing.assert_close(learner.policy.output(seen["actor"]), flat(seen["actor"][:, :50]), rtol=0, atol=1e-7)
    without_scan = torch.cat([seen["critic"][:, :50], seen["critic"][:, -5:]], dim=1)
    mean_error = stored.driver.learner.critic.normalizer.mean[-4:]  # the rough task lacks velocity_error
    without_scan = torch.cat([without_scan, mean_error.expand(6, 4)], dim=1)
    torch.testing.assert_close(learner.critic.output(seen["critic"]), stored.driver.learner.critic.output(without_scan))
    assert (
        caplog.text.count("New inputs, which start with zero weight: scan.") == 2 and "Took the critic" in caplog.text
    )

    assert run.run()["iterations"] == 1 and read_json("new/init_from.json")["iteration"] == 3
    normalizer = load_policy("new").module.normalizer
    assert normalizer.count.tolist() == [4 * 64] * 50 + [64] * 45, "the scan's statistics are its own samples'"
    shutil.rmtree("flat")
    resumed = settings("new", resume=True, seed=9, train=TrainCfg(2, init_from="flat"))
    assert train(task("go1_rough"), resumed)["iterations"] == 2, "a resume no longer needs the first run"


def test_inputs_and_actions_are_matched_by_name_and_converted():
    """Another order, history, scale and default pose, and one leg fewer to drive, give the same targets."""
    legs = "{joint_names:['RL_.*','F._.*'],preserve_order:true}"
    changed = task(
        "go1_flat",
        f"+task.actions.joints.params.robot={legs}",
        "task.actions.joints.params.scale=0.5",
        "+task.observations.actor.history=2",
        "+task.observations.actor.terms.joint_vel.scale=0.05",
        "+task.observations.actor.terms.joint_pos.params.robot={joint_names:['R.*','F.*'],preserve_order:true}",
        "+scene.entities.robot.default_joint_pos={FR_thigh_joint:0.9}",
        "task.observations.actor.terms.last_action=null",
    )
    run = started_from(GO1_POLICY, changed, algo=replace(SMALL, actor=NetworkCfg()))
    old, envs = load_policy(GO1_POLICY), []
    for cfg in (task("go1_flat"), changed):
        group = cfg.observations["actor"]
        clean = replace(group, terms={name: replace(term, noise=0.0) for name, term in group.terms.items()})
        envs.append(make_env(replace(cfg, observations={"actor": clean}, randomization={}), 4))
    before, after = (env.reset()["actor"] for env in envs)
    before[:, 33:45] = old.module.normalizer.mean[33:45]  # the last action, which is gone
    envs[0].actions.apply(old(before))
    envs[1].actions.apply(run.driver.learner.policy.output(after).detach())
    driven = envs[1].actions.terms["joints"].actuators
    torch.testing.assert_close(envs[1].scene.ctrl[:, driven], envs[0].scene.ctrl[:, driven], atol=1e-5, rtol=0)
    run.run()
    report = " ".join(read_json("new/init_from.json")["report"])
    assert all(fact in report for fact in ("mean: last_action.", "gone: 3 of joints", "Did not take the critic"))


@pytest.mark.parametrize(
    ("name", "actor", "message"),
    [
        ("go1_flat", NetworkCfg((64,)), r"built as .*\[128, 128\].*builds .*\[64\]"),
        ("go1_flat", NetworkCfg(activation="relu"), "silu.*relu"),
        ("cartpole", NetworkCfg(), "no observation of the same name"),
    ],
)
def test_policy_that_cannot_be_taken_is_refused(name, actor, message):
    with pytest.raises(ConfigError, match=f"train.init_from: the policy cannot be taken: .*{message}"):
        started_from(GO1_POLICY, task(name), algo=PpoCfg(actor))


def test_loaded_policy_takes_tensors_arrays_and_single_worlds():
    policy, seen = load_policy(GO1_POLICY), make_env(task("go1_flat"), 3).reset()
    actions = policy(seen)
    assert actions.shape == (3, 12) and not actions.requires_grad
    np.testing.assert_allclose(policy(seen["actor"][1].double().numpy()), actions[1].numpy(), atol=1e-6, strict=True)
    with pytest.raises(ConfigError, match=r"actor must be \(worlds, 50\), not \(3, 59\)"):
        policy(seen["critic"])


def test_budget_in_steps_overrules_iterations_also_through_a_resume():
    class Last(Observer):
        def started(self, run):
            self.iteration = run.driver.last_iteration

    assert train(task("cartpole"), settings(train=TrainCfg(1, env_steps=129)))["env_steps"] == 3 * 64
    shorter = settings(resume=True, train=TrainCfg(99, env_steps=256), algo=replace(SMALL, steps=4))
    assert train(task("cartpole"), shorter, [last := Last()])["status"] == "finished"
    assert read_metrics("run")[-1]["env_steps"] == 256 and last.iteration == 5

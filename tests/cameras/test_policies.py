"""Policies that read images, through all that a run can do."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import mjfleet
from helpers import next_rollouts, read_json, read_metrics, zeros
from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.learn.nn.encoder import ImageSpace
from mjfleet.learn.samples import Samples
from mjfleet.training.driver import Driver
from mjfleet.viewing.renderer import enlarged

EYE = "{type:camera,pos:[0,-3,0.5],look_at:[0,0,0.5],width:12,height:9,data:[depth,rgb,segmentation]}"
SEEING = (
    *("task=cartpole", "task.episode_length_s=0.2", f"+scene.sensors.eye={EYE}"),
    "+task.observations.actor.terms.depth={func:camera_depth,params:{near:2,far:4}}",
    "+task.observations.actor.terms.color={func:camera_rgb}",
)
QUICK = ("fleet=inline", "fleet.num_envs=6", "fleet.actors=2", "logger=none", "algo.steps=6", "algo.epochs=1")
GRU = "algo.actor.recurrent=gru"


def seeing_task(*overrides):
    return build_task(train_command([*SEEING, *overrides]))


@pytest.mark.parametrize(
    "choice", [(), (GRU, "+task.observations.actor.history=2"), ("algo=distill", "algo.teacher=A", GRU)]
)
def test_it_resumes_exactly_evaluates_and_exports(choice, cli, runs):
    keys = (*SEEING, *QUICK, *(item.replace("=A", f"={runs / 'a'}") for item in choice if "history" not in item))
    keys += tuple(item for item in choice if "history" in item)
    for folder, iterations in (("whole", 3), ("run", 1), ("run", 3)):
        code, output = cli("train", *keys, f"train.iterations={iterations}", f"run.dir={folder}", "run.resume=true")
        assert code == 0, output
    assert read_json("run/summary.json")["weights_sha256"] == read_json("whole/summary.json")["weights_sha256"]
    assert cli("export", "checkpoint=run")[0] == 0
    policy, session = mjfleet.load_policy("run"), onnxruntime.InferenceSession("policy.onnx")
    env = mjfleet.make_env(seeing_task(*(item for item in choice if "history" in item)), 3, seed=4)
    seen, state = env.reset(), {"state": np.zeros((3, 64), np.float32)} if choice else {}
    for _ in range(env.max_episode_steps):
        images = {
            "observations/actor/depth": seen["actor/depth"].float(),
            "observations/actor/color": seen["actor/color"],
        }
        inputs = {name: x.numpy() for name, x in ({"observations": seen["actor"]} | images).items()}
        actions, *next_state = session.run(None, inputs | state)
        np.testing.assert_allclose(actions, policy(seen), atol=1e-5)
        step, state = env.step(torch.tensor(actions)), dict(zip(state, next_state, strict=True))
        seen = step.observations
    evaluation = ("checkpoint=run", "eval.episodes=3", "fleet=inline", "logger=none", "run.dir=out", "seed=4")
    assert cli("eval", *evaluation)[0] == 0
    expected = step.endings.episodes["return"].mean().item()
    assert read_json("out/eval.json")["cells"][0]["measures"]["return"]["mean"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("choice", [(), (GRU,)])
def test_learner_recomputes_the_shards_actions_from_compact_images(choice):
    cfg = train_command([*SEEING, *QUICK, "fleet.actors=1", "algo.steps=14", "algo.init_std=0.001", *choice])
    driver = Driver(build_task(cfg), cfg)
    policy = driver.learner.policy
    policy.head.weight.data *= 100
    with driver.fleet:
        (rollout,) = next_rollouts(driver)
    images = [rollout.observations[f"actor/{name}"] for name in ("depth", "color")]
    assert [(x.shape[2:], x.dtype) for x in images] == [((1, 9, 12), torch.float16), ((3, 9, 12), torch.uint8)]
    samples, rows = Samples(policy, rollout, 1), torch.tensor([70, 3, 41, 4])
    means = policy.head(policy.trunk(samples.trunk_inputs(rows)))
    torch.testing.assert_close(means, samples.of(rollout.actions)[rows], atol=5e-3, rtol=0)
    means.square().sum().backward()
    assert means.abs().max() > 0.1 and all(encoder.layers[0].weight.grad.any() for encoder in policy.encoders)


def test_ppo_learns_what_only_the_image_tells():
    spaces = mjfleet.Spaces({"actor": 1}, 1, images={"actor/dot": ImageSpace((1, 12, 12), "uint8")})
    cfg = mjfleet.PpoCfg(steps=1, epochs=2, minibatches=4, init_std=0.3, gamma=0.0, target_kl=0.05, device="cpu")
    learner, generator = cfg.learner(spaces, 0, torch.device("cpu")), torch.Generator().manual_seed(0)
    for _ in range(30):
        columns, flags = torch.randint(12, (256,), generator=generator), torch.zeros(1, 256, dtype=torch.bool)
        seen = {"actor": torch.zeros(256, 1), "actor/dot": torch.zeros(256, 1, 12, 12, dtype=torch.uint8)}
        seen["actor/dot"][torch.arange(256), 0, 4:8, columns] = 255
        with torch.no_grad():
            chosen = cfg.explore(
                learner.policy, seen, torch.zeros(256, 0), lambda n: torch.randn(256, n, generator=generator)
            )
        errors = (chosen.actions[:, 0] - (columns / 5.5 - 1)).abs()
        both, none = (
            {name: change(x) for name, x in seen.items()} for change in (lambda x: torch.stack([x, x]), lambda x: x[:0])
        )
        ending = (flags, flags, ~flags, none, torch.zeros(0, 2, dtype=torch.long), torch.zeros(1, 256, 0))
        rollout = mjfleet.Rollout(
            both, chosen.actions[None], -errors[None], *ending, {"noise": chosen.extras["noise"][None]}
        )
        learner.update(cfg.keep(learner.policy, rollout).map(torch.Tensor.detach))
    assert errors.mean() < 0.3, "without the image, 0.55 is the least"


def test_metadata_projects_a_point_onto_the_pixel_that_sees_it(cli):
    assert (
        cli("train", *SEEING, *QUICK, "train.iterations=1", "run.dir=run")[0] == cli("export", "checkpoint=run")[0] == 0
    )
    image = read_json("policy.json")["observations"]["actor"]["images"]["actor/depth"]
    assert (image["shape"], image["params"], image["camera"]["body"]) == ([1, 9, 12], {"far": 4, "near": 2}, "world")
    env = mjfleet.make_env(seeing_task("+scene.terrain={type:plane}"), 1)
    env.reset()
    camera, depth = image["camera"], env.scene["eye"].depth[0].numpy()
    fx, fy, cx, cy = camera["intrinsics"].values()
    local = depth[8, 1] * np.array([(1.5 - cx) / fx, (cy - 8.5) / fy, -1])
    w, *axis = camera["quat"]
    point = camera["pos"] + local + 2 * np.cross(axis, np.cross(axis, local) + w * local)
    assert depth[8, 1] > 1 and point[2] == pytest.approx(0, abs=1e-4)


def test_mask_marks_its_bodies_and_the_vector_env_passes_images_on():
    mask = "+task.observations.actor.terms.mask={func:camera_mask,params:{object:{name:robot,body_names:cart}}}"
    cfg = seeing_task(mask, "scene.sensors.eye.width=48", "scene.sensors.eye.height=36")
    env = mjfleet.make_env(cfg, 2)
    seen, model = env.reset(), env.scene.model
    on_cart = np.isin(env.scene["eye"].segmentation, np.flatnonzero(model.geom_bodyid == model.body("robot/cart").id))
    assert on_cart.any() and np.array_equal(seen["actor/mask"][:, 0], 255 * on_cart)
    vector = mjfleet.FleetVectorEnv(cfg, mjfleet.FleetCfg(num_envs=2, inline=True))
    try:
        assert vector.reset()[0] in vector.observation_space
        np.testing.assert_array_equal(
            vector.step(np.zeros((2, 1), np.float32))[0]["actor/color"],
            env.step(zeros(env)).observations["actor/color"],
        )
    finally:
        vector.close()


def test_image_that_is_not_finite_ends_its_episode_by_name():
    def spoiled(env):
        return torch.where(env.clock.step == 2, torch.nan, 0.5)[:, None, None, None].expand(-1, 1, 4, 4)

    cfg = mjfleet.load_task("cartpole")
    cfg.observations["actor"].terms["own"] = mjfleet.ObservationTermCfg(spoiled)
    env = mjfleet.make_env(replace(cfg), 2)
    env.reset()
    steps = [env.step(zeros(env)) for _ in range(3)]
    assert not steps[1].observations["actor/own"].any() and steps[2].causes[0] == "task.observations.actor.terms.own"


def test_student_goes_on_with_ppo_is_swept_recorded_checked_and_filmed(cli, runs, monkeypatch):
    small = ("task=lift_depth", *QUICK, "task.episode_length_s=0.2", "train.iterations=1")
    assert cli("train", *small, "algo=distill", f"algo.teacher={runs / 'lift'}", "run.dir=student")[0] == 0
    assert cli("train", *small, "train.init_from=student", "run.dir=run")[0] == 0
    assert read_metrics("run")[0]["learn/action_std"] < 0.15
    code, output = cli("train", *small, "train.init_from=student", "task.observations.actor.terms.depth.params.far=1")
    assert code == 2 and "actor/depth, which that run lacked or made otherwise" in output
    sweep = ("+eval.sweep.depth_dropout=[0,1]", "eval.variants=[cube]", "eval.episodes=2", "fleet=inline")
    assert cli("eval", "checkpoint=student", *sweep, "logger=none", "run.dir=out")[0] == 0
    clear, blank = (cell["measures"]["return"]["mean"] for cell in read_json("out/eval.json")["cells"])
    assert clear != blank
    assert cli("record", "checkpoint=run", "episodes=1", "fleet=inline", "out=table.csv")[0] == 0
    assert "obs.actor.goal.0" in Path("table.csv").read_text()
    assert "Camera wrist:" in cli("check", "task=lift_depth", "fleet.num_envs=6")[1]
    filmed = []
    monkeypatch.setattr(
        "mjfleet.cli.commands.play.write_video", lambda *given, ghost, pictures: filmed.extend(pictures)
    )
    assert cli("play", "checkpoint=run", "seconds=0.12", "out=clip.mp4")[0] == 0
    assert np.shape(filmed) == (3, 24, 32, 3) and np.array_equal(enlarged(filmed[0], 48, 640)[::2, 1::2], filmed[0])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("algo=sac", "sac reads no images, and actor/depth is one"),
        ("algo.symmetry=true", "cannot mirror images"),
        ("+task.observations.actor.terms.depth.noise=0.1", "an image takes no noise"),
        ("scene.sensors.eye.data=[depth]", "add rgb to scene.sensors.eye.data"),
    ],
)
def test_bad_settings_are_refused(override, message, cli):
    code, output = cli("train", *SEEING, *QUICK[:4], override)
    assert code == 2 and message in output, output

import pytest

from mjfleet.cli.train import main as train


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """Short runs: `a` and `b` on the cart-pole, and `lift`, two of whose variants have awkward names."""
    folder, quick = tmp_path_factory.mktemp("runs"), ["fleet=inline", "fleet.num_envs=16", "logger=none"]
    for name, iterations in (("a", 1), ("b", 6)):
        train(
            [
                "task=cartpole",
                *quick,
                "task.episode_length_s=1",
                f"train.iterations={iterations}",
                f"run.dir={folder / name}",
            ]
        )
    (folder / "own/variants").mkdir(parents=True)
    (folder / "own/variants/awkward.yaml").write_text("""# @package scene.entities.object
variants:
  "<script>window.ran = 1</script> $x$":
    {spec_fn: mjfleet_tasks.props.block, params: {size: [0.1, 0.1, 0.1], mass: 0.1, color: [1, 0, 0]}}
  "=1+1": {spec_fn: mjfleet_tasks.props.step, params: {size: [0.1, 0.1, 0.1], mass: 0.1, color: [0, 1, 0]}}
held_out: ["=1+1"]
""")
    lift = ["task=lift", "variants=awkward", "task.episode_length_s=0.4", "train.iterations=1"]
    train(["--config-dir", str(folder / "own"), *lift, *quick, f"run.dir={folder / 'lift'}"])
    return folder

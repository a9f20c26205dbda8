import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

# Set before anything imports Ray or wandb, so that neither calls an address outside this machine.
_home = tempfile.TemporaryDirectory(prefix="mjfleet-tests-")
Path(_home.name, "ray_bootstrap_config.yaml").write_text("{}")
os.environ.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))
os.environ.update(
    HOME=_home.name,
    RAY_USAGE_STATS_ENABLED="0",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    WANDB_ERROR_REPORTING="false",
    OMP_NUM_THREADS="1",
)
for _name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_MODE", "NETRC", "RAY_ADDRESS"):
    os.environ.pop(_name, None)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def robots():
    if "MJFLEET_TEST_MODELS" not in os.environ:
        pytest.skip("MJFLEET_TEST_MODELS does not name a folder of robot models")
    return Path(os.environ["MJFLEET_TEST_MODELS"])


@pytest.fixture(params=["pool", "warp"])
def backend(request):
    from mjfleet import BackendCfg

    return BackendCfg(request.param)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs a command in this process, which saves importing torch again. Returns its code and its output."""

    from mjfleet.cli.main import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mjfleet", *map(str, arguments)])
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        finally:
            gc.unfreeze()  # a command counts on having its process to itself
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=[*quiet, offline, "--enable-unsafe-swiftshader"]
        )


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """Short runs: `a` and `b` on the cart-pole, and `lift`, two of whose variants have awkward names."""
    from mjfleet.cli.commands.train import main as train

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

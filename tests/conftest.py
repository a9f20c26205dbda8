import os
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

"""Whose HOME the private Ray's processes have."""

import os
from pathlib import Path

import psutil

from mjfleet.fleet.ray_runtime import embedded_ray

LOGINS = (
    ".aws/credentials",
    ".config/gcloud/application_default_credentials.json",
    ".azure/config",
    ".config/fsspec/s3.json",
    ".config/wandb/settings",
    ".netrc",
)


def test_jobs_find_the_users_logins_and_rays_services_their_bootstrap_file(tmp_path, monkeypatch):
    home = tmp_path / "my home"
    for name in LOGINS:
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_text("{}")
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # so that even a failure here asks no metadata service
    monkeypatch.setenv("HOME", str(home))

    def job():
        Path("~/result").expanduser().write_text("kept")
        return [name for name in LOGINS if (Path.home() / name).exists()]

    earlier = set(psutil.Process().children())
    with embedded_ray(1, logins=True):
        import ray

        assert ray.get(ray.remote(job).options(num_cpus=0).remote()) == list(LOGINS)  # as a sweep's launcher does
        started = set(psutil.Process().children()) - earlier
        services = [child for child in started if "dashboard.py" in " ".join(child.cmdline())]
        (own,) = {Path(service.environ()["HOME"]) for service in services}
        assert own != home and (own / "ray_bootstrap_config.yaml").exists()
    assert (home / "result").read_text() == "kept" and os.environ["HOME"] == str(home)

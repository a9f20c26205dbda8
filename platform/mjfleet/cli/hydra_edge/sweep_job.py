"""One job of a sweep: its folder, its record, and what a resumed sweep may keep of it."""

import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from hydra.core.hydra_config import HydraConfig

from mjfleet.config import own_modules
from mjfleet.errors import require
from mjfleet.storage.folder import Folder
from mjfleet.training.run import Observer, Training

_FILE = "job.json"
_BUDGETS = {"train.iterations", "train.env_steps"}  # a job that gets more is still the same job


def read_jobs(sweep: Folder) -> list[dict[str, Any]]:
    """The record of each job that has started, in order."""
    texts = sweep.read_all(f"*/{_FILE}")
    jobs = [{"job": int(name.split("/")[0]), **json.loads(text)} for name, text in texts.items()]
    return sorted(jobs, key=lambda job: job["job"])


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


class SweepJob(Observer):
    """Making one points the config at the job's own folder and the sweep's group. `swept` are the keys that vary."""

    def __init__(self, config: dict[str, Any], swept: Collection[str]) -> None:
        hydra, base = HydraConfig.get(), config["run"]["dir"]
        config["run"]["dir"] = location = f"{base}/{hydra.job.num}"
        if config["logger"]["mode"] != "disabled":
            config["logger"]["group"] = config["logger"]["group"] or "/".join(base.split("/")[-2:])
        config["fleet"]["queue"] = True
        self._record: dict[str, Any] = {
            "overrides": [item for item in hydra.overrides.task if not item.startswith("run.")],
            "swept": sorted(swept),
            "sampler_seed": hydra.sweeper.get("sampler", {}).get("seed"),
            "config_sha256": _digest({name: section for name, section in config.items() if name != "run"}),
            "objective": config["train"]["objective"],
        }
        texts = Folder(location).read_all(_FILE) if config["run"]["resume"] else {}
        self._stored = json.loads(texts[_FILE]) if texts else None
        if self._stored:
            self._require_same_job(self._stored, location)

    def kept_metrics(self) -> Mapping[str, float | None] | None:
        """The result, if the job has already finished with this very config."""
        stored = self._stored or {}
        if stored.get("status") != "finished" or stored.get("config_sha256") != self._record["config_sha256"]:
            return None
        metrics: Mapping[str, float | None] = stored["metrics"]
        return metrics

    def started(self, run: Training) -> None:
        self._write(run, "unfinished")  # which stays if the driver is killed

    def ended(self, run: Training, summary: Mapping[str, Any]) -> None:
        self._write(run, summary["status"])

    def _write(self, run: Training, status: str) -> None:
        measures = (name for name in run.metrics if name.startswith("metrics/"))
        metrics = {name: run.metrics.get(name) for name in (self._record["objective"], "episode/return", *measures)}
        run.folder.write_json(_FILE, self._record | {"status": status, "trust": own_modules(), "metrics": metrics})

    def _require_same_job(self, stored: Mapping[str, Any], location: str) -> None:
        """Otherwise, what was learned with some values would be reported under others."""
        keys = {*stored.get("swept", ()), *self._record["swept"]} - _BUDGETS
        before, now = (_settings(record["overrides"], keys) for record in (stored, self._record))
        require(
            before == now,
            f"{location} holds the job with {before or 'default values'}, and this sweep would go on there with "
            f"{now or 'default values'}. Resume with the same values in the same order, or choose another run.dir.",
        )


def _settings(overrides: Sequence[str], keys: Collection[str]) -> str:
    values = {key_of(item): item.partition("=")[2] for item in overrides}
    return " ".join(f"{key}={values[key]}" for key in sorted(keys) if key in values)


def _digest(config: Mapping[str, Any]) -> str:
    return hashlib.sha256(repr(config).encode()).hexdigest()

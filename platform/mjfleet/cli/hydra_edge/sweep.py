"""Hydra multirun: a folder and a wandb run for each job, and a comparison at the end."""

import json
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.tables import print_table
from mjfleet.commands import command_line, printing_for, quoted
from mjfleet.config import note_modules, own_modules
from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.ray_runtime import connect, embedded_ray, ray_errors_as
from mjfleet.reporting.page import FILE_NAME, leave_report
from mjfleet.storage.folder import Folder, fetch, is_url, new_folder_name
from mjfleet.storage.run_folder import OUTPUTS
from mjfleet.training.run import Observer, Training

_JOB_FILE = "job.json"


def sweep(arguments: Arguments, launch: Callable[[Arguments], None]) -> None:
    require(  # the sweeper's own default is to minimize, and so to search for the lowest return
        arguments.value("hydra/sweeper") != "optuna" or arguments.value("hydra.sweeper.direction"),
        "say which way train.objective should go: hydra.sweeper.direction=maximize, or minimize",
    )
    location = arguments.value("run.dir") or new_folder_name("runs", "sweep")
    location = location if is_url(location) else str(fetch(location).absolute())  # jobs may start elsewhere
    folder = Folder(location)
    require(
        arguments.value("run.resume") or not folder.holds(*OUTPUTS, "0"),
        f"run.dir: {location} is in use already. Choose another folder, or add run.resume=true.",
    )
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mjfleet-")))
        extra = [f"run.dir={quoted(location)}", f"hydra.sweep.dir={quoted(str(scratch))}"]
        if arguments.value("hydra/launcher") == "ray":
            capacity = connect(FleetCfg(address=arguments.value("fleet.address") or _address_of(arguments)))
            if not capacity.cluster:
                cleanup.enter_context(embedded_ray(capacity.cores))
            cleanup.enter_context(ray_errors_as("a job's driver died. Add run.resume=true to continue the sweep"))
            extra += [
                # A job's driver that held a core could starve its own actors.
                "++hydra.launcher.ray.remote.num_cpus=0",
                # All folders on one machine. A retried driver would find its own folder taken.
                r"++hydra.launcher.ray.remote.resources={node\:__internal_head__:0.001}",
                "++hydra.launcher.ray.remote.max_retries=0",
                "++hydra.launcher.ray.remote.max_calls=1",
            ]
        own = [item for item in arguments.overrides if not item.startswith("run.dir=")]
        try:
            launch(replace(arguments, overrides=[*extra, *own]))
        finally:
            with printing_for(arguments.config_dirs):
                _compare(folder, scratch)


def _address_of(arguments: Arguments) -> str | None:
    return arguments.value("hydra.launcher.ray.init.address") or (
        "auto" if "fleet=cluster" in arguments.overrides else None
    )


def record_job(config: dict[str, Any]) -> Observer:
    """Point one job's config at its own folder and the sweep's group. The observer notes the job's result."""
    hydra, base = HydraConfig.get(), config["run"]["dir"]
    config["run"]["dir"] = f"{base}/{hydra.job.num}"
    if config["logger"]["mode"] != "disabled":
        config["logger"]["group"] = config["logger"]["group"] or "/".join(base.split("/")[-2:])
    config["fleet"]["queue"] = True
    overrides = [item for item in hydra.overrides.task if not item.startswith("run.")]

    class Recorder(Observer):
        def ended(self, run: Training, summary: Any) -> None:
            name = run.cfg.train.objective
            facts = {"overrides": overrides, "status": summary["status"], "objective": name, "trust": own_modules()}
            shown = [name, "episode/return", *(key for key in run.metrics if key.startswith("metrics/"))]
            run.folder.write_json(_JOB_FILE, facts | {"metrics": {key: run.metrics.get(key) for key in shown}})

    return Recorder()


def _compare(folder: Folder, scratch: Path) -> None:
    texts = folder.read_all(f"*/{_JOB_FILE}")
    jobs = [{"job": int(name.split("/")[0]), **json.loads(text)} for name, text in texts.items()]
    if not jobs:
        return
    jobs.sort(key=lambda job: job["job"])
    with folder.claimed(download=False):
        folder.write_json("sweep.json", jobs)
        for file in scratch.glob("optimization_results.yaml"):
            shutil.copy(file, folder.path)
        if leave_report(folder, folder.location):
            print(f"The curves of all jobs are in {folder.location}/{FILE_NAME}")
    note_modules(*(module for job in jobs for module in job.get("trust", ())))
    shared = set.intersection(*(set(job["overrides"]) for job in jobs))
    columns = list(dict.fromkeys(name for job in jobs for name in job["metrics"]))
    rows = []
    for job in jobs:
        values = ["" if job["metrics"].get(name) is None else f"{job['metrics'][name]:.4g}" for name in columns]
        rows.append([job["job"], " ".join(o for o in job["overrides"] if o not in shared), job["status"], *values])
    print_table(["job", "overrides", "status", *columns], rows)
    print(f"Compare the policies with:\n  {command_line('eval', checkpoint=folder.location)}")

"""Hydra multirun: a folder and a wandb run for each job, and a comparison at the end."""

import logging
import secrets
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch, sweeper_settings
from mjfleet.cli.hydra_edge.sweep_job import SweepJob, key_of, read_jobs
from mjfleet.cli.tables import print_table
from mjfleet.commands import command_line, printing_for, quoted
from mjfleet.config import note_modules
from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.ray_runtime import connect, embedded_ray, ray_errors_as
from mjfleet.reporting.page import FILE_NAME, leave_report
from mjfleet.storage.folder import Folder, fetch, is_url, new_folder_name
from mjfleet.storage.run_folder import OUTPUTS

log = logging.getLogger(__name__)


def sweep(
    base: Mapping[str, Any], name: str, arguments: Arguments, job: Callable[[dict[str, Any], SweepJob], Any]
) -> None:
    """Run `job` on each config of the sweep."""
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
    sweeper = sweeper_settings(base, name, arguments)
    swept = {key_of(key) for key in (*arguments.swept, *(sweeper.get("params") or ()))}
    seeding = _repeatable_draws(sweeper, read_jobs(folder))
    log.info("If this sweep is stopped, run it again with run.dir=%s run.resume=true.", shlex.quote(location))
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mjfleet-")))
        extra = [f"run.dir={quoted(location)}", f"hydra.sweep.dir={quoted(str(scratch))}"]
        if arguments.value("hydra/launcher") == "ray":
            capacity = connect(FleetCfg(address=arguments.value("fleet.address") or _address_of(arguments)))
            if not capacity.cluster:
                cleanup.enter_context(embedded_ray(capacity.cores, logins=True))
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
            each = replace(arguments, overrides=[*extra, *own, *seeding])
            launch(base, name, each, lambda config: job(config, SweepJob(config, swept)))
        finally:
            with printing_for(arguments.config_dirs):
                _compare(folder, scratch)


def _address_of(arguments: Arguments) -> str | None:
    return arguments.value("hydra.launcher.ray.init.address") or (
        "auto" if "fleet=cluster" in arguments.overrides else None
    )


def _repeatable_draws(sweeper: Mapping[str, Any], jobs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Overrides that seed a sampler. A resumed search then draws the same trials, and finds their results stored."""
    if not (sampler := sweeper.get("sampler")):
        return []
    seed = sampler.get("seed")
    if jobs:
        seed = jobs[0].get("sampler_seed") if seed is None else seed
        require(
            seed is not None and not sweeper.get("storage"),
            "run.resume: this search would not draw its earlier trials again, since its sampler had no seed or its "
            "study has a storage. Go on in another run.dir.",
        )
    if "seed" not in sampler:
        return []
    return [f"hydra.sweeper.sampler.seed={secrets.randbits(31) if seed is None else seed}"]


def _compare(folder: Folder, scratch: Path) -> None:
    if not (jobs := read_jobs(folder)):
        return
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

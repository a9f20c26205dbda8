"""Logs to wandb. Whatever goes wrong there is a warning, since the folder has all the results too."""

import json
import logging
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from mjfleet.cli.hydra_edge.schema import LoggerCfg
from mjfleet.errors import ConfigError
from mjfleet.storage.folder import Folder
from mjfleet.storage.run_folder import checkpoint_files
from mjfleet.training.run import Observer, Training

if TYPE_CHECKING:
    from mjfleet.evaluation.periodic import PeriodicEvaluation
    from mjfleet.evaluation.results import Results

log = logging.getLogger(__name__)


class Tracker(Observer):
    reads_checkpoints = False

    def __init__(self, cfg: LoggerCfg, periodic: "PeriodicEvaluation | None" = None) -> None:
        self._cfg, self._periodic = cfg, periodic
        self._run: Any = None

    def started(self, run: Training) -> None:
        with _guarded("start"):
            self._run = _start(self._cfg, run.folder, run.config, run.driver.task.cfg.name, "train")
            if self._run:
                self._run.define_metric("env_steps")
                self._run.define_metric("*", step_metric="env_steps")

    def iterated(self, run: Training, metrics: Mapping[str, float]) -> None:
        if self._run:
            with _guarded("log"):
                results = self._periodic and self._periodic.latest
                video = run.folder.path / f"videos/{run.driver.iteration:07d}.mp4"
                self._run.log(dict(metrics) | (_panels(results, video) if results else {}))

    def ended(self, run: Training, summary: Mapping[str, Any]) -> None:
        if not self._run:
            return
        with _guarded("save the checkpoint"):
            import wandb

            self._run.summary.update(dict(summary))
            files = [*checkpoint_files(run.folder.path)[-1:], *run.folder.path.glob("checkpoints/best.pt")]
            if files and self._cfg.artifacts:
                artifact = wandb.Artifact(f"checkpoints-{self._run.id}", type="model", metadata=dict(summary))
                for file in files:
                    artifact.add_file(str(file))
                self._run.log_artifact(artifact)
        with _guarded("finish"):
            self._run.finish(exit_code=int(summary["status"] == "failed"))
            _stop_service()  # in a sweep's job, Ray would kill it before wandb's exit hook, which then raises


class SearchTracker:
    """Logs each round's figures, and at the end the folder's report."""

    def __init__(self, cfg: LoggerCfg, folder: Folder, config: Any, task: str, kind: str) -> None:
        self._settings, self._folder, self._kind = (cfg, folder, config, task, kind), folder, kind
        self._run: Any = None

    def __enter__(self) -> Self:
        with _guarded("start"):
            self._run = _start(*self._settings)
        return self

    def log(self, figures: Mapping[str, float]) -> None:
        if self._run:
            with _guarded("log"):
                self._run.log({f"{self._kind}/{name}": value for name, value in figures.items()})

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        if not self._run:
            return
        with _guarded("finish"):
            import wandb

            if not failure:
                report = wandb.Html((self._folder.path / "report.html").read_text("utf-8"), inject=False)
                self._run.log({f"{self._kind}/report": report})
            self._run.finish(exit_code=int(failure is not None))


def log_evaluation(cfg: LoggerCfg, results: "Results", folder: Folder, config: Any, video: Path | None) -> None:
    with _guarded("log the evaluation"):
        if run := _start(cfg, folder, config, results.summary["task"], "eval"):
            import wandb

            with run:
                episodes = [results.episode(row) for row in range(len(results.causes))]
                report = wandb.Html((folder.path / "report.html").read_text("utf-8"), inject=False)
                run.log(_panels(results, video) | {"eval/episodes": _table(episodes), "eval/report": report})
                for entry in results.summary["checkpoints"][:1]:
                    run.summary.update({f"eval/{name}": item["mean"] for name, item in entry["measures"].items()})


def _start(cfg: LoggerCfg, folder: Folder, config: Any, task: str, job_type: str) -> Any:
    if cfg.mode == "disabled":
        return None
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    mode, reason = _choose_mode(cfg)
    if mode == "disabled":
        log.info("wandb is off, because %s.", reason)
        return None
    import wandb

    record = folder.path / "wandb.json"  # so that a resumed run continues the same wandb run
    if not record.exists():
        folder.write_json(record.name, {"id": secrets.token_hex(8)})
    options = {
        "id": json.loads(record.read_text())["id"],
        "project": cfg.project,
        "entity": cfg.entity,
        "name": cfg.name or f"{task}/{Path(folder.location).name}",
        "group": cfg.group,
        "job_type": job_type,
        "tags": cfg.tags,
        "config": config,
        "dir": folder.path.absolute(),  # wandb's service may have started in another directory
        "reinit": "create_new",
        "settings": wandb.Settings(
            silent=True, console="off", init_timeout=cfg.timeout_s, finish_timeout=10 * cfg.timeout_s
        ),
    }
    if mode == "offline":
        level = logging.WARNING if cfg.mode == "online" else logging.INFO
        log.log(level, "wandb logs offline, for `wandb sync`, because %s.", reason)
    else:
        try:
            run = wandb.init(mode="online", resume="allow", allow_val_change=True, **options)
            log.info("wandb logs online, because %s: %s", reason, run.url)
            return run
        except Exception as error:
            # Its service reports a refusal as a plain CommError, with the HTTP status in the text.
            refused = isinstance(error, wandb.errors.AuthenticationError) or re.search(r"error 40[13]\b", str(error))
            cause = "wandb refused the login" if refused else f"Cannot reach wandb ({type(error).__name__})"
            log.warning("%s, so this is logged offline, for `wandb sync`.", cause)
            _stop_service()  # it would keep trying, under the same id
    return wandb.init(mode="offline", **options)


def _choose_mode(cfg: LoggerCfg) -> tuple[str, str]:
    """`online`, `offline` or `disabled`, and why."""
    if cfg.mode == "offline":
        return "offline", "logger.mode is offline"
    settings = _settings()
    if cfg.mode == "auto" and settings.mode in ("disabled", "offline", "dryrun"):
        source = "WANDB_MODE" if os.environ.get("WANDB_MODE") else "the mode in wandb's settings file"
        return "disabled" if settings.mode == "disabled" else "offline", f"{source} is {settings.mode}"
    try:
        if logged_in():
            return "online", f"it has a login for {settings.base_url}"
    except ConfigError as error:
        return "offline", str(error)
    return "offline", f"it has no login for {settings.base_url}. Run `wandb login` to log online"


def _settings() -> Any:
    """Those that `wandb.init` starts from. A bare `wandb.Settings()` reads neither its files nor the environment."""
    from wandb.sdk import wandb_setup

    return wandb_setup.singleton().settings


def _stop_service() -> None:
    import wandb

    with suppress(SystemExit):  # how wandb reports that its service failed
        wandb.teardown()


def logged_in() -> bool:
    """Whether wandb finds credentials for its server. It neither prompts nor uses the network for that."""
    from wandb.errors import AuthenticationError
    from wandb.sdk.lib import wbauth

    try:
        found = wbauth.authenticate_session(
            host=_settings().base_url, source="mjfleet", prompt=False, verify=False, update_session=False
        )
    except AuthenticationError as error:
        raise ConfigError(f"the wandb login cannot be used: {str(error).rstrip('.')}") from error
    return found is not None


def _panels(results: "Results", video: Path | None) -> dict[str, Any]:
    import wandb

    from mjfleet.evaluation.results import describe_place

    rows = [
        {
            "cell": describe_place(cell),
            "series": describe_place(cell | {"point": dict(list(cell["point"].items())[1:])}),
            **{name: cell[name] for name in ("checkpoint", "backend", "variant", "held_out")},
            **{f"sweep/{name}": value for name, value in cell["point"].items()},
            **{f"{name}{suffix}": item[key] for name, item in cell["measures"].items() for key, suffix in _BOUNDS},
        }
        for cell in results.summary["cells"]
    ]
    panels = {
        "eval/cells": _table(rows),
        "eval/by_cell": wandb.plot.bar(_table(rows), "cell", "success", title="Success"),
    }
    for name in list(results.matrix.cfg.sweep)[:1]:
        panels["eval/robustness"] = wandb.plot.line(
            _table(rows), f"sweep/{name}", "success", "series", title=f"Success by {name}"
        )
    return panels | ({"eval/worst_episode": wandb.Video(str(video), format="mp4")} if video and video.exists() else {})


_BOUNDS = (("mean", ""), ("low", "_low"), ("high", "_high"))


def _table(rows: list[dict[str, Any]]) -> Any:
    import wandb

    return wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])


@contextmanager
def _guarded(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("wandb could not %s: %s", what, error)

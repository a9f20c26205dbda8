"""Logs a run to wandb."""

import logging
import os
from collections.abc import Mapping
from typing import Any

from mjfleet.cli.schema import LoggerCfg
from mjfleet.fleet.training import Observer, Training

log = logging.getLogger(__name__)


class Tracker(Observer):
    def __init__(self, cfg: LoggerCfg) -> None:
        self._cfg = cfg
        self._run: Any = None

    def started(self, run: Training) -> None:
        cfg = self._cfg
        mode = (os.environ.get("WANDB_MODE") or "auto") if cfg.mode == "auto" else cfg.mode
        if mode == "disabled":
            return
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        if mode != "offline" and not _logged_in():  # wandb would prompt for a key
            if mode == "online":
                log.warning("wandb has no login, so the run is logged offline. Run `wandb login` to change that.")
            mode = "offline"
        self._run = wandb.init(
            project=cfg.project,
            entity=cfg.entity,
            name=cfg.name or f"{run.driver.task.cfg.name}/{run.folder.path.name}",
            group=cfg.group,
            tags=cfg.tags,
            config=run.config,
            dir=run.folder.path,
            mode="offline" if mode == "offline" else "online",
            settings=wandb.Settings(silent=True, console="off"),
        )
        self._run.define_metric("*", step_metric="env_steps")

    def iterated(self, run: Training, metrics: Mapping[str, float]) -> None:
        if self._run:
            self._run.log(dict(metrics))

    def ended(self, run: Training, summary: Mapping[str, Any]) -> None:
        if self._run:
            self._run.summary.update(dict(summary))
            self._run.finish(exit_code=int(summary["status"] == "failed"))


def _logged_in() -> bool:
    """Whether wandb would find credentials, without asking its service."""
    from wandb.sdk.lib import wbauth

    host = os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")
    return bool(
        os.environ.get("WANDB_API_KEY")
        or os.environ.get("WANDB_IDENTITY_TOKEN_FILE")
        or wbauth.read_netrc_auth(host=host)
    )

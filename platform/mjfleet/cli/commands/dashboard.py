"""`mjfleet dashboard`: a wandb workspace for mjfleet's metrics."""

from collections.abc import Sequence
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.errors import ConfigError, RunError, require

# Each panel is a title, and a pattern of the metrics that it draws against `env_steps`.
SECTIONS = {
    "Learning": {
        "Return": "^episode/return$",
        "Success": "^episode/success$",
        "Task metrics": "^metrics/",
        "Reward terms": "^reward/",
        "Endings": "^termination/",
        "Learner": "^learn/",
    },
    "Variants": {name.capitalize(): f"^variant/.*/{name}$" for name in ("success", "return", "worlds")},
    "Backends": {"Return": "^fleet/(pool|warp)/return$", "Steps/s of one actor": "^fleet/(pool|warp)/steps_per_s$"},
    "Actors": {
        "Steps/s": "^fleet/actor/.*/steps_per_s$",
        "Worlds": "^fleet/actor/.*/worlds$",
        "Restarts and diverged worlds": "^fleet/(actor_restarts|diverged)$",
        "Seconds in a round": "^time/(collect|learn|iteration)$",
    },
    "Randomization": {"Ranges": "^randomization/", "Terrain levels": "^terrain/"},
    "Evaluation": {"Success": "^eval/success$", "Return": "^eval/return$"},
}


def workspace(entity: str, project: str) -> Any:
    try:
        from wandb_workspaces import workspaces
        from wandb_workspaces.reports import v2 as panels
    except ImportError as error:
        raise ConfigError("the dashboard needs wandb-workspaces: install mjfleet's `dashboard` extra") from error
    sections = []
    for name, plots in SECTIONS.items():
        shown: list[Any] = [
            panels.LinePlot(title=title, x="env_steps", metric_regex=rule) for title, rule in plots.items()
        ]
        if name == "Evaluation":
            shown += [
                panels.MediaBrowser(media_keys=["eval/worst_episode"]),
                panels.WeavePanelSummaryTable(table_name="eval/cells"),
            ]
        sections.append(workspaces.Section(name=name, panels=shown, is_open=True))
    settings = workspaces.WorkspaceSettings(x_axis="env_steps")
    return workspaces.Workspace(entity=entity, project=project, name="mjfleet", sections=sections, settings=settings)


def main(arguments: Sequence[str]) -> None:
    from mjfleet.cli.loggers.tracking import logged_in

    parsed = Arguments.parse(arguments)
    parsed.only("dashboard", ("logger.entity", "logger.project"))
    require(entity := parsed.value("logger.entity"), "give logger.entity=TEAM")
    layout = workspace(str(entity), str(parsed.value("logger.project") or "mjfleet"))
    require(logged_in(), "wandb has no login. Run `wandb login` first.")
    try:
        print(f"The dashboard is at {layout.save().url}")
    except Exception as error:
        raise RunError(f"wandb did not take the dashboard: {error}") from error

"""Which logged keys go into which chart, and which charts into which section."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

_LINES_IN_A_CHART = 8  # more would not be told apart by colour


@dataclass(frozen=True)
class Section:
    title: str
    note: str
    patterns: tuple[str, ...]
    """Of its keys. Those that differ only in the group `line` share a chart, and the group `title` names it."""
    logarithmic: bool = False
    """Whether values that span orders of magnitude get such an axis."""


SECTIONS = (
    Section(
        "Episodes",
        "Means over the last 100 episodes, or over a round's if it had more. Length is in steps. Until an episode "
        "has ended, return and length are those of the running ones.",
        ("episode/(?P<title>return)", "episode/(?P<title>success)", "episode/(?P<title>length)"),
    ),
    Section("Reward terms", "Each weighted term, per second, averaged over the round.", ("reward/(?P<title>.+)",)),
    Section("Metrics", "The task's own measures.", ("metrics/(?P<title>.+)",)),
    Section("Evaluation", "Fixed episodes, run along the way.", ("eval/(?P<title>.+)",)),
    Section(
        "Terminations",
        "The share of recent episodes that each cause ended, and counts in each round.",
        ("termination/(?P<line>.+)", "episode/count", "fleet/diverged", "diverged/(?P<line>.+)"),
    ),
    Section(
        "Variants",
        "Recent episodes by variant, and the number of worlds that have each.",
        ("variant/[^/]+/(?P<line>.+)/(return|length|success|worlds)",),
    ),
    Section(
        "Ranges and curricula",
        "What was in force in each round. A range has a line for each of its ends.",
        ("curriculum/.+", "terrain/level", "terrain/(?P<line>.+)/level", "randomization/(?P<title>.+)/(low|high)"),
    ),
    Section("Learner", "The algorithm's figures for each update.", ("learn/(?P<title>.+)",), logarithmic=True),
    Section(
        "Speed",
        "Env steps per second of whole rounds, learning included, and times in seconds.",
        ("fleet/steps_per_s", "time/(?P<line>iteration|collect|learn)", "time/.+"),
    ),
    Section(
        "Fleet",
        "By actor and by backend. These speeds are those of one actor, while it collects.",
        (r"fleet/actor/(?P<line>\d+)/.+", "fleet/(?P<line>pool|warp)/.+", "fleet/.+"),
    ),
    Section("Other", "Everything else that was logged.", (".*",)),
)


@dataclass
class Panel:
    """What one chart shows."""

    title: str
    keys: dict[str, str] = field(default_factory=dict)
    """With the label of each one's line, which is empty if the title says it all."""


def arrange(keys: Iterable[str], share_charts: bool) -> dict[Section, list[Panel]]:
    """Every key once, apart from the counters. Charts are shared only while colour need not tell runs apart."""
    left = [key for key in dict.fromkeys(keys) if key not in ("iteration", "env_steps")]
    arranged = {}
    for section in SECTIONS:
        panels: list[Panel] = []
        for pattern in section.patterns:
            matches = {key: match for key in left if (match := re.fullmatch(pattern, key, re.DOTALL))}
            left = [key for key in left if key not in matches]
            panels += _panels(matches.values(), share_charts)
        if panels:
            arranged[section] = panels
    return arranged


def _panels(matches: Iterable[re.Match[str]], share_charts: bool) -> list[Panel]:
    by_title: dict[str, list[Panel]] = {}
    for match in matches:
        key, parts = match.string, match.groupdict()
        title, label = parts.get("title", key), ""
        if share_charts and "line" in parts:
            title, label = f"{key[: match.start('line')]}*{key[match.end('line') :]}", parts["line"]
        panels = by_title.setdefault(title, [Panel(title)])
        if len(panels[-1].keys) == _LINES_IN_A_CHART:
            panels.append(Panel(title))
        panels[-1].keys[key] = label
    return [panel for panels in by_title.values() for panel in panels]

"""What a stress search adds to an evaluation's report."""

from typing import Any

from mjfleet.evaluation.report.sections import Section
from mjfleet.evaluation.results import format_estimate


def stress_sections(found: dict[str, Any]) -> list[Section]:
    bar, episodes = f"{found['failure_rate']:.0%}", found["episodes"]["search"]
    findings = []
    for finding in found["findings"]:
        needs = [f"{item['term']} at {finding['pin'][item['term']]:.3g}" for item in finding["needs"]]
        confirmed = "yes" if 1 - finding["success"]["mean"] >= found["failure_rate"] else "no"
        findings.append(
            [
                ", ".join([*finding["variants"], *needs]) or "with no term off its middle",
                format_estimate(finding["success"], "success"),
                confirmed,
                "; ".join(f"{item['term']} {_margin(item)}" for item in finding["needs"]),
                finding["replay"],
            ]
        )
    terms = [
        [
            term["term"],
            term["worse_half"],
            format_estimate(term["more_failures"], "success", signed=True),
            f"{term['return_lost']:.3g}",
            "; ".join(map(_margin, term["margins"])),
        ]
        for term in found["terms"]
    ]
    note = f"The mildest conditions that were found to fail {bar} of episodes or more, in {episodes:,} episodes."
    return [
        Section(
            "Stress: failures",
            f"{note} Terms that are not named change as little as they can. All figures are from fresh seeds.",
            ("condition", "success", "confirmed", "margins, with the others held", "command"),
            findings or [["none was found within the terms' widest ranges", "", "", "", ""]],
        ),
        Section(
            "Stress: which terms matter",
            "The worse half of each term's widest range against the other, while all terms vary. A margin is for that "
            "term alone, and its brackets hold the last value that surely holds and the first that surely fails.",
            ("term", "worse half", "more failures", "return lost", "margin alone"),
            terms,
        ),
    ]


def _margin(margin: dict[str, Any]) -> str:
    if margin["holds_until"] == margin["to"]:
        return f"holds to {margin['to']:.3g}"
    if margin["fails_at"] is None:
        return f"holds to {margin['to']:.3g}, though not surely"
    beyond = f"beyond {margin['to']:.3g}"
    at, surely = (beyond if margin[key] is None else f"{margin[key]:.3g}" for key in ("fails_at", "surely_fails_at"))
    holds = "none" if margin["holds_until"] is None else f"{margin['holds_until']:.3g}"
    return f"fails from {at} [{holds}, {surely}]"

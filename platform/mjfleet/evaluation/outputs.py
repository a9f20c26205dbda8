"""The files of an evaluation."""

import base64
import csv
import io
import json
from pathlib import Path
from typing import Any

import jinja2

from mjfleet.commands import command_line
from mjfleet.evaluation.charts import charts
from mjfleet.evaluation.results import Results, describe_place, format_estimate
from mjfleet.storage.files import write_atomically


def write_outputs(results: Results, folder: Path, location: str) -> None:
    """`location` is where users will find `folder`."""
    write_atomically(folder / "episodes.csv", _csv(results).encode())
    write_atomically(folder / "eval.json", json.dumps(results.summary, indent=2, ensure_ascii=False).encode())
    write_atomically(folder / "report.html", _html(results, location).encode())


def verdict(results: Results) -> list[str]:
    """What a reader in a hurry should know, a sentence each."""
    summary, lines = results.summary, []
    for entry in summary["checkpoints"]:
        lines.append(
            f"{entry['checkpoint']} succeeds in {format_estimate(entry['measures']['success'], 'success')} of episodes."
        )
        own = [cell for cell in summary["cells"] if cell["checkpoint"] == entry["checkpoint"]]
        weakest = min(own, key=lambda cell: (cell["measures"]["success"]["mean"], cell["measures"]["return"]["mean"]))
        if len(own) > 1:
            success = format_estimate(weakest["measures"]["success"], "success")
            lines[-1] += f" It is weakest at {describe_place(weakest, ('backend', 'variant'))}: {success}."
    for entry in summary["comparisons"]:
        lines.append(f"{entry['checkpoint']} against {entry['baseline']}: {_judge(entry['difference'])}.")
    for entry in summary["backend_gap"]:
        lines.append(f"{entry['checkpoint']} on Warp against CPU MuJoCo: {_judge(entry['difference'])}.")
    for item in summary["failures"][:5]:
        side = "min" if item["min"] is not None and not item["value"] >= item["min"] else "max"
        lines.append(
            f"{item['measure']} is {item['value']:.3g} at {describe_place(item)}; its {side} is {item[side]:g}."
        )
    return lines


def _judge(difference: dict[str, Any]) -> str:
    def one(measure: str) -> str:
        gap = difference[measure]
        word = "higher" if gap["low"] > 0 else "lower" if gap["high"] < 0 else "not clearly different"
        return f"{measure} is {word}, {format_estimate(gap, measure, signed=True)}"

    return f"{one('success')}; {one('return')}"


def _csv(results: Results) -> str:
    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"  # a spreadsheet would run it as a formula
        return int(value) if isinstance(value, bool) else value

    rows = [results.episode(row) for row in range(len(results.causes))]
    csv.writer(text := io.StringIO()).writerows([rows[0].keys(), *(map(cell, row.values()) for row in rows)])
    return text.getvalue()


def _html(results: Results, location: str) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html").render(
        summary=results.summary,
        measures=results.matrix.measures,
        verdict=verdict(results),
        charts=[(title, caption, base64.b64encode(svg).decode()) for title, caption, svg in charts(results)],
        estimate=format_estimate,
        place=describe_place,
        replay=lambda row: command_line("play", evaluation=location, row=row),
    )

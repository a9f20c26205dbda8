"""The files of an evaluation."""

import base64
import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path

from mjfleet.commands import command_line
from mjfleet.evaluation.clips import describe_failures
from mjfleet.evaluation.report.charts import charts
from mjfleet.evaluation.report.sections import Section, render
from mjfleet.evaluation.report.verdict import verdict
from mjfleet.evaluation.results import Results, describe_place, format_estimate, side_of_training
from mjfleet.storage.files import write_atomically
from mjfleet.text import spreadsheet_text


def write_outputs(results: Results, folder: Path, location: str, sections: Sequence[Section] = ()) -> None:
    """`location` is where users will find `folder`. `sections` come first in the report."""
    write_atomically(folder / "episodes.csv", _csv(results).encode())
    write_atomically(folder / "eval.json", json.dumps(results.summary, indent=2, ensure_ascii=False).encode())
    write_atomically(folder / "report.html", _html(results, location, sections).encode())


def _csv(results: Results) -> str:
    def cell(value: object) -> object:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return int(value) if isinstance(value, bool) else value

    rows = [results.episode(row) for row in range(len(results.causes))]
    csv.writer(text := io.StringIO()).writerows([rows[0].keys(), *(map(cell, row.values()) for row in rows)])
    return text.getvalue()


def _html(results: Results, location: str, sections: Sequence[Section]) -> str:
    return render(
        "report.html",
        sections=sections,
        summary=results.summary,
        measures=results.matrix.measures,
        verdict=verdict(results.summary),
        charts=[(title, caption, base64.b64encode(svg).decode()) for title, caption, svg in charts(results)],
        estimate=format_estimate,
        place=describe_place,
        failures=describe_failures,
        side=side_of_training,
        replay=lambda row: command_line("play", evaluation=location, row=row),
    )

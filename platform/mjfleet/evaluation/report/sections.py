"""The parts of a page that a search writes, as plain data."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

STYLE = {
    "text.parse_math": False,  # names are text, dollar signs and all
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "svg.hashsalt": "mjfleet",
}


@dataclass
class Section:
    title: str
    note: str = ""
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    figure: Callable[[], Figure] | None = None

    @property
    def svg(self) -> str:
        """In base64."""
        assert self.figure is not None
        with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
            self.figure().savefig(content := io.BytesIO(), format="svg", metadata={"Date": None})
        return base64.b64encode(content.getvalue()).decode()


def render(template: str, **values: object) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(template).render(**values)


def page(title: str, verdict: Sequence[str], sections: Sequence[Section]) -> bytes:
    return render("page.html", title=title, verdict=verdict, sections=sections).encode()

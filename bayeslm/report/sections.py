"""A self-contained HTML page, made of sections."""

import base64
from dataclasses import dataclass, field

import jinja2
from matplotlib.figure import Figure

from bayeslm.errors import printable
from bayeslm.report.style import image_bytes
from bayeslm.results.presentation.summary import Table


@dataclass
class Section:
    """A heading of the page, and what stands under it."""

    title: str
    lines: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    images: list[dict[str, object]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def plot(self, figure: Figure, caption: str) -> "Section":
        """Add a figure, and return the section."""
        width = round(figure.get_figwidth() * 96)
        self.images.append(
            {
                "png": base64.b64encode(image_bytes(figure)).decode(),
                "caption": caption,
                "width": width,
            }
        )
        return self


def html_page(title: str, lines: list[str], sections: list[Section]) -> str:
    """The whole page, with its images inside it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayeslm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["printable"] = printable
    return environment.get_template("page.html").render(title=title, lines=lines, sections=sections)

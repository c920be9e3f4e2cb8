"""Self-contained HTML pages: templates that escape all text, and figures held inside them."""

import base64
import io
import math
from typing import Any

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure

_LARGEST_IN_FULL = 1e10
"""A value under this is written without an exponent."""


def picture(figure: Figure) -> str:
    """A figure as the source of an `img`, inside which nothing can run."""
    buffer = io.BytesIO()
    no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "pedigibbs"}):
        figure.savefig(buffer, format="svg", dpi=150, metadata=no_metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def number(value: Any, digits: int = 3) -> str:
    """A value for people: a few significant digits, and no exponent unless it is extreme."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "–" if value is None else str(value)
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.{digits}g}")
    needs_no_decimals = 10 ** (digits - 1) <= abs(rounded) < _LARGEST_IN_FULL
    if isinstance(value, int) or value == 0 or needs_no_decimals:
        return f"{value:z,.0f}"
    return f"{value:#.{digits}g}".replace(".e", "e")


def share(value: float) -> str:
    """A probability or a reliability, to two decimals."""
    return f"{value:.2f}" if math.isfinite(value) else "–"


def page(template: str, **content: Any) -> str:
    """Fill in one of the package's HTML templates."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pedigibbs.answering.reports"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"number": number, "picture": picture, "share": share}
    return environment.get_template(template).render(**content)

"""How a result shows itself in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import Any

from nrf.report.table import remarks
from nrf.runs.results import Chi


def summary_html(result: Chi) -> str:
    """Return a table of its components, axes, error, warnings and notes."""
    error = result.estimated_error
    rows = [("components", " ".join(result.components))]
    rows += [(name, _extent(list(values))) for name, values in result.axes.items()]
    rows += [("method", result.method)]
    rows += [("estimated error", "not measured" if error is None else f"{error:.1e} of the peak")]
    rows += [("warning", each) for each in result.warnings]
    rows += [("note", each) for each in remarks(result)]
    left = 'style="text-align: left"'
    cells = (f"<tr><th {left}>{escape(a)}</th><td {left}>{escape(b)}</td></tr>" for a, b in rows)
    # The class keeps a notebook from reading a user's $…$ as a formula.
    caption = f"<caption {left}>nrf.{type(result).__name__}</caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{"".join(cells)}</table>'


def _extent(values: Sequence[Any]) -> str:
    if isinstance(values[0], str):
        return ", ".join(values)
    if len(values) == 1:
        return f"{values[0]:.6g}"
    return f"{len(values)} values from {min(values):.6g} to {max(values):.6g}"

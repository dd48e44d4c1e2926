"""How a run shows in a notebook."""

import base64
from collections.abc import Mapping
from html import escape
from typing import Any

from pollctl_fem.figures import answer, style
from pollctl_fem.figures.overview import overview
from pollctl_fem.figures.record import Record


def html(summary: Mapping[str, Any], run: Record | None) -> str:
    """Without the run's fields, only what its summary says."""
    warnings = summary.get("warnings", [])
    parts = [f"<p><strong>Warning: {escape(text)}.</strong></p>" for text in warnings]
    parts.append(
        f"<p>{escape(' '.join(answer.sentences(run)) if run else answer.verdict(summary))}</p>"
    )
    if run:
        data = base64.b64encode(style.render(overview(run, title=""), dpi=110)).decode()
        parts.append(f'<img alt="the states and controls" src="data:image/png;base64,{data}">')
    names = "".join(f"<th>{escape(name)}</th>" for name in summary["terms"])
    values = "".join(f"<td>{value:.6g}</td>" for value in summary["terms"].values())
    parts.append(f"<table><tr>{names}</tr><tr>{values}</tr></table>")
    if notes := [note for note in summary.get("notes", []) if note not in warnings]:
        items = "".join(f"<li>{escape(note)}</li>" for note in notes)
        parts.append(f"<details><summary>{len(notes)} note(s)</summary><ul>{items}</ul></details>")
    return "\n".join(parts)

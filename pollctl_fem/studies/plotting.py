"""A study's chart is a courtesy: its failure must not cost the study."""

from typing import Any

from pollctl_fem.runs.terminal import Printer


def optional_chart(name: str, printer: Printer, *data: Any) -> dict[str, bytes]:
    """The files of the chart of that name, or none and a warning."""
    try:
        from pollctl_fem.figures import changes, charts, style

        draw = getattr(charts, name, None) or getattr(changes, name)
        return style.both_formats(name, draw(*data))
    except Exception as error:
        printer.line(f"warning: the results are saved, but their plot failed: {error}")
        return {}

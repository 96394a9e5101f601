"""What the hidden code blocks of pages use to put generated content on the page."""

import base64
import html
from pathlib import Path
from typing import Any

import typer.main

from planners.cli.app import app
from planners.experiments.tables import markdown_text


def figure(path: str, description: str) -> str:
    """HTML that shows an SVG file which a page's code has written."""
    data = base64.b64encode(Path(path).read_bytes()).decode()
    alt = html.escape(description)
    return f'<img class="figure" alt="{alt}" src="data:image/svg+xml;base64,{data}">'


def command_reference() -> str:
    """Markdown with a section for each command, made from the commands themselves."""
    group: Any = typer.main.get_command(app)
    return "\n".join(_section(name, command) for name, command in group.commands.items())


def _section(name: str, command: Any) -> str:
    usage, rows = ["decpomdp", name], []
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            spelt = parameter.metavar or parameter.name.upper()
        else:
            value = "" if parameter.is_flag else f" {parameter.metavar or parameter.name.upper()}"
            spelt = parameter.opts[0] + value
        if parameter.required or parameter.param_type_name == "argument":
            usage.append(spelt)
        text = markdown_text(parameter.help or "").replace("\\`", "`")
        if parameter.default is not None and parameter.default is not False:
            text += f" Default: `{parameter.default}`."
        rows.append(f"| `{spelt}` | {text} |\n")
    return (
        f"## {name}\n\n{command.help}\n\n```text\n{' '.join(usage)} [OPTIONS]\n```\n\n"
        f"| argument | meaning |\n|---|---|\n{''.join(rows)}"
    )

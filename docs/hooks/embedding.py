"""What the hidden code blocks of pages use to put generated content on the page."""

import base64
import html
import io
from pathlib import Path
from typing import Any

import typer.main

import decpomdp_envs as dp
from planners.cli.app import app
from planners.experiments.tables import markdown_text


def figure(path: str, description: str) -> str:
    """HTML that shows an SVG file which a page's code has written."""
    return _image(Path(path).read_bytes(), "svg+xml", description)


def frame(name: str, params: dict[str, int], description: str) -> str:
    """HTML that shows a built-in's own picture, after two steps of random actions."""
    from matplotlib.image import imsave

    env = dp.gym_env(name, horizon=5, params=params, render_mode="rgb_array")
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(2):
        env.step(env.action_space.sample())
    imsave(file := io.BytesIO(), env.render(), format="png")
    return _image(file.getvalue(), "png", description)


def _image(content: bytes, kind: str, description: str) -> str:
    data, alt = base64.b64encode(content).decode(), html.escape(description)
    return f'<img class="figure" alt="{alt}" src="data:image/{kind};base64,{data}">'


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

"""Rewrite the generated tables of the pages, so that they can be read without a build.

    python docs/hooks/generate.py [--pictures]

A table stands between `<!-- generated: NAME -->` and `<!-- end -->`. With `--pictures`, the
pictures are drawn again too, which needs the extra `plots`.
"""

import math
import re
import sys
from pathlib import Path
from typing import Any

import typer.main

import decpomdp_envs as dp
import planners
from decpomdp_envs import limits
from decpomdp_envs.model.tabular.tables import MAX_REWARD
from planners.cli.app import app
from planners.experiments.tables import markdown_text
from planners.runtime.support import SUPPORT, Need

sys.path.append(str(Path(__file__).parent))
from comparisons import comparisons
from gallery import PAGES, draw
from pictures import draw_overview
from reference import summaries

DOCS = Path(__file__).parents[1]
_BLOCK = re.compile(r"(<!-- generated: ([\w\s.-]+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def current(text: str) -> str:
    """A page with each of its generated blocks made afresh."""

    def made(found: re.Match[str]) -> str:
        kind, *arguments = found[2].split()
        makers = {
            "api": summaries,
            "commands": commands,
            "limits": size_limits,
            "benchmark": benchmark,
            "gallery": gallery,
            "suite": suite,
            "support": support,
        }
        return f"{found[1]}\n{makers[kind](*arguments).strip()}\n\n{found[3]}"

    return _BLOCK.sub(made, text)


def table(header: str, rows: list[list[Any]]) -> str:
    """A column whose title ends in a colon is aligned to the right."""
    titles = header.split("|")
    rule = "|".join("--:" if title.endswith(":") else "---" for title in titles)
    lines = [[title.rstrip(":") for title in titles], *rows]
    first, *rest = ("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    return f"{first}|{rule}|\n{''.join(rest)}"


def support() -> str:
    """Say which method meets which need."""
    ways_of_auto = ("tables", "parts", "samples")

    def row(need: Need) -> list[str]:
        methods = [name for name in SUPPORT if need in SUPPORT[name].needs]
        shown = [name if name in ways_of_auto else f"`{name}`" for name in methods]
        return [need.value, ", ".join(shown)]

    return table("Planning for|Supported by", list(map(row, Need)))


def suite() -> str:
    def row(task: Any) -> list[Any]:
        values = (f"{value:.2f}" for value in (task.random, task.memoryless, task.best, task.bound))
        params = ", ".join(f"{name}={value}" for name, value in task.params.items())
        model = f"`{task.builtin}` {params}".strip()
        error = f"{task.stderr:.2f}" if task.stderr else ""
        return [f"`{task.name}`", task.group, model, task.horizon, *values, error]

    header = "Task|Group|Model|Horizon:|Random:|Memoryless:|Best:|Bound:|±:"
    return table(header, list(map(row, planners.learning_suite())))


def commands() -> str:
    group: Any = typer.main.get_command(app)
    return "\n".join(_command(name, command) for name, command in group.commands.items())


def _command(name: str, command: Any) -> str:
    usage = ["decpomdp", name]
    rows = []
    for parameter in command.params:
        spelt = parameter.metavar or parameter.name.upper()
        if parameter.param_type_name != "argument":
            spelt = parameter.opts[0] + ("" if parameter.is_flag else f" {spelt}")
        if parameter.required or parameter.param_type_name == "argument":
            usage.append(spelt)
        text = markdown_text(parameter.help or "").replace("\\`", "`")
        if parameter.default is not None and parameter.default is not False:
            text += f" Default: `{parameter.default}`."
        rows.append([f"`{spelt}`", text])
    opening = f"## {name}\n\n{command.help}\n\n```text\n{' '.join(usage)} [OPTIONS]\n```\n\n"
    return opening + table("Argument|Meaning", rows)


def size_limits() -> str:
    sections = {
        "Tabular models": {
            "Agents": limits.MAX_AGENTS,
            "States": limits.MAX_STATES,
            "Joint actions": limits.MAX_JOINT_ACTIONS,
            "Observations of one agent": limits.MAX_OBSERVATIONS,
            "Joint observations": limits.MAX_JOINT_OBSERVATIONS,
            "Stored entries": limits.MAX_ENTRIES,
            "Size of a reward": f"{MAX_REWARD:g}",
        },
        "Factored models": {
            "Agents": limits.MAX_FACTORED_AGENTS,
            "Variables, observations, helpers and terms, in all": limits.MAX_NODES,
            "Values of one variable, or one agent's actions or observations": limits.MAX_VALUES,
            "Cells of one rule's table": limits.MAX_TABLE_CELLS,
            "Cells of all different tables": limits.MAX_ENTRIES,
        },
        "Files": {
            "Text, decompressed": f"{limits.MAX_FILE_BYTES >> 20} MiB",
            "An `.npz`, decompressed": f"{limits.MAX_NPZ_BYTES >> 20} MiB",
            "Characters in a line": limits.MAX_LINE_LENGTH,
            "Cells of one table in a text file, zeros included": f"{limits.MAX_CELLS:.0e}",
        },
        "Rules and simulators": {
            "States, or one agent's observations, unless listed in advance": limits.MAX_DISCOVERED,
            "Characters in the names of those states, in all": limits.MAX_NAME_CHARACTERS,
            "Simulator steps: states times joint actions times samples": limits.MAX_SIMULATOR_STEPS,
            "Different outcomes that a simulator gives": limits.MAX_SAMPLED_OUTCOMES,
        },
    }
    parts = []
    for title, sizes in sections.items():
        rows = [
            [what, size if isinstance(size, str) else f"{size:,}"] for what, size in sizes.items()
        ]
        parts.append(f"## {title}\n\n{table('What|At most:', rows)}")
    return "\n".join(parts)


def benchmark(slug: str) -> str:
    """The picture, the sizes, and the published values beside ours."""
    page = PAGES[slug]
    sizes = [[f"`{name}`", *_sizes(dp.load(name))] for name in page.built_ins]
    values = "\n".join(
        f"{comparison.lead}\n\n{table(comparison.header, comparison.rows)}"
        for name in page.built_ins
        for comparison in comparisons(name, page.horizon)
    )
    return (
        f"![{page.caption}](../assets/benchmarks/{slug}.png)\n\n{page.caption}.\n\n"
        f"{table('Built-in|Agents:|States:|Actions:|Observations:', sizes)}\n"
        f"{values or page.without_values}"
    )


def _sizes(model: Any) -> list[str]:
    states = (
        len(model.states) if isinstance(model, dp.DecPOMDP) else math.prod(map(len, model.values))
    )
    count = f"{states:,}" if states < 10**7 else f"{states:.0e}"
    return [model.num_agents, count, _counts(model.actions), _counts(model.observations)]


def _counts(names_by_agent: Any) -> str:
    """Give the different numbers of names that the agents have, as in "3 or 5"."""
    return " or ".join(map(str, sorted(set(map(len, names_by_agent)))))


def gallery(group: str) -> str:
    cards = (
        f"- [![{page.caption}](../assets/benchmarks/{slug}.png)]({slug}.md)\n"
        f"  **[{page.title}]({slug}.md)** {page.task}\n"
        for slug, page in PAGES.items()
        if page.group == group
    )
    return f'<div class="gallery" markdown>\n\n{"".join(cards)}\n</div>'


if __name__ == "__main__":
    for path in DOCS.rglob("*.md"):
        stored = path.read_text(encoding="utf-8")
        fresh = current(stored)
        if fresh != stored:
            path.write_text(fresh, encoding="utf-8")
    if "--pictures" in sys.argv:
        for slug, page in PAGES.items():
            draw(page, DOCS / "assets" / "benchmarks" / f"{slug}.png")
        draw_overview(DOCS / "assets" / "overview.png")

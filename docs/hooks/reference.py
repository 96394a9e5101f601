"""The two forms of the API page: summaries in a clone, and the full reference on the site.

`api.md` names its objects in markers of the form `<!-- generated: api NAME... -->`. Below each,
`generate.py` writes their `summaries`. When the site is built, this hook replaces the whole block
with the directives from which mkdocstrings renders every docstring.
"""

import ast
import inspect
import json
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"<!-- generated: api\s(.*?) -->.*?<!-- end -->", re.DOTALL)

_WITHOUT_CONSTRUCTOR = {"merge_init_into_class": False}
_SHORT_NAME = {"show_root_full_path": False}
_MEMBERS_ONLY = {"show_root_heading": False, "show_root_toc_entry": False}
# The options of mkdocstrings that differ from those in mkdocs.yml, by the last part of a name.
_OPTIONS: dict[str, dict[str, Any]] = {
    "DecPOMDP": _WITHOUT_CONSTRUCTOR,
    "FactoredDecPOMDP": _WITHOUT_CONSTRUCTOR,
    "EnvView": {**_MEMBERS_ONLY, "heading_level": 4},
    "LearningTask": _SHORT_NAME | _WITHOUT_CONSTRUCTOR,
    "LearningSuite": _SHORT_NAME,
    "Sensitivity": _SHORT_NAME | _WITHOUT_CONSTRUCTOR,
    "sb3": _MEMBERS_ONLY,
    "benchmarl": _MEMBERS_ONLY,
}


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _BLOCK.sub(lambda block: "\n".join(map(_directive, block[1].split())), markdown)


def _directive(name: str) -> str:
    options = _OPTIONS.get(name.rpartition(".")[2])
    return f"::: {name}\n    options: {json.dumps(options)}\n" if options else f"::: {name}\n"


def summaries(*names: str) -> str:
    """List each object with its arguments, a link to its source and its summary line."""
    return "\n".join(line for name in names for line in _lines(name))


def _lines(name: str) -> Iterator[str]:
    module = ROOT / f"{name.replace('.', '/')}.py"
    if module.is_file():
        # A whole module is only parsed, since importing it may need an extra.
        for node in _documented(_parsed(module)):
            yield from _entry(f"{module.stem}.{node.name}", node, module)
        return
    target = inspect.unwrap(pkgutil.resolve_name(name))
    source = Path(inspect.getfile(target))
    (node,) = [node for node in _documented(_parsed(source)) if node.name == target.__name__]
    is_exported = name.count(".") == 1
    label = name.replace("decpomdp_envs.", "dp.") if is_exported else node.name
    yield from _entry(label, node, source)


def _entry(label: str, node: ast.FunctionDef | ast.ClassDef, source: Path) -> Iterator[str]:
    link = f"[`{label}`](../{source.relative_to(ROOT).as_posix()})"
    if isinstance(node, ast.FunctionDef):
        yield f"- {link}`({_arguments(node)})`: {_summary(node)}"
        return
    yield f"- {link}: {_summary(node)}"
    for member in _documented(node):
        is_property = any("property" in ast.unparse(mark) for mark in member.decorator_list)
        is_method = isinstance(member, ast.FunctionDef) and not is_property
        call = f"({_arguments(member)})" if is_method else ""
        yield f"    - `{member.name}{call}`: {_summary(member)}"


def _parsed(source: Path) -> ast.Module:
    return ast.parse(source.read_text(encoding="utf-8"))


def _documented(parent: ast.Module | ast.ClassDef) -> list[ast.FunctionDef | ast.ClassDef]:
    """Return the public functions and classes in `parent` that have a docstring."""
    return [
        node
        for node in parent.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and not node.name.startswith("_")
        and ast.get_docstring(node)
    ]


def _arguments(function: ast.FunctionDef) -> str:
    """Return the names of the arguments, without their types and defaults."""
    declared = function.args
    positional = declared.posonlyargs + declared.args
    names = [argument.arg for argument in positional if argument.arg not in ("self", "cls")]
    if declared.vararg:
        names.append(f"*{declared.vararg.arg}")
    elif declared.kwonlyargs:
        names.append("*")
    names += [argument.arg for argument in declared.kwonlyargs]
    if declared.kwarg:
        names.append(f"**{declared.kwarg.arg}")
    return ", ".join(names)


def _summary(node: ast.FunctionDef | ast.ClassDef) -> str:
    first_paragraph = (ast.get_docstring(node) or "").partition("\n\n")[0]
    return " ".join(first_paragraph.split())

"""Reading a suite from TOML. Every mistake is named here, before any run starts."""

import codecs
import contextlib
import itertools
import json
import math
import operator
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from decpomdp_envs import InputError, load
from decpomdp_envs.errors import checked_horizon, checked_time_limit, suggestion, whole_number
from decpomdp_envs.loading import Model, is_path
from planners.core.task import checked_groups, checked_memory
from planners.experiments.planner_choice import choose_planner, require_runnable
from planners.experiments.suite import PlannerChoice, Run, Suite

VERSION = 1
MAX_RUNS = 1_000_000
_KEYS = (
    *("version", "models", "horizons", "memory", "planners", "seeds"),
    *("time_limit", "trace_memory", "shared"),
)
_MODEL_KEYS = ("model", "name", "params", "discount", "horizons", "memory", "shared")
_PLANNER_KEYS = ("planner", "name", "options")

_NAME = operator.attrgetter("name")

_Item = TypeVar("_Item")
_Table = dict[str, Any]


def read_suite(path: Path) -> Suite:
    """Read a suite file, load its models and check its planners."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read the suite {path}: {error.strerror}; give a TOML file, or one of "
            "paper, scaling and speed"
        ) from error
    with _at(str(path)):
        return suite_from(_parse(data), path.stem, path.parent)


def suite_from(document: _Table, name: str, folder: Path) -> Suite:
    """The suite that parsed TOML describes. Its paths are relative to `folder`."""
    version = whole_number(document.get("version", VERSION), "the version")
    if version != VERSION:
        raise InputError(
            f"the suite has version {version!r}, and this release reads version {VERSION}; "
            "upgrade decpomdp-envs if the file is newer"
        )
    _require_known(document, _KEYS)
    limit = checked_time_limit(document.get("time_limit"))
    trace = document.get("trace_memory", False)
    if not isinstance(trace, bool):
        raise InputError(f"trace_memory must be true or false; got {trace!r}")
    seeds = _each(document, "seeds", 0, lambda seed: whole_number(seed, "a seed", minimum=0))
    choices = _each(document, "planners", "auto", lambda item: _planner(item, folder), _NAME)
    entries = _each(document, "models", None, lambda item: _model(item, folder), lambda e: e[0])

    runs: list[Run] = []
    for label, model, entry in entries:
        with _at(f"the model {label!r}"):
            axes = (*_grid({**document, **entry}, model), choices, seeds)
            shared: Any = entry.get("shared", document.get("shared", False))
            for memory in axes[1]:
                checked_groups(shared, model, checked_memory(memory, model.num_agents))
        if len(runs) + math.prod(map(len, axes)) > MAX_RUNS:
            raise InputError(f"the suite has more than {MAX_RUNS:,} runs; split it")
        runs += [
            Run(label, model.digest, horizon, memory, choice, seed, limit, trace, shared)
            for horizon, memory, choice, seed in itertools.product(*axes)
        ]
    # One finite and one endless horizon stand for all.
    horizons = {run.horizon == math.inf: run.horizon for run in runs}.values()
    for choice in choices:
        with _at(f"the planner {choice.name!r}"):
            for horizon in horizons:
                require_runnable(choice, horizon, any(run.shared for run in runs))
    return Suite(name, {label: model for label, model, _ in entries}, tuple(runs))


def _parse(data: bytes) -> _Table:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"not valid TOML: {error}; mend that place (text needs straight quotes, and a list "
            "needs brackets)"
        ) from None


def _each(
    table: _Table,
    key: str,
    default: Any,
    read: Callable[[Any], _Item],
    identity: Callable[[_Item], Any] = lambda item: item,
) -> list[_Item]:
    """Read a list of distinct items. One item may stand without brackets."""
    given = table.get(key, default)
    if given is None or given == []:
        raise InputError(f"no {key} are given; list at least one, as {key} = [...]")
    items: dict[Any, _Item] = {}
    for index, raw in enumerate(given if isinstance(given, list) else [given]):
        with _at(f"{key}[{index}]"):
            item = read(raw)
            if identity(item) in items:
                named = key in ("models", "planners")
                remedy = 'give each its own `name = "..."`' if named else "keep one"
                raise InputError(f"{identity(item) if named else raw!r} stands twice; {remedy}")
        items[identity(item)] = item
    return list(items.values())


def _grid(table: _Table, model: Model) -> tuple[list[Any], list[Any]]:
    def horizon(item: Any) -> int | float:
        return checked_horizon(math.inf if item == "inf" else item, model.discount)

    def memory(item: Any) -> int | tuple[int, ...] | None:
        sizes = checked_memory(None if item == "auto" else item, model.num_agents)
        return sizes[0] if sizes and len(set(sizes)) == 1 else sizes

    return _each(table, "horizons", None, horizon), _each(table, "memory", "auto", memory)


def _model(item: Any, folder: Path) -> tuple[str, Model, _Table]:
    entry = _entry(item, _MODEL_KEYS)
    source, params, discount = entry["model"], _inner(entry, "params"), entry.get("discount")
    model = load(folder / source if is_path(source) else source, discount, params or None)
    changes = params if discount is None else {**params, "discount": discount}
    return entry.get("name", _label(source, changes)), model, entry


def _planner(item: Any, folder: Path) -> PlannerChoice:
    entry = _entry(item, _PLANNER_KEYS)
    options = _inner(entry, "options")
    try:
        json.dumps(options, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(
            f"options may hold text, finite numbers, true, false, lists and tables; got {options!r}"
        ) from None
    name = entry.get("name", _label(entry["planner"], options))
    return choose_planner(name, entry["planner"], options, folder)


def _entry(item: Any, keys: Sequence[str]) -> _Table:
    """A model or a planner as a table. Bare text stands for the first of `keys`."""
    entry = item if isinstance(item, dict) else {keys[0]: item}
    _require_known(entry, keys)
    if keys[0] not in entry:
        raise InputError(f'the table lacks its {keys[0]}; add {keys[0]} = "..."')
    for key in (keys[0], "name"):
        if key in entry and not (isinstance(entry[key], str) and entry[key].strip()):
            raise InputError(f"the {key} must be text in quotes, and not empty; got {entry[key]!r}")
    return entry


def _inner(entry: _Table, key: str) -> _Table:
    table = entry.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{key} must be a table, as {key} = {{ name = value }}; got {table!r}")
    return table


def _label(name: str, changes: _Table) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in changes.items())
    return f"{name} ({listed})" if changes else name


def _require_known(table: _Table, keys: Sequence[str]) -> None:
    for key in table:
        if key not in keys:
            hint = suggestion(key, keys) or f"; the keys here are {', '.join(keys)}"
            if key in _KEYS:  # TOML puts every line after a [[header]] into that table
                hint = "; move it to the top of the file, above every [[table]]"
            raise InputError(f"unknown key {key!r}{hint}")


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None

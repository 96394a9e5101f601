"""Reading a suite from TOML. Every mistake is named here, before any run starts."""

import codecs
import contextlib
import itertools
import json
import math
import operator
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from decpomdp_envs import InputError, load
from decpomdp_envs.errors import checked_time_limit, whole_number
from decpomdp_envs.loading import Model, is_path
from planners.experiments.planner_choice import choose_planner, require_runnable
from planners.experiments.suite import PlannerChoice, Run, Suite
from planners.experiments.suite_schema import (
    ModelEntry,
    PlannerEntry,
    SuiteDocument,
    checked_document,
)
from planners.runtime.objective import Objective, checked_objective
from planners.runtime.shape import checked_groups, checked_memory

VERSION = 1
MAX_RUNS = 1_000_000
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


def suite_from(parsed: _Table, name: str, folder: Path) -> Suite:
    """The suite that parsed TOML describes. Its paths are relative to `folder`."""
    version = whole_number(parsed.get("version", VERSION), "the version")
    if version != VERSION:
        raise InputError(
            f"the suite has version {version!r}, and this release reads version {VERSION}; "
            "upgrade decpomdp-envs if the file is newer"
        )
    document = checked_document(parsed)
    limit, trace = checked_time_limit(document.time_limit), document.trace_memory
    seeds = _each(document.seeds, "seeds", lambda seed: whole_number(seed, "a seed", minimum=0))
    choices = _each(document.planners, "planners", lambda item: _planner(item, folder), _NAME)
    entries = _each(document.models, "models", lambda item: _model(item, folder), lambda e: e[0])
    runs: list[Run] = []
    kinds: dict[object, tuple[int | float, Objective]] = {}  # one of each stands for all
    for label, models, entry in entries:
        model, digest = models[0], "+".join(own.digest for own in models)
        with _at(f"the model {label!r}"):
            own, common = _objective_keys(entry), _objective_keys(document)
            objective = checked_objective(models, **(common | own))
            axes = (*_grid(document, entry, model, objective), choices, seeds)
            shared = document.shared if entry.shared is None else entry.shared
            for memory in axes[1]:
                checked_groups(shared, model, checked_memory(memory, model.num_agents))
        if len(runs) + math.prod(map(len, axes)) > MAX_RUNS:
            raise InputError(f"the suite has more than {MAX_RUNS:,} runs; split it")
        runs += [
            Run(
                label,
                digest,
                horizon,
                memory,
                choice,
                seed,
                limit,
                trace,
                shared,
                objective.keywords,
            )
            for horizon, memory, choice, seed in itertools.product(*axes)
        ]
        kinds |= {(own == math.inf, *objective.needs): (own, objective) for own in axes[0]}
    for choice in choices:
        with _at(f"the planner {choice.name!r}"):
            for horizon, objective in kinds.values():
                require_runnable(choice, horizon, any(run.shared for run in runs), objective)
    by_label = {label: tuple(own) if own[1:] else own[0] for label, own, _ in entries}
    return Suite(name, by_label, tuple(runs))


def _objective_keys(table: SuiteDocument | ModelEntry) -> _Table:
    given = {key: getattr(table, key) for key in ("constraints", "risk", "average")}
    return {key: value for key, value in given.items() if value is not None}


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
    given: list[Any],
    key: str,
    read: Callable[[Any], _Item],
    identity: Callable[[_Item], Any] = lambda item: item,
) -> list[_Item]:
    """Read a list of distinct items."""
    items: dict[Any, _Item] = {}
    for index, raw in enumerate(given):
        with _at(f"{key}[{index}]"):
            item = read(raw)
            if identity(item) in items:
                named = key in ("models", "planners")
                remedy = 'give each its own `name = "..."`' if named else "keep one"
                raise InputError(f"{identity(item) if named else raw!r} stands twice; {remedy}")
        items[identity(item)] = item
    return list(items.values())


def _grid(
    document: SuiteDocument, entry: ModelEntry, model: Model, objective: Objective
) -> tuple[list[Any], list[Any]]:
    def horizon(item: Any) -> int | float:
        return objective.checked_horizon(model, math.inf if item == "inf" else item)

    def memory(item: Any) -> int | tuple[int, ...] | None:
        sizes = checked_memory(None if item == "auto" else item, model.num_agents)
        return sizes[0] if sizes and len(set(sizes)) == 1 else sizes

    if (horizons := entry.horizons or document.horizons) is None:
        raise InputError("no horizons are given; list at least one, as horizons = [...]")
    sizes = entry.memory or document.memory
    return _each(horizons, "horizons", horizon), _each(sizes, "memory", memory)


def _model(entry: ModelEntry, folder: Path) -> tuple[str, list[Model], ModelEntry]:
    params, discount = entry.params, entry.discount
    sources = [folder / source if is_path(source) else source for source in entry.model]
    models = [load(source, discount, params or None) for source in sources]
    changes = params if discount is None else {**params, "discount": discount}
    label = _label(" + ".join(entry.model), changes | _objective_keys(entry))
    return entry.name or label, models, entry


def _planner(entry: PlannerEntry, folder: Path) -> PlannerChoice:
    options = entry.options
    try:
        json.dumps(options, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(
            f"options may hold text, finite numbers, true, false, lists and tables; got {options!r}"
        ) from None
    name = entry.name or _label(entry.planner, options)
    return choose_planner(name, entry.planner, options, folder)


def _label(name: str, changes: _Table) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in changes.items())
    return f"{name} ({listed})" if changes else name


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None

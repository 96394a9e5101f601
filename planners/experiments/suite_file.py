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
from typing import Any, NamedTuple, TypeVar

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

_Value = TypeVar("_Value")
_TomlTable = dict[str, Any]


class _LoadedEntry(NamedTuple):
    """An entry of `models`, with its name in tables and the models that it lists."""

    name: str
    models: list[Model]
    entry: ModelEntry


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


def suite_from(parsed: _TomlTable, name: str, folder: Path) -> Suite:
    """The suite that parsed TOML describes. Its paths are relative to `folder`."""
    version = whole_number(parsed.get("version", VERSION), "the version")
    if version != VERSION:
        raise InputError(
            f"the suite has version {version!r}, and this release reads version {VERSION}; "
            "upgrade decpomdp-envs if the file is newer"
        )
    document = checked_document(parsed)
    time_limit = checked_time_limit(document.time_limit)
    seeds = _distinct(document.seeds, "seeds", lambda seed: whole_number(seed, "a seed", minimum=0))
    choices = _distinct(document.planners, "planners", lambda entry: _planner(entry, folder), _NAME)
    loaded = _distinct(document.models, "models", lambda entry: _model(entry, folder), _NAME)
    runs: list[Run] = []
    # A planner is checked on one task of each kind, which stands for all the others.
    kinds: dict[object, tuple[int | float, Objective]] = {}
    for label, models, entry in loaded:
        model = models[0]
        with _at(f"the model {label!r}"):
            objective_keys = _objective_keys(document) | _objective_keys(entry)
            _require_limits(objective_keys["constraints"])
            objective = checked_objective(models, **objective_keys)
            horizons, memory_sizes = _grid(document, entry, model, objective)
            shared = document.shared if entry.shared is None else entry.shared
            for memory in memory_sizes:
                checked_groups(shared, model, checked_memory(memory, model.num_agents))
        axes: tuple[list[Any], ...] = (horizons, memory_sizes, choices, seeds)
        if len(runs) + math.prod(map(len, axes)) > MAX_RUNS:
            raise InputError(f"the suite has more than {MAX_RUNS:,} runs; split it")
        digest = "+".join(member.digest for member in models)
        runs += [
            Run(
                model_name=label,
                model_digest=digest,
                horizon=horizon,
                memory=memory,
                choice=choice,
                seed=seed,
                time_limit=time_limit,
                trace_memory=document.trace_memory,
                shared=shared,
                objective=objective.keywords,
            )
            for horizon, memory, choice, seed in itertools.product(*axes)
        ]
        for horizon in horizons:
            kinds[horizon == math.inf, tuple(objective.needs)] = (horizon, objective)
    shares = any(run.shared for run in runs)
    for choice in choices:
        with _at(f"the planner {choice.name!r}"):
            for horizon, objective in kinds.values():
                require_runnable(choice, horizon, shares, objective)
    by_label = {
        label: tuple(models) if len(models) > 1 else models[0] for label, models, _ in loaded
    }
    return Suite(name, by_label, tuple(runs))


def _objective_keys(table: SuiteDocument | ModelEntry) -> _TomlTable:
    given = {key: getattr(table, key) for key in ("constraints", "risk", "average")}
    return {key: value for key, value in given.items() if value is not None}


def _require_limits(constraints: _TomlTable) -> None:
    """Refuse what is neither a number nor two, in TOML's terms, which has no None."""
    for metric, limit in constraints.items():
        is_pair = isinstance(limit, list) and len(limit) == 2
        if not all(isinstance(end, int | float) for end in (limit if is_pair else [limit])):
            raise InputError(
                f"the limit on {metric!r} must be a number, which is the most, or [least, most] "
                f"with inf for an open end, as [22, inf]; got {limit!r:.80}"
            )


def _parse(data: bytes) -> _TomlTable:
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


def _distinct(
    given: list[Any],
    key: str,
    read: Callable[[Any], _Value],
    identity: Callable[[_Value], Any] = lambda value: value,
) -> list[_Value]:
    """Read the list under `key`, refusing a value that stands twice."""
    values: dict[Any, _Value] = {}
    for index, raw in enumerate(given):
        with _at(f"{key}[{index}]"):
            value = read(raw)
            if identity(value) in values:
                named = key in ("models", "planners")
                remedy = 'give each its own `name = "..."`' if named else "keep one"
                raise InputError(f"{identity(value) if named else raw!r} stands twice; {remedy}")
        values[identity(value)] = value
    return list(values.values())


def _grid(
    document: SuiteDocument, entry: ModelEntry, model: Model, objective: Objective
) -> tuple[list[Any], list[Any]]:
    """The horizons and the memory sizes of one entry's runs."""

    def horizon(given: Any) -> int | float:
        return objective.checked_horizon(model, math.inf if given == "inf" else given)

    def memory(given: Any) -> int | tuple[int, ...] | None:
        sizes = checked_memory(None if given == "auto" else given, model.num_agents)
        return sizes[0] if sizes and len(set(sizes)) == 1 else sizes

    if (horizons := entry.horizons or document.horizons) is None:
        raise InputError("no horizons are given; list at least one, as horizons = [...]")
    sizes = entry.memory or document.memory
    return _distinct(horizons, "horizons", horizon), _distinct(sizes, "memory", memory)


def _model(entry: ModelEntry, folder: Path) -> _LoadedEntry:
    params = entry.params
    discount = entry.discount
    models = []
    for member in entry.model:
        source = folder / member.model if is_path(member.model) else member.model
        models.append(load(source, discount, params | member.params or None))
    members = " + ".join(_label(member.model, member.params) for member in entry.model)
    changes = params if discount is None else {**params, "discount": discount}
    label = _label(members, changes | _objective_keys(entry))
    return _LoadedEntry(entry.name or label, models, entry)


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


def _label(name: str, changes: _TomlTable) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in changes.items())
    return f"{name} ({listed})" if changes else name


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None

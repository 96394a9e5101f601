"""The keys and types of a suite file. What their values mean is checked in `suite_file`."""

from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BeforeValidator, Field, StringConstraints

from decpomdp_envs import InputError
from decpomdp_envs.errors import suggestion

_Value = TypeVar("_Value")
_Several = Annotated[  # one value may stand without brackets
    list[_Value],
    BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    Field(min_length=1),
]
_Text = Annotated[str, StringConstraints(pattern=r"\S")]
_FAULTS = {
    "string_type": "the {key} must be text in quotes, and not empty; got {given!r}",
    "string_pattern_mismatch": "the {key} must be text in quotes, and not empty; got {given!r}",
    "bool_type": "{key} must be true or false; got {given!r}",
    "dict_type": "{key} must be a table, as {key} = {{ name = value }}; got {given!r}",
    "too_short": "no {key} are given; list at least one, as {key} = [...]",
    "missing": 'the table lacks its {key}; add {key} = "..."',
}


class _StrictTable(pydantic.BaseModel, strict=True, extra="forbid", frozen=True):
    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_bare_text(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {next(iter(cls.model_fields)): given}


class MemberEntry(_StrictTable, frozen=True):
    """One of the models of an entry, with the parameters in which it differs from the others."""

    model: _Text
    params: dict[str, Any] = {}


class ModelEntry(_StrictTable, frozen=True):
    """An entry of `models`. Bare text stands for its `model`."""

    model: _Several[MemberEntry]
    name: _Text | None = None
    params: dict[str, Any] = {}
    discount: Any = None
    horizons: _Several[Any] | None = None
    memory: _Several[Any] | None = None
    shared: Any = None
    constraints: dict[str, Any] | None = None
    risk: Any = None
    average: bool | None = None


class PlannerEntry(_StrictTable, frozen=True):
    """An entry of `planners`. Bare text stands for its `planner`."""

    planner: _Text
    name: _Text | None = None
    options: dict[str, Any] = {}


class SuiteDocument(_StrictTable, frozen=True):
    """The whole file."""

    version: Any = None
    models: _Several[ModelEntry] = Field([], validate_default=True)
    horizons: _Several[Any] | None = None
    memory: _Several[Any] = ["auto"]
    planners: _Several[PlannerEntry] = [PlannerEntry(planner="auto")]
    seeds: _Several[Any] = [0]
    time_limit: Any = None
    trace_memory: bool = False
    shared: Any = False
    constraints: dict[str, Any] = {}
    risk: Any = 0.0
    average: bool = False


_TABLES: dict[Any, type[_StrictTable]] = {  # by the key of the list that holds them
    "models": ModelEntry,
    "model": MemberEntry,
    "planners": PlannerEntry,
}


def checked_document(parsed: dict[str, Any]) -> SuiteDocument:
    """Parsed TOML with its defaults filled in. A misspelt key is named before any other fault."""
    try:
        return SuiteDocument.model_validate(parsed)
    except pydantic.ValidationError as error:
        fault = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    *outer, key = fault["loc"]
    if fault["type"] == "extra_forbidden":
        cause = _unknown(str(key), _TABLES[outer[-2]] if outer else SuiteDocument)
    else:
        form = _FAULTS.get(fault["type"], "{key}: {said}; got {given!r}")
        cause = form.format(key=key, given=fault["input"], said=fault["msg"])
    raise InputError(f"{outer[0]}[{outer[1]}]: {cause}" if outer else cause)


def _unknown(key: str, table: type[_StrictTable]) -> str:
    keys = list(table.model_fields)
    hint = suggestion(key, keys) or f"; the keys here are {', '.join(keys)}"
    if table is MemberEntry and key in ModelEntry.model_fields:
        hint = "; it holds for the whole list, so move it beside that"
    elif key in SuiteDocument.model_fields:  # TOML puts every line after a [[header]] in that table
        hint = "; move it to the top of the file, above every [[table]]"
    return f"unknown key {key!r}{hint}"

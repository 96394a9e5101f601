"""What a controller was planned for, as the controller and its file record it."""

import sys
from typing import Any, NamedTuple

from decpomdp_envs.errors import ControllerError, is_whole, suggestion

_Limit = float | tuple[float | None, float | None]  # the most, or the least and the most


class Requirements(NamedTuple):
    """A planner's objective as plain data. With no field set, it is the expected return."""

    constraints: tuple[tuple[str, _Limit], ...] = ()  # each metric's name, and its limit
    risk: float = 0.0
    average: bool = False
    models: int = 1  # how many there were, of which the worst counted
    horizon: int | None = None  # where the controller loops, and so does not tell it

    def to_json(self) -> dict[str, Any]:
        """The fields that are set."""
        fields = {
            name: value
            for name, value in self._asdict().items()
            if value != self._field_defaults[name]
        }
        limits = {
            metric: list(limit) if isinstance(limit, tuple) else limit
            for metric, limit in self.constraints
        }
        return fields | ({"constraints": limits} if limits else {})

    @classmethod
    def from_json(cls, fields: Any) -> "Requirements":
        """Check what `to_json` gave."""
        if not isinstance(fields, dict):
            raise ControllerError(f'"objective" must be an object; got {fields!r:.40}')
        for name, value in fields.items():
            if name not in _FORMS:
                hint = suggestion(name, _FORMS) or "; remove it"
                raise ControllerError(f'"objective" has the unknown key {name!r}{hint}')
            is_valid, form = _FORMS[name]
            if not is_valid(value):
                raise ControllerError(f'"{name}" in "objective" must be {form}; got {value!r:.60}')
        limits = tuple(
            (metric, tuple(limit) if isinstance(limit, list) else limit)
            for metric, limit in fields.get("constraints", {}).items()
        )
        return cls(**fields)._replace(constraints=limits)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _is_count(value: Any) -> bool:
    return is_whole(value) and value > 0


def _is_limit(value: Any) -> bool:
    if not isinstance(value, list):
        return _is_number(value)
    ends = [end for end in value if end is not None]
    return len(value) == 2 and bool(ends) and all(map(_is_number, ends)) and ends[0] <= ends[-1]


def _are_limits(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_limit, value.values()))


_FORMS = {
    "constraints": (
        _are_limits,
        'an object from metrics to limits, such as {"crash": 0.1, "served": [20, null]}',
    ),
    "risk": (_is_number, "a finite number"),
    "average": (lambda value: isinstance(value, bool), "true or false"),
    "models": (_is_count, "a count from 1 up"),
    "horizon": (_is_count, "a count from 1 up"),
}

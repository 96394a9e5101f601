"""What a controller was planned for, as the controller and its file record it."""

import sys
from typing import Any, NamedTuple

from decpomdp_envs.errors import ControllerError, is_whole, suggestion


class Requirements(NamedTuple):
    """A planner's objective as plain data. With no field set, it is the expected return."""

    constraints: tuple[tuple[str, float], ...] = ()  # each metric's name, and its limit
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
        return fields | ({"constraints": dict(self.constraints)} if self.constraints else {})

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
        limits = tuple(fields.get("constraints", {}).items())
        return cls(**fields)._replace(constraints=limits)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _is_count(value: Any) -> bool:
    return is_whole(value) and value > 0


def _are_limits(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_number, value.values()))


_FORMS = {
    "constraints": (_are_limits, 'an object from metrics to limits, such as {"crash": 0.1}'),
    "risk": (_is_number, "a finite number"),
    "average": (lambda value: isinstance(value, bool), "true or false"),
    "models": (_is_count, "a count from 1 up"),
    "horizon": (_is_count, "a count from 1 up"),
}

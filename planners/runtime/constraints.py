"""Limits on the totals of metrics: as users state them, and as planning needs them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.errors import finite_number
from decpomdp_envs.model.names import is_list
from decpomdp_envs.sparse import Floats

# For each metric, the most that its total may be, or the least and the most. None is an open end.
Constraints = Mapping[str, float | Sequence[float | None]]

_ROUNDING = 1e-13  # the share of a limit by which a total may pass it


class Limit(NamedTuple):
    """One end of a constraint. It is kept if `sign` times the metric's total reaches `floor`."""

    metric: str
    amount: float
    is_lower: bool = False

    @property
    def sign(self) -> int:
        """1 if more of the metric helps to keep the limit, and -1 if less does."""
        return 1 if self.is_lower else -1

    @property
    def floor(self) -> float:
        """What the signed total must reach."""
        return self.sign * self.amount

    def worst_level(self, lowest: float, highest: float) -> float:
        """The least that the signed total may be, if the total lies in this range."""
        return lowest if self.is_lower else -highest

    def is_broken_by(self, total: float) -> bool:
        """Whether this total passes the limit by more than rounding."""
        return bool(shortfalls(self.sign * total, self.floor))

    def excess_text(self, total: float, stderr: float = 0.0) -> str:
        """How a message says that a total breaks the limit."""
        error = f" with a standard error of {stderr:.2g}" if stderr else ""
        limit = "a lower limit" if self.is_lower else "a limit"
        return f"{self.metric!r} is {total:.9g}{error}, against {limit} of {self.amount:.9g}"


def shortfalls(levels: Floats | float, floors: Floats | float) -> Floats:
    """By how much each floor is missed, or 0 where it is reached but for rounding."""
    lacking = np.subtract(floors, levels)
    return np.where(lacking > _ROUNDING * np.abs(floors), lacking, 0.0)


def limits_of(constraints: Constraints) -> list[Limit]:
    """Each end that is not open, of constraints that have been checked."""
    limits = []
    for metric, stated in constraints.items():
        least, most = stated if isinstance(stated, Sequence) else (None, stated)
        if least is not None:
            limits.append(Limit(metric, least, is_lower=True))
        if most is not None:
            limits.append(Limit(metric, most))
    return limits


def checked_constraints(constraints: object) -> Constraints:
    """The constraints as plain JSON data. One with only an upper end becomes a number."""
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        raise InputError(
            "constraints must be a dict from metrics to the most that each may be, or to a pair "
            f"(least, most), such as {{'crash': 0.1, 'served': (20, None)}}; "
            f"got {constraints!r:.80}"
        )
    return {metric: _checked_ends(metric, stated) for metric, stated in constraints.items()}


def _checked_ends(metric: object, stated: object) -> float | list[float | None]:
    title = f"the limit on {metric!r}"
    if not is_list(stated):
        return finite_number(stated, title)
    ends = list(stated)  # type: ignore[call-overload]
    if len(ends) != 2:
        raise InputError(
            f"{title} must be a number, or a pair (least, most) with None for an open end; got "
            f"{stated!r:.80}"
        )
    least = _checked_end(ends[0], -math.inf, f"the lower end of {title}")
    most = _checked_end(ends[1], math.inf, f"the upper end of {title}")
    if least is None:
        if most is None:
            raise InputError(f"both ends of {title} are open; give one of them, or drop the limit")
        return most
    if most is not None and least > most:
        raise InputError(
            f"{title} asks for at least {least:g} and at most {most:g}; give the lower end first"
        )
    return [least, most]


def _checked_end(end: object, infinity: float, title: str) -> float | None:
    """An infinite end is open too, which serves a TOML file, since that has no None."""
    is_open = end is None or (isinstance(end, float) and end == infinity)
    return None if is_open else finite_number(end, title)

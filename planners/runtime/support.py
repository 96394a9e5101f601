"""What each method can plan for. Every such refusal, and the table in the docs, comes from here."""

import enum
from collections.abc import Iterable
from typing import NamedTuple

from decpomdp_envs import InputError


class Need(enum.Enum):
    """What a request may ask beyond the mean return over a finite horizon, in a message's words."""

    CONSTRAINTS = "constraints"
    RISK_AVERSE = "risk below 0"
    RISK_SEEKING = "risk above 0"
    AVERAGE = "average"
    WORST_CASE = "a list of models"
    NO_DISCOUNT = "an infinite horizon without a discount"
    INFINITE_HORIZON = "an infinite horizon"
    SHARING = "shared controllers"


class Support(NamedTuple):
    """The needs that a method meets, and what it says of another, whose name fills the braces."""

    needs: frozenset[Need]
    refusal: str


def _baseline(name: str) -> Support:
    return Support(frozenset(), f"the planner {name!r} cannot plan for {{}}; use 'auto'")


_NEEDS_TABLES = "planning for {} needs the model's tables"
_AT_ANY_SIZE = frozenset(Need) - {Need.NO_DISCOUNT}

SUPPORT = {
    # The three methods of the planner "auto".
    "tables": Support(frozenset(Need), ""),
    "parts": Support(_AT_ANY_SIZE, _NEEDS_TABLES),
    "samples": Support(_AT_ANY_SIZE, _NEEDS_TABLES),
    "rscpi": _baseline("rscpi"),
    "jesp": _baseline("jesp"),
    "exact": _baseline("exact"),
    # A bound on the mean also holds for every objective that is at most the mean.
    "bound": Support(
        _AT_ANY_SIZE - {Need.RISK_SEEKING, Need.AVERAGE},
        "there is no upper bound for {}; bound the mean return, over a finite horizon or with a "
        "discount below 1",
    ),
}


def refusal_of(method: str, needs: Iterable[Need]) -> str | None:
    """Why `method` cannot meet these needs, or None if it can."""
    support = SUPPORT[method]
    unmet = [need for need in needs if need not in support.needs]
    return support.refusal.format(unmet[0].value) if unmet else None


def require_support(method: str, needs: Iterable[Need]) -> None:
    """Refuse needs that `method` does not meet."""
    if refusal := refusal_of(method, needs):
        raise InputError(refusal)

"""Reading `--constraints`: `lost=5.5`, `in_stock=22..`, `lost=1..5.5`, and their other forms."""

import contextlib
import re

from decpomdp_envs import InputError
from planners.runtime.constraints import Constraints, checked_constraints

_Ends = tuple[float | None, float | None]  # the least and the most

# A metric's name may hold < or >, so those signs count only in a flag that has no =.
_WITH_EQUALS = re.compile(r"(?P<metric>[^=]+?)(?P<sign>[<>]=|=[<>]?)(?P<amount>.*)")
_WITHOUT_EQUALS = re.compile(r"(?P<metric>[^=]+)(?P<sign>[<>≤≥])(?P<amount>[^=]*)")
# A bare "2,5" may be a decimal, "1-5" a slip of the sign, and "1...5" may end in ".5".
_RANGE = re.compile(r"(?!.*\.\.\.)(.*)\.\.(.*)")
_PAIR = re.compile(r"[\[(](.*),(.*)[\])]")
_OPEN = ("", "none", "null")


def parse_constraints(flags: list[str] | None) -> Constraints:
    """The constraints of repeated flags, of which two may give the two ends of one metric."""
    by_metric: dict[str, _Ends] = {}
    for flag in flags or []:
        metric, ends = _read(flag)
        earlier = by_metric.get(metric, (None, None))
        by_metric[metric] = (
            _only_one(earlier[0], ends[0], f"the lower limit on {metric!r}"),
            _only_one(earlier[1], ends[1], f"the upper limit on {metric!r}"),
        )
    return checked_constraints(by_metric)


def _read(flag: str) -> tuple[str, _Ends]:
    found = _WITH_EQUALS.fullmatch(flag) or _WITHOUT_EQUALS.fullmatch(flag)
    if found and (metric := found["metric"].strip()):
        with contextlib.suppress(ValueError):
            return metric, _ends(found["sign"], found["amount"].strip())
    raise InputError(
        f"--constraints must be METRIC=MOST, METRIC=LEAST.. or METRIC=LEAST..MOST, such as "
        f"lost=5.5 or in_stock=22..; got {flag!r}. Repeat the flag for each metric, and put "
        "quotes around a form with < or >"
    )


def _ends(sign: str, amount: str) -> _Ends:
    if ">" in sign or sign == "≥":
        return float(amount), None
    if sign == "=" and (found := _RANGE.fullmatch(amount) or _PAIR.fullmatch(amount)):
        return _end(found[1]), _end(found[2])
    return None, float(amount)


def _end(text: str) -> float | None:
    return None if text.strip().lower() in _OPEN else float(text)


def _only_one(earlier: float | None, later: float | None, what: str) -> float | None:
    if earlier is not None and later is not None:
        raise InputError(f"--constraints sets {what} twice; keep one")
    return later if earlier is None else earlier

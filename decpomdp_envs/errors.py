"""The errors that bad input raises, and the checks of plain arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Input that cannot be used. The message names the cause, the place and the remedy."""


class ModelError(InputError):
    """A model, or a model file, is not valid."""


class ControllerError(InputError):
    """A controller, or a controller file, is not valid or does not fit the model."""


class TooLargeError(InputError):
    """A job is beyond a stated limit, or would not fit in memory."""


def is_whole(value: object) -> bool:
    """Whether `value` is a Python or NumPy integer (a bool is not)."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def whole_number(value: object, what: str, *, minimum: int = 1) -> int:
    """Return `value` as an int, refusing anything but a whole number from `minimum` up."""
    if is_whole(value) and isinstance(value, numbers.Integral) and int(value) >= minimum:
        return int(value)
    raise InputError(f"{what} must be a whole number, {minimum} or more; got {value!r}")


def finite_number(value: object, what: str) -> float:
    """Return `value` as a float, refusing text, NaN and infinities."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            pass
    raise InputError(f"{what} must be a finite number; got {value!r}")


def checked_discount(discount: object) -> float:
    """Return a discount as a float from 0 to 1."""
    value = finite_number(discount, "the discount")
    if not 0 <= value <= 1:
        raise ModelError(f"the discount must be from 0 to 1; got {value:g}")
    return value


def checked_horizon(horizon: object, discount: float, ends: bool = False) -> int | float:
    """Return a horizon as an int, or as `math.inf` if there is a discount or an episode `ends`."""
    if isinstance(horizon, float) and horizon == math.inf:
        if discount >= 1 and not ends:
            raise InputError(
                "an infinite horizon needs a discount below 1, and this model's is 1; give a "
                "finite horizon, or a discount (--discount 0.9, or load(..., discount=0.9))"
            )
        return math.inf
    return whole_number(horizon, "the horizon (the number of decisions)")


def checked_time_limit(time_limit: object) -> float | None:
    """Return a time limit in seconds, or None for no limit."""
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return None
    seconds = finite_number(time_limit, "the time limit")
    if seconds <= 0:
        raise InputError(f"the time limit must be above 0 seconds; got {time_limit!r}")
    return seconds


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" if a known name is near `name`, and "" otherwise."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold()[:200], by_folded, n=1)
    return f"; did you mean {by_folded[near[0]]!r}?" if near else ""


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few of `names`, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

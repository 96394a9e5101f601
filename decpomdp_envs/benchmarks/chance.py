"""What the benchmarks' rules share: outcomes, and independent draws."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

Value = TypeVar("Value")
Draw = Sequence[tuple[float, Value]]
Outcomes = Iterator[tuple[float, Any, tuple[Any, ...], float]]


def either(chance: float, value: Value, otherwise: Value) -> Draw[Value]:
    """`value` with probability `chance`, and else `otherwise`."""
    if chance == 1 or value == otherwise:
        return [(1.0, value)]
    # Rounding makes the rest of 0.9 the 0.1 that a person would write.
    return [(chance, value), (round(1 - chance, 12), otherwise)]


def chances(draw: Draw[Value]) -> dict[Value, float]:
    """A draw in the form that the rules of a factored model return."""
    return {value: chance for chance, value in draw}


def together(draws: Iterable[Draw[Value]]) -> Iterator[tuple[float, tuple[Value, ...]]]:
    """Every way that independent draws can fall, with its probability."""
    for combination in itertools.product(*draws):
        chances, values = zip(*combination, strict=True)
        yield math.prod(chances), values
